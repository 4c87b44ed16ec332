"""Gains that change with time, as one polynomial for each segment of ticks."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ofdmfas.model.numerology import Numerology
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Real

LONG, LONGEST = 128, 4096  # ticks of a segment: enough to pay for its set-up, and the most
MANY_TERMS = 8


class Variation:
    """gains(t) = sum_p c[p] u^p within ``error``, where u runs from -1 to 1 over a segment.

    Its cost depends on how fast a channel changes, and not on how many rays it has. A still
    channel has one term and one segment.
    """

    def __init__(self, taps: Taps, numerology: Numerology, error: float) -> None:
        self._taps, self._tick = taps, numerology.symbol_samples / numerology.fft_size
        self.terms, self.length = _shape(taps.channel.max_doppler * self._tick, error)
        self._nodes = np.cos(np.pi * (np.arange(self.terms) + 0.5) / self.terms)  # Chebyshev's
        self._fit = np.linalg.inv(np.vander(self._nodes, increasing=True))

    def pieces(self, tick: int, ticks: int) -> Iterator[tuple[int, slice]]:
        """The segments that a chunk touches, each with its part of the chunk."""
        for segment in range(tick // self.length, (tick + ticks - 1) // self.length + 1):
            start = segment * self.length - tick
            yield segment, slice(max(start, 0), min(start + self.length, ticks))

    def coefficients(self, segment: int, positions: Real) -> Complex:
        """c, (terms, M, K, D)."""
        if self.terms == 1:
            return self._taps.gains(positions)
        times = (segment + (self._nodes + 1) / 2) * self.length * self._tick
        return np.tensordot(self._fit, self._taps.gains(positions, times), 1)

    def u(self, segment: int, ticks: Real) -> Real:
        """At times that are counted in ticks, with their fractions."""
        return np.asarray((ticks - segment * self.length) * (2 / self.length) - 1)


def _shape(cycles_a_tick: float, error: float) -> tuple[int, int]:
    """The fewest terms that allow a long segment, and its length."""
    if not cycles_a_tick:
        return 1, 2**62
    for terms in itertools.count(2):
        # Interpolating exp(j a u) at P such nodes is off by at most a^P / (2^(P-1) P!).
        reach = (error * 2 ** (terms - 1) * math.factorial(terms)) ** (1 / terms)
        length = int(min(reach / (math.pi * cycles_a_tick), LONGEST))
        if length >= (LONG if terms < MANY_TERMS else 1):
            break
    return terms, length
