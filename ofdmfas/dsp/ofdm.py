"""The unitary transforms between subcarriers and samples, and the sum over antennas."""

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.dsp.fft import Dft
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.numerics.compiled import kernel


def modulation(numerology: Numerology, dtype: DTypeLike) -> Dft:
    """From (..., N) in FFT order to (..., samples): the oversampled IDFT behind its prefix."""
    size, samples = numerology.fft_size, numerology.symbol_samples
    times = np.arange(size - samples, size)
    return Dft(size, numerology.indices, -times % size, np.full(samples, size**-0.5, dtype))


def pulse(times: Integers, numerology: Numerology) -> Real:
    """The weight of a symbol on these samples, counted from the start of its tick."""
    overlap = numerology.window * numerology.oversampling

    def risen(since: Integers) -> Real:
        return np.asarray(np.sin(np.pi / 2 * ((since + 0.5) / (overlap or 0.5)).clip(0, 1)) ** 2)

    return np.asarray(risen(times) - risen(times - numerology.symbol_samples))


def demodulation(numerology: Numerology, weights: Complex) -> Dft:
    """From (..., samples) to (..., N): the DFT without the prefix, times ``weights``."""
    size = numerology.fft_size
    return Dft(size, np.arange(size), numerology.indices, weights * float(size**-0.5))


@kernel
def combine(y: Complex, weights: Complex, s: Complex) -> None:
    """s[t, n] += sum_m weights[m, n] y[t, m, n]."""
    for tick in range(len(y)):
        for m in range(y.shape[1]):
            for n in range(y.shape[2]):
                s[tick, n] += weights[m, n] * y[tick, m, n]
