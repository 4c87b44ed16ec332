"""Monte Carlo studies: sweep scenario keys and schemes over the same channel draws."""

from ofdmfas.flows.studies.plan import load_study
from ofdmfas.flows.studies.result import SweepResult
from ofdmfas.flows.studies.study import Study
from ofdmfas.flows.studies.sweeping import sweep
from ofdmfas.flows.studies.trial import Trial

__all__ = ["Study", "SweepResult", "Trial", "load_study", "sweep"]
