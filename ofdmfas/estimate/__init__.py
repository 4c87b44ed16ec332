"""From received pilots to each user's paths."""

from ofdmfas.estimate.estimates import Estimate
from ofdmfas.estimate.sparse.tracker import estimate_paths

__all__ = ["Estimate", "estimate_paths"]
