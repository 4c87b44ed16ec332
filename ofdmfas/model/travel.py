"""Antennas on their way from one layout to the next."""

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


class Positioner:
    """Where commanded antennas really are. They move in straight lines and arrive together.

    Each antenna that is sent somewhere new misses by N(0, error^2) wavelengths on each axis.
    """

    def __init__(self, speed: float | None, error: float, rng: np.random.Generator) -> None:
        self._speed, self._error, self._rng = speed, error, rng
        nowhere: Real = np.empty((0, 2))
        self._start = self._goal = self._miss = nowhere
        self._departure = self.arrival = 0

    def command(self, goal: Real, tick: int) -> None:
        """Send the antennas off at the start of ``tick``. The first command places them."""
        miss = self._error * self._rng.standard_normal(goal.shape)
        if len(self._goal):
            miss = np.where((goal == self._goal).all(1, keepdims=True), self._miss, miss)
            here = self._nominal(np.array([float(tick)]))[0]
        else:
            here = goal
        self._start, self._goal, self._miss = here, goal, miss
        self._departure, self.arrival = tick, tick + travel_ticks(here, goal, self._speed)

    def positions(self, tick: int, ticks: int) -> Real:
        """In the middle of each tick, (ticks, M, 2)."""
        if tick >= self.arrival:
            return np.repeat((self._goal + self._miss)[None], ticks, axis=0)
        return self._nominal(np.arange(tick, tick + ticks) + 0.5) + self._miss

    def _nominal(self, times: Real) -> Real:
        left = np.maximum(self.arrival - times, 0) / max(self.arrival - self._departure, 1)
        return np.asarray(self._goal + left[:, None, None] * (self._start - self._goal))
