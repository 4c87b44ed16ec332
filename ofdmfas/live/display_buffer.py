"""What a live view keeps of its streams: little, however long they run."""

import math
from collections import deque

import attrs
import numpy as np

from ofdmfas.numerics.arrays import Complex, Mask, Real

SAMPLES, POINTS = 2**13, 600  # the latest of each channel, and of the sums
BINS = 256  # of the MSE over time, which merge in pairs as they fill
TRAIL = 24  # layouts


@attrs.frozen(eq=False)
class Frame:
    """One moment. What the view is not fed is None."""

    tick: int
    doing: str
    samples: Complex | None
    sums: Complex | None  # (2, points): estimated and true
    mse: Real  # (2, bins): ticks, and the MSE about them
    layouts: Real | None  # (recent, M, 2), the latest last


class DisplayBuffer:
    """Fed by the run's thread. Any thread may take a ``frame``."""

    def __init__(self) -> None:
        self._tick, self._doing = 0, ""
        self._samples: Complex | None = None
        self._sums: Complex | None = None
        self._errors = 4, np.zeros((2, BINS))  # a bin's ticks; its summed error and count
        self._trail: deque[Real] = deque(maxlen=TRAIL)
        self._layouts: Real | None = None

    def frame(self) -> Frame:
        width, (errors, counts) = self._errors
        used = np.flatnonzero(counts)
        mse = np.array([(used + 0.5) * width, errors[used] / counts[used]])
        return Frame(self._tick, self._doing, self._samples, self._sums, mse, self._layouts)

    def reach(self, tick: int, doing: str) -> None:
        self._tick, self._doing = tick, doing

    def hear(self, ticks: Complex) -> None:
        """(T, channels, samples)."""
        last = ticks[-math.ceil(SAMPLES / ticks.shape[2]) :].swapaxes(0, 1)
        self._samples = _latest(self._samples, last.reshape(len(last), -1), SAMPLES)

    def score(self, first: int, estimate: Complex, truth: Complex, scored: Mask) -> None:
        """(T, n) each, from that tick on."""
        if not scored.any():
            return
        ticks, estimate, truth = first + np.flatnonzero(scored), estimate[scored], truth[scored]
        pairs = np.array([estimate[-POINTS:].ravel(), truth[-POINTS:].ravel()])
        self._sums = _latest(self._sums, pairs, POINTS)
        width, bins = self._errors
        while ticks[-1] >= width * BINS:
            width, bins = 2 * width, np.pad(bins.reshape(2, -1, 2).sum(2), [(0, 0), (0, BINS // 2)])
        errors = (abs(estimate - truth) ** 2).mean(1)
        added = [np.bincount(ticks // width, weights, BINS) for weights in (errors, None)]
        self._errors = width, bins + added

    def follow(self, positions: Real) -> None:
        """(T, M, 2)."""
        moved = np.flatnonzero(np.r_[True, (positions[1:] != positions[:-1]).any((1, 2))])
        for layout in positions[moved[-TRAIL:]]:
            if not (self._trail and np.array_equal(layout, self._trail[-1])):
                self._trail.append(layout)
        self._layouts = np.array(self._trail)


def _latest(old: Complex | None, new: Complex, count: int) -> Complex:
    return (new if old is None else np.concatenate([old, new], axis=1))[:, -count:].copy()
