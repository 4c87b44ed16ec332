"""The system model: pure functions and frozen classes."""

from ofdmfas.model.interference import Interference
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.paths import Paths
from ofdmfas.model.problem import Design, Problem, mse
from ofdmfas.model.region import Region

__all__ = ["Design", "Interference", "Numerology", "Paths", "Problem", "Region", "mse"]
