"""Spectra, seen by delay."""

import numpy as np

from ofdmfas.numerics.arrays import Array, Complex, Integers


def by_half_samples(values: Array, indices: Integers, subcarriers: int) -> Complex:
    """Spectra (..., n) on those subcarriers, correlated with each half sample: (..., 2 N)."""
    padded = np.zeros((*values.shape[:-1], 2 * subcarriers), complex)
    padded[..., indices] = values
    return np.fft.ifft(padded, norm="forward", out=padded)
