"""The unitary transforms between subcarriers and samples."""

import numpy as np

from ofdmfas.arrays import Array, Complex
from ofdmfas.compiled import kernel
from ofdmfas.dsp.fir import copy
from ofdmfas.model.numerology import Numerology


def modulate(values: Complex, numerology: Numerology) -> Complex:
    """(T, S, N) in FFT order to (T, S, samples): the oversampled IDFT behind its prefix."""
    size = numerology.fft_size
    samples: Array = np.empty((*values.shape[:2], numerology.symbol_samples), values.dtype)
    body = samples[..., -size:]
    if numerology.oversampling > 1:
        _spread(values, samples, size)
        values = body
    np.fft.ifft(values, norm="ortho", out=body)
    _add_prefix(samples, size)
    return samples


def demodulate(samples: Complex, numerology: Numerology, weights: Complex) -> Complex:
    """The DFT of each tick (T, S, samples) without its prefix, times ``weights``: (T, S, N)."""
    bins = np.fft.fft(samples[..., -numerology.fft_size :], norm="ortho")
    values = np.empty((*samples.shape[:2], len(weights)), samples.dtype)
    _gather(bins, weights, values)
    return values


@kernel
def _spread(values: Complex, samples: Complex, size: int) -> None:
    """Lay the subcarriers out in the last ``size`` samples, with zeros between the two halves."""
    positive, negative = (values.shape[2] + 1) // 2, values.shape[2] // 2
    for tick in range(len(values)):
        for stream in range(values.shape[1]):
            row, body = values[tick, stream], samples[tick, stream, -size:]
            copy(row, body, positive)
            body[positive : size - negative] = 0
            copy(row[positive:], body[size - negative :], negative)


@kernel
def _add_prefix(samples: Complex, size: int) -> None:
    for tick in range(len(samples)):
        for row in samples[tick]:
            for end in range(len(row) - size, 0, -size):  # a prefix may outlast its symbol
                start = max(end - size, 0)
                copy(row[start + size :], row[start:], end - start)


@kernel
def _gather(bins: Complex, weights: Complex, values: Complex) -> None:
    count = len(weights)
    positive, skipped = (count + 1) // 2, bins.shape[2] - count
    for tick in range(len(values)):
        for stream in range(values.shape[1]):
            row, out = bins[tick, stream], values[tick, stream]
            for n in range(positive):
                out[n] = row[n] * weights[n]
            row, out, rest = row[positive + skipped :], out[positive:], weights[positive:]
            for n in range(count - positive):
                out[n] = row[n] * rest[n]
