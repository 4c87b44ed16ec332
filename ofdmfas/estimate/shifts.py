"""Users who share a pilot symbol by cyclic shifts, separated by a Wiener filter."""

import functools
import math

import numpy as np
from scipy.fft import next_fast_len
from scipy.linalg import cho_factor, cho_solve, toeplitz

from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response
from ofdmfas.model.pilots import chirped, shift_window
from ofdmfas.numerics.arrays import Array, Complex

LONG = 200  # samples
LEAST_SNR = 100.0  # that the filter assumes, so that it shrinks no channel by more than 1%


class ShiftSeparator:
    """y[n] = sum_k shift[k, n] h_k[n], where each h_k has a flat profile over one window of delays.

    Inside the band that is least squares. At its edges the users overlap, and there least squares
    would raise the noise a thousandfold. The shifts repeat every K subcarriers, so y is
    uncorrelated between the K combs, and each is a small problem of its own.
    """

    def __init__(self, users: int, numerology: Numerology) -> None:
        window, indices = shift_window(users, numerology), numerology.indices
        # A long window has margins in which delays on a coarser grid make up any in between.
        span = np.ptp(indices[numerology.active]) + 1
        self._size = next_fast_len(math.ceil(1.25 * span)) if window > LONG else 2 * len(indices)
        self._delays = math.ceil(window * self._size / len(indices))
        self._active, self._bins = numerology.active, indices % self._size
        self._earliest = delay_response(indices, -0.2 * window, len(indices)) * numerology.active
        self._combs = np.equal.outer(np.arange(users), indices % users) * numerology.active
        self._unchirp = chirped([0], numerology)[0].conj()
        self._factors = functools.lru_cache(maxsize=2)(self._factors_at)

    def __call__(self, received: Complex) -> Complex:
        """Each user's amplitude times h, (K, M, N), from one tick (M, N) in unit noise."""
        y, size = received * self._unchirp * self._earliest.conj(), self._size
        prior = len(self._combs) * self._combs.sum() * self._delays / size
        snr = max((abs(y) ** 2).sum() / len(y) / prior, LEAST_SNR)
        matched, factors = (
            self._by_delay(self._combs[:, None] * y),
            self._factors(round(math.log10(snr))),
        )
        solved = [
            cho_solve(f, x.T, check_finite=False).T for f, x in zip(factors, matched, strict=True)
        ]
        taps = np.fft.ifft(solved, axis=0, norm="forward")  # which undoes each user's shift
        return np.asarray(np.fft.fft(taps, size).take(self._bins, -1) * self._earliest)

    def _by_delay(self, spectra: Array) -> Complex:
        """(..., N) at each delay of the window."""
        padded = np.zeros((*spectra.shape[:-1], self._size), complex)
        padded[..., self._bins[self._active]] = spectra[..., self._active]
        return np.fft.ifft(padded)[..., : self._delays]

    def _factors_at(self, decades: int) -> list[tuple[Array, bool]]:
        columns = len(self._combs) * self._by_delay(self._combs)
        columns[:, 0] += 10.0 ** -min(decades, 9)
        return [(cho_factor(toeplitz(c), check_finite=False)[0], False) for c in columns]


separator_for = functools.lru_cache(maxsize=2)(ShiftSeparator)
