"""The energy that an array receives from users whose phases are random."""

import math

import numpy as np

from ofdmfas.model import Design
from ofdmfas.model.channel import sum_paths
from ofdmfas.model.interference import covariance_at
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.theory.effects import SHARING_TAPS, Chain, outruns_prefix
from ofdmfas.theory.prediction import Errors
from ofdmfas.theory.signal import on_all_bins

ENERGY_ACCURACY = 0.01  # of the formula, which takes leakage as Gaussian
STILL = 0.01  # cycles of the fastest path, over which the channel is taken as it is


class EnergyTheory:
    """An energy detector's errors on a chain. What has no term goes into the chain's caveats."""

    def __init__(self, chain: Chain) -> None:
        grid = chain.numerology
        left_out = [cause for terms in chain.terms.values() for cause, _ in terms]
        left_out += ["short prefix"] * outruns_prefix(chain.channel, grid, SHARING_TAPS // 2)
        chain.caveats += [f"the formula for energies has no term for the {one}" for one in left_out]
        self._chain, self._others = chain, chain.interference(chain.noise or 1)
        self._taps, self._spectra = Taps(chain.channel), chain.spectra()[1, grid.active]

    def errors(self, design: Design, ticks: Integers, c: Complex) -> Errors:
        """Of the symbols (T, K, n) on these ticks, for a w that is alike on all antennas."""
        grid, r = self._chain.numerology, design.positions
        self._taps.hold(design.variables)
        covariance = np.tile(np.eye(len(r), dtype=complex), (len(self._spectra), 1, 1))
        if self._others is not None:
            covariance = covariance_at(self._others, r, grid)[grid.active]
        own = abs(c * design.b[:, grid.active]) ** 2
        leaked = 0 * own
        if turning := self._chain.oscillators:
            cfo = turning.offsets.sum(0)
            own, leaked = spread_by_oscillators(own, cfo, turning.linewidth, grid)
        cycles = self._taps.channel.max_doppler * grid.symbol_samples / grid.fft_size * len(c)
        moments, scale = np.zeros((2, len(c), c.shape[2])), abs(design.w).max() ** 2
        for rows in np.array_split(np.arange(len(c)), min(math.ceil(cycles / STILL) or 1, len(c))):
            gains = self._taps.gains(r, (float(grid.centre(ticks[rows].mean())),))[0]
            h, noise = sum_paths(self._spectra, gains), self._chain.noise * covariance
            moments[:, rows] = energy_moments(h, noise, own[rows], leaked[rows])
        return energy_errors(c, scale * moments[0], scale**2 * moments[1])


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


def energy_errors(c: Complex, mean: Real, variance: Real) -> Errors:
    """Of a detector's output with these moments (T, n), against the energy of c (T, K, n)."""
    return Errors(mean - (abs(c) ** 2).sum(1), 0 * mean, variance)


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
