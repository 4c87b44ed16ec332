"""From received pilots to each user's channel."""

from ofdmfas.estimate.estimates import ChannelEstimator, Estimate, Pilot
from ofdmfas.estimate.pilot_processor import estimate_paths
from ofdmfas.model.pilots import pilot_plan

__all__ = ["ChannelEstimator", "Estimate", "Pilot", "estimate_paths", "pilot_plan"]
