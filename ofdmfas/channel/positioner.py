"""Antennas on their way from one layout to the next."""

import numpy as np

from ofdmfas.model.travel import Drive
from ofdmfas.numerics.arrays import Real


class Positioner:
    """Where commanded antennas really are. They go in straight lines, or switch, together.

    Each antenna that is sent somewhere new misses by N(0, error^2) wavelengths on each axis.
    ``travel`` is the length of all trips as commanded, in wavelengths.
    """

    def __init__(self, drive: Drive, error: float, rng: np.random.Generator) -> None:
        self._drive, self._error, self._rng = drive, error, rng
        nowhere: Real = np.empty((0, 2))
        self._start = self._goal = self._miss = nowhere
        self._departure = self.arrival = 0
        self.travel = 0.0

    def command(self, goal: Real, tick: int) -> None:
        """Send the antennas off at the start of ``tick``. The first command places them."""
        miss = self._error * self._rng.standard_normal(goal.shape)
        if len(self._goal):
            miss = np.where((goal == self._goal).all(1, keepdims=True), self._miss, miss)
            here = self._nominal(np.array([float(tick)]))[0]
            self.travel += _length(goal - here) - _length(self._goal - here)
        else:
            here = goal
        self._start, self._goal, self._miss = here, goal, miss
        self._departure, self.arrival = tick, tick + self._drive.ticks(here, goal)

    def positions(self, tick: int, ticks: int) -> Real:
        """In the middle of each tick, (ticks, M, 2)."""
        if tick >= self.arrival:
            return np.repeat((self._goal + self._miss)[None], ticks, axis=0)
        return self._nominal(np.arange(tick, tick + ticks) + 0.5) + self._miss

    def _nominal(self, times: Real) -> Real:
        if self._drive.switch_ticks:  # never between two ports
            return np.where((times < self.arrival)[:, None, None], self._start, self._goal)
        left = np.maximum(self.arrival - times, 0) / max(self.arrival - self._departure, 1)
        return np.asarray(self._goal + left[:, None, None] * (self._start - self._goal))


def _length(trips: Real) -> float:
    return float(np.linalg.norm(trips, axis=1).sum())
