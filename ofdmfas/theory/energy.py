"""The energy that an array receives from users whose phases are random."""

import numpy as np

from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.theory.signal import on_all_bins


def energy_moments(
    h: Complex, noise: Complex, own: Real, leaked: Real | float = 0.0
) -> tuple[Real, Real]:
    """The mean and the variance (T, n) of |y|^2, for h (n, M, K) in ``noise`` (n, M, M).

    Each user has the power q = own + leaked, (T, K, n), of which the second part is Gaussian:

        mean      sum_k q_k |h_k|^2 + tr C
        variance  sum_{k != l} q_k q_l |h_k^H h_l|^2 + 2 sum_k q_k h_k^H C h_k + tr C^2
                  + sum_k (q_k^2 - own_k^2) |h_k|^4
    """
    own, q = own.transpose(2, 0, 1), (own + leaked).transpose(2, 0, 1)
    gains, overlaps = (abs(h) ** 2).sum(1)[..., None], abs(h.conj().swapaxes(1, 2) @ h) ** 2
    in_noise = (h.conj() * (noise @ h)).real.sum(1)[..., None]
    mean = (q @ gains)[..., 0].T + np.trace(noise, axis1=1, axis2=2).real
    variance = (q @ overlaps * q).sum(2) + (2 * q @ in_noise - own**2 @ gains**2)[..., 0]
    return mean, np.maximum(variance.T, 0) + (abs(noise) ** 2).sum((1, 2))


def vote_error(h: Complex, noise: float) -> tuple[Real, Real]:
    """The two parts (n,) of the energy modem's MSE for random signs, if |h_k|^2 should be 1.

    The first is from the fading of each |h_k|^2. The second is new with each symbol: users that
    are not orthogonal beat against each other, and against noise of this variance.
    """
    gains, overlaps = (abs(h) ** 2).sum(1), abs(h.conj().swapaxes(1, 2) @ h) ** 2
    beats = (overlaps.sum((1, 2)) - (gains**2).sum(1)) / 2
    return ((gains - 1) ** 2).sum(1), beats + noise * gains.sum(1) + h.shape[1] * noise**2 / 2


def spread_by_oscillators(
    power: Real, cfo: Real, linewidth: float, grid: Numerology
) -> tuple[Real, Real]:
    """Of each user's power (T, K, n): what stays on a subcarrier, and what leaks onto it."""
    size, bins, lags = grid.fft_size, grid.indices[grid.active], np.arange(grid.fft_size)
    decay = np.exp(np.outer(2j * np.pi * cfo - np.pi * linewidth, lags / size))
    kernel = 2 * np.fft.fft((size - lags) / size**2 * decay).real - 1 / size
    spread = np.fft.ifft(np.fft.fft(on_all_bins(power + 0j, bins, size)) * np.fft.fft(kernel))
    own = power * kernel[:, :1]
    return own, np.maximum(spread[..., bins].real - own, 0)
