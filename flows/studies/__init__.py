"""Monte Carlo studies: sweep scenario keys and schemes over the same channel draws."""

from ofdmfas.flows.studies.reading import load_study
from ofdmfas.flows.studies.result import SweepResult
from ofdmfas.flows.studies.study import Study
from ofdmfas.flows.studies.sweeping import sweep

__all__ = ["Study", "SweepResult", "load_study", "sweep"]
