"""From received pilots to each user's channel."""

from ofdmfas.estimate.estimates import Estimate
from ofdmfas.estimate.learner import Learner, Pilot
from ofdmfas.estimate.listener import estimate_paths
from ofdmfas.model.pilots import PilotPlan, pilot_plan

__all__ = ["Estimate", "Learner", "Pilot", "PilotPlan", "estimate_paths", "pilot_plan"]
