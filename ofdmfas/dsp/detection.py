"""Finding a preamble in raw samples."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, gammainccinv

from ofdmfas.model.channel import delay_response
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.synchronization import BURST, LENGTH, Preamble
from ofdmfas.numerics.arrays import Complex, Integers, Real

FALSE_ALARM = 1e-10  # of one look at noise
LOUDER = 1.4  # the burst than the silence after it, at least
FAINT = 0.03  # of the strongest delay's power: as much may be its own leak under a carrier offset
BATCH = 2**18  # values looked at at once


class Found(NamedTuple):
    """The sample at which a preamble's first tick starts, and whether it is the opening."""

    start: int
    opening: bool


class Detector:
    """Looks, every half prefix, for the share of the bursts' energy at a channel's delays.

    Ticks are taken one by one and no level is assumed, so neither carrier offsets nor the
    receiver's gain matter. Data could fake such a share, but not the silence that follows it.

    reach  the samples from a start on that a look at it may need
    """

    def __init__(self, preamble: Preamble, antennas: int) -> None:
        self._grid = grid = preamble.numerology
        indices = grid.indices[grid.active]
        width = int(np.clip(grid.cp - grid.window, 2, grid.subcarriers // 4))
        atoms = delay_response(indices, np.arange(width + 1.0), grid.subcarriers)
        dimensions = min(math.ceil(width * len(indices) / grid.subcarriers), len(indices) // 3)
        self._span = np.linalg.svd(atoms, full_matrices=False)[0][:, :dimensions].conj()
        self._bins, self._bursts = indices, preamble.bursts[:, grid.active].conj()
        self._chance, looks = dimensions / len(indices), BURST * antennas
        self._threshold = betaincinv(
            looks * dimensions, looks * (len(indices) - dimensions), 1 - FALSE_ALARM
        )
        self.hop = max(width * grid.oversampling // 2, 1)
        self.reach = (LENGTH + 2) * grid.symbol_samples
        self._batch = max(BATCH // (LENGTH * antennas * grid.fft_size), 1)

    def find(self, raw: Complex, first: int, stop: int) -> Found | None:
        """The first preamble that starts from ``first`` up to ``stop``, in raw (M, samples)."""
        for begin in range(first, stop, self._batch * self.hop):
            starts = np.arange(begin, min(begin + self._batch * self.hop, stop), self.hop)
            if (hits := self._shares(raw, starts).max(0)).any():
                # A long prefix gives a lesser peak a whole DFT early, so look on for one tick.
                near = starts[np.flatnonzero(hits)[0]] + np.arange(
                    0, self._grid.symbol_samples, self.hop
                )
                shares = self._shares(raw, near)
                kind, best = np.unravel_index(shares.argmax(), shares.shape)
                return Found(self._centred(raw, int(near[best]), 1 + int(kind)), bool(kind))
        return None

    def _ticks(self, raw: Complex, starts: Integers, count: int) -> Complex:
        """The active subcarriers of ``count`` ticks from each start: (starts, count, M, n)."""
        grid = self._grid
        ends = np.add.outer(starts, grid.symbol_samples * np.arange(1, count + 1))
        windows = np.lib.stride_tricks.sliding_window_view(raw, grid.fft_size, axis=1)
        places = np.clip(ends - grid.fft_size, 0, windows.shape[1] - 1)
        return np.asarray(
            np.fft.fft(windows[:, places].astype(complex))[..., self._bins].transpose(1, 2, 0, 3)
        )

    def _shares(self, raw: Complex, starts: Integers) -> Real:
        """(2, starts): for a plain preamble and for the opening; zero where there is none."""
        y = self._ticks(raw, starts, LENGTH)
        energy = _energy(y)
        loud, quiet = energy[:, :BURST].sum(1) + 1e-300, energy[:, BURST:].sum(1)
        first, *seconds = (
            _energy(
                ((y[:, min(i, 1)] * burst).reshape(-1, y.shape[3]) @ self._span).reshape(
                    len(y), -1, 1
                )
            )
            for i, burst in enumerate(self._bursts)
        )
        shares = (first + np.array(seconds)) / loud
        # Halfway from chance to the share that so loud a preamble would have.
        expected = (self._chance + 1 - (1 - self._chance) * quiet / loud) / 2
        found = (shares > np.maximum(self._threshold, expected)) & (loud > LOUDER * quiet)
        return np.asarray(shares * found)

    def _centred(self, raw: Complex, start: int, second: int) -> int:
        """The start that puts the channel's delays in the middle of the prefix."""
        grid = self._grid
        for _ in range(2):
            h = self._ticks(raw, np.array([start]), BURST)[0] * self._bursts[[0, second], None]
            centre = delay_centre(np.concatenate(h), grid, middle(grid))
            start += round((centre - middle(grid)) * grid.oversampling)
        return start


def middle(numerology: Numerology) -> float:
    """Of the part of the prefix that a window leaves, in samples of 1 / bandwidth."""
    return (numerology.cp - numerology.window) / 2


def delay_centre(h: Complex, numerology: Numerology, near: float) -> float:
    """Midway between the first and last delays that count in h (rows, n); else ``near``."""
    indices = numerology.indices[numerology.active]
    reach = min(max(numerology.cp, 4), numerology.subcarriers / 2)
    size = 2 * numerology.subcarriers
    padded = np.zeros((len(h), size), complex)
    padded[:, indices] = h * np.cos(
        np.pi * indices / (2 * abs(indices).max() + 2)
    )  # lowers sidelobes
    profile = (abs(np.fft.ifft(padded)) ** 2).mean(0)
    floor = np.quantile(profile, 0.25) / gammainccinv(len(h), 0.75) * gammainccinv(len(h), 1e-4)
    floor = max(floor, FAINT * profile.max())
    halves = np.arange(round(2 * (near - reach)), round(2 * (near + reach)))
    energy = np.cumsum(np.maximum(profile[halves % size] - floor, 0))
    if not energy[-1]:
        return near
    return float(halves[np.searchsorted(energy, [0.01 * energy[-1], 0.99 * energy[-1]])].mean() / 2)


def _energy(values: Complex) -> Real:
    return np.asarray((values.real**2 + values.imag**2).sum((-2, -1)))
