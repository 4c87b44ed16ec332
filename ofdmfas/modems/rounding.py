"""A Gaussian that is rounded to whole numbers."""

import math

import numpy as np
from scipy.special import ndtr

from ofdmfas.modems.modem import Errors
from ofdmfas.numerics.arrays import Real

REACH = 8  # whole numbers to each side of the mean, beyond which rounding matters no more


def rounded(mean: Real, variance: Real, exact: Real, most: float) -> Errors:
    """After rounding and clipping from 0 to ``most``; ``wrong`` is against ``exact``."""
    deviation, centre = np.sqrt(variance) + 1e-100, np.rint(mean)
    step = np.maximum(np.floor(deviation / 2), 1)
    first, second = np.zeros((2, *mean.shape))
    reach = min(math.ceil(9 * deviation.max(initial=0)) + 1, REACH)
    for offset in range(-reach, reach + 1):
        near, far = (abs(offset) + half for half in (-0.5, 0.5))
        lead = (centre - mean) * (np.sign(offset) or 1)
        chance = ndtr(-(near * step + lead) / deviation)
        chance -= ndtr(-(far * step + lead) / deviation) * (abs(offset) < reach)
        error = np.clip(centre + offset * step, 0, most) - exact
        first, second = first + chance * error, second + chance * error**2
    under, over = (ndtr((side * (mean - exact) - 0.5) / deviation) for side in (-1, 1))
    wrong = under * (exact > 0) + over * (exact < most)
    return Errors(exact + first, np.maximum(second - first**2, 0), wrong)
