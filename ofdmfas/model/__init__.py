"""The system model: pure functions and frozen classes."""

from ofdmfas.model.design import Design, mse
from ofdmfas.model.fading import random_paths
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.paths import Paths
from ofdmfas.model.problem import Problem
from ofdmfas.model.region import Region

__all__ = ["Design", "Numerology", "Paths", "Problem", "Region", "mse", "random_paths"]
