"""How long a move takes, and which antenna goes where."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from ofdmfas.arrays import Integers, Real


def travel_ticks(start: Real, end: Real, speed: float | None) -> int:
    """The ticks that a move takes at ``speed`` wavelengths a tick; None is instant."""
    longest = float(np.linalg.norm(end - start, axis=1).max())
    return 0 if speed is None else math.ceil(longest / speed - 1e-9)


def assign(start: Real, spots: Real) -> Integers:
    """For each antenna the index of its spot, such that the longest trip is shortest.

    Among such assignments the total distance is least.
    """
    distance = np.linalg.norm(start[:, None] - spots, axis=2)
    bounds = np.unique(distance)
    low, high = 0, len(bounds) - 1
    while low < high:
        middle = (low + high) // 2
        too_far = distance > bounds[middle]
        if too_far[linear_sum_assignment(too_far)].any():
            low = middle + 1
        else:
            high = middle
    return linear_sum_assignment(np.where(distance > bounds[low], np.inf, distance))[1]
