"""The unitary transforms between subcarriers and samples."""

import numpy as np

from ofdmfas.arrays import Complex
from ofdmfas.dsp.fft import dft
from ofdmfas.model.numerology import Numerology


def modulate(values: Complex, numerology: Numerology) -> Complex:
    """(T, S, N) in FFT order to (T, S, samples): the oversampled IDFT behind its prefix."""
    size, samples = numerology.fft_size, numerology.symbol_samples
    times = np.arange(size - samples, size)
    scale = np.full(samples, size**-0.5, values.dtype)
    return dft(values, size, numerology.indices, -times % size, scale)


def demodulate(samples: Complex, numerology: Numerology, weights: Complex) -> Complex:
    """The DFT of each tick (T, S, samples) without its prefix, times ``weights``: (T, S, N)."""
    size = numerology.fft_size
    return dft(samples, size, np.arange(size), numerology.indices, weights * size**-0.5)
