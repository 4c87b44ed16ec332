"""Users who share a pilot symbol by cyclic shifts, separated by a Wiener filter."""

import functools
import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response
from ofdmfas.model.pilots import chirped, cyclic_shifts, shift_window
from ofdmfas.numerics.arrays import Complex

KEPT = 1e-9  # of the largest eigenvalue
LEAST_SNR = 100.0  # that the filter assumes, so that it shrinks no channel by more than 1%


class ShiftSeparator:
    """y[n] = sum_k shift[k, n] h_k[n], where each h_k has a flat profile over one window of delays.

    Inside the band that is least squares. At its edges the users overlap, and there least squares
    would raise the noise a thousandfold.
    """

    def __init__(self, users: int, numerology: Numerology) -> None:
        self._active = active = numerology.active
        window = shift_window(users, numerology)
        delays = np.arange(-0.2 * window, 0.8 * window, 0.5)
        atoms = delay_response(numerology.indices[active], delays, numerology.subcarriers)
        power, vectors = np.linalg.eigh(atoms.conj().T @ atoms)
        self._root = root = atoms @ vectors[:, power > KEPT * power[-1]] / np.sqrt(power[-1])
        shifts = cyclic_shifts(users, numerology)[:, active]
        self._undo = (shifts * chirped([0], numerology)[:, active]).conj()
        overlaps = [root.conj().T @ (shift[:, None] * root) for shift in shifts]
        self._gram = np.block([[overlaps[j - k] for j in range(users)] for k in range(users)])
        self._factor = functools.lru_cache(maxsize=2)(self._factor_at)

    def __call__(self, received: Complex) -> Complex:
        """Each user's amplitude times h, (K, M, N), from one tick (M, N) in unit noise."""
        y = received[:, self._active]
        snr = max((abs(y) ** 2).sum() / len(y) / self._gram.trace().real, LEAST_SNR)
        matched = ((self._undo[:, None] * y).conj() @ self._root).conj()
        users, antennas, size = matched.shape
        stacked = matched.swapaxes(1, 2).reshape(-1, antennas)
        z = cho_solve(self._factor(round(math.log10(snr))), stacked, check_finite=False)
        each = np.zeros((users, *received.shape), complex)
        each[..., self._active] = (self._root @ z.reshape(users, size, antennas)).swapaxes(1, 2)
        return each

    def _factor_at(self, decades: int) -> tuple[Complex, bool]:
        loaded = self._gram + 10.0 ** -min(decades, 9) * np.eye(len(self._gram))
        return cho_factor(loaded, overwrite_a=True)[0], False


separator_for = functools.lru_cache(maxsize=2)(ShiftSeparator)
