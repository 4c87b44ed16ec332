"""The unitary transforms between subcarriers and samples."""

import numpy as np

from ofdmfas.arrays import Array, Complex
from ofdmfas.model.numerology import Numerology


def modulate(values: Complex, numerology: Numerology) -> Complex:
    """(..., N) in FFT order to (..., samples a tick): the oversampled IDFT behind its prefix."""
    size, prefix = numerology.fft_size, numerology.cp * numerology.oversampling
    if numerology.oversampling > 1:
        padded = np.zeros((*values.shape[:-1], size), values.dtype)
        for half in _halves(numerology):
            padded[..., half] = values[..., half]
        values = padded
    samples: Array = np.empty((*values.shape[:-1], prefix + size), values.dtype)
    np.fft.ifft(values, norm="ortho", out=samples[..., prefix:])
    for end in range(prefix, 0, -size):
        start = max(end - size, 0)
        samples[..., start:end] = samples[..., start + size : end + size]
    return samples


def demodulate(samples: Complex, numerology: Numerology, weights: Complex) -> Complex:
    """The DFT of each tick without its prefix, times ``weights`` (N,): (..., N)."""
    bins = np.fft.fft(samples[..., -numerology.fft_size :], norm="ortho")
    if numerology.oversampling > 1:
        bins = np.concatenate([bins[..., half] for half in _halves(numerology)], axis=-1)
    bins *= weights
    return bins


def _halves(numerology: Numerology) -> list[slice]:
    """The positive and the negative subcarriers, in a DFT of any size."""
    negative = numerology.subcarriers // 2
    positive = slice(numerology.subcarriers - negative)
    return [positive, slice(-negative, None)] if negative else [positive]
