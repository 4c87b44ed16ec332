"""Steady rotation of sample streams."""

import numpy as np

from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Real


class Oscillator:
    """exp(j 2 pi f t) for frequencies f in subcarrier spacings, with t = 0 as ``origin`` starts."""

    def __init__(self, frequency: Real, numerology: Numerology, origin: int = 0) -> None:
        self._frequency, self._numerology, self._origin = frequency, numerology, origin
        within = np.arange(numerology.symbol_samples) / numerology.fft_size
        self._ramp = np.exp(2j * np.pi * np.multiply.outer(frequency, within))
        self._loss = window_gain(frequency, numerology.fft_size)

    def mix(self, x: Complex, tick: int) -> Complex:
        """Rotate a chunk (ticks, streams, samples) that begins at ``tick``."""
        grid = self._numerology
        starts = self._elapsed(tick, len(x)) * (grid.symbol_samples / grid.fft_size)
        y = x * self._ramp.astype(x.dtype)
        y *= self._turned(starts).astype(x.dtype)[..., None]
        return y

    def mean(self, tick: int, ticks: int) -> Complex:
        """Its mean over each DFT window, (ticks, streams): what a subcarrier is multiplied by."""
        turned = self._turned(self._numerology.centre(self._elapsed(tick, ticks)))
        return np.asarray(turned * self._loss)

    def _elapsed(self, tick: int, ticks: int) -> Real:
        return np.arange(ticks, dtype=float) + (tick - self._origin)

    def _turned(self, times: Real) -> Complex:
        return np.asarray(np.exp(2j * np.pi * np.multiply.outer(times, self._frequency)))


def window_gain(frequency: Real, size: int) -> Real:
    """What a tone, so many spacings off, keeps of its amplitude over a DFT window of that size."""
    return np.asarray(np.sinc(frequency) / np.sinc(frequency / size))
