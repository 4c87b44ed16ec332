"""The MSE over time, in bounded memory."""

import math

import attrs
import numpy as np

from ofdmfas.numerics.arrays import Mask, Real
from ofdmfas.numerics.compiled import kernel

BINS = 2048


@attrs.frozen(eq=False)
class History:
    """The MSE over time, in bins of ``width`` ticks, NaN where nothing was scored.

    Bins double in width as a run grows, so there are never more than 2048.
    """

    width: int
    symbols: Real
    mse: Real

    @property
    def ticks(self) -> Real:
        """The first tick of each bin."""
        return np.arange(len(self.mse), dtype=float) * self.width


class HistoryRecorder:
    """Builds a ``History`` chunk by chunk."""

    def __init__(self) -> None:
        self._width, self._end, self._bins = 1, 0, np.zeros((2, BINS))

    def add(self, tick: int, values: Real, scored: Mask) -> None:
        self._end = tick + len(values)
        while self._end > BINS * self._width:
            self._bins = np.pad(self._bins.reshape(2, -1, 2).sum(2), ((0, 0), (0, BINS // 2)))
            self._width *= 2
        _add_to_bins(self._bins, self._width, tick, values, scored)

    def history(self) -> History:
        counts, sums = self._bins[:, : math.ceil(self._end / self._width)].copy()
        return History(self._width, counts, sums / np.where(counts, counts, np.nan))


@kernel
def _add_to_bins(bins: Real, width: int, tick: int, values: Real, scored: Mask) -> None:
    for i in range(len(values)):
        if scored[i]:
            bins[0, (tick + i) // width] += 1
            bins[1, (tick + i) // width] += values[i]
