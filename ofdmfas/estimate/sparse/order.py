"""How many paths the pilots show at least, without fitting any."""

from collections.abc import Sequence

import numpy as np

from ofdmfas.estimate.delays import by_half_samples
from ofdmfas.estimate.estimator import Pilot
from ofdmfas.model import Numerology

OVER_NOISE = 8.0
FAINTEST = 1e-3  # of the strongest, under which it may be distortion


def least_paths(pilots: Sequence[Pilot], numerology: Numerology) -> int:
    """The peaks of the power delay profile, under a window whose sidelobes make none."""
    used = numerology.indices[numerology.active]
    window = np.blackman(np.ptp(used) + 3)[used - used.min() + 1]
    h = np.array([pilot.h[:, numerology.active] for pilot in pilots]) * window
    profile = (abs(by_half_samples(h, used, numerology.subcarriers)) ** 2).mean((0, 1))
    noise = max(pilots[0].variance * (window @ window), np.median(profile))
    heard = profile > max(OVER_NOISE * noise, FAINTEST * profile.max())
    return int((heard & (profile > np.roll(profile, 1)) & (profile > np.roll(profile, -1))).sum())
