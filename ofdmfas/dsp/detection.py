"""Finding a preamble in raw samples, and interference in silent symbols."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import betainccinv, chdtri, gammainccinv

from ofdmfas.model.channel import delay_response
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.synchronization import BURST, LENGTH, Preamble
from ofdmfas.numerics.arrays import Complex, Integers, Mask, Real

FALSE_ALARM = 1e-10  # of one look at noise
FALSE_LOCK = 1e-3  # of a whole search for a preamble that is known to have been sent
LOUDER = 1.4, 1.1  # the burst than the silence after it: at the first look, and at the second
FAINT = 0.03  # of the strongest delay's power: as much may be its own leak under a carrier offset
BATCH = 2**18  # values looked at at once
FALSE_INTERFERER = 1e-6  # of one test of silence, for each of its statistics
NEIGHBOURS = 5  # subcarriers over which an interferer within the prefix keeps its direction
LOADING = 0.05  # of the power; nulls need be no deeper, and deeper ones smear the users' delays


class Found(NamedTuple):
    """The sample at which a preamble's first tick starts, and whether it is the opening."""

    start: int
    opening: bool


class Detector:
    """Looks, every half prefix, for the share of the bursts' energy at a channel's delays.

    Ticks are taken one by one and no level is assumed, so neither carrier offsets nor the
    receiver's gain matter. Data could fake such a share, but not the silence that follows it.
    Where it finds none, it looks again with the strongest directions and subcarriers suppressed.

    within  the samples among which a preamble is known to come; the second look is then keener
    reach   the samples from a start on that a look at it may need
    """

    def __init__(self, preamble: Preamble, antennas: int, within: int | None = None) -> None:
        self._grid = grid = preamble.numerology
        indices = grid.indices[grid.active]
        width = int(np.clip(grid.cp - grid.window, 2, grid.subcarriers // 4))
        delays = middle(grid) + np.arange(width + 1) - width / 2
        atoms = delay_response(indices, delays, grid.subcarriers)
        dimensions = min(math.ceil(width * len(indices) / grid.subcarriers), len(indices) // 3)
        self._span = np.linalg.svd(atoms, full_matrices=False)[0][:, :dimensions].conj()
        self._bins, self._bursts = indices, preamble.bursts[:, grid.active].conj()
        # What is left of an interferer makes antennas alike, so the second look counts on fewer.
        self._chance, looks = dimensions / len(indices), BURST * antennas ** np.array([1, 0.5])
        self.hop = max(width * grid.oversampling // 2, 1)
        keen = FALSE_LOCK * self.hop / (2 * within) if within else FALSE_ALARM
        self._thresholds = betainccinv(
            looks * dimensions, looks * (len(indices) - dimensions), [FALSE_ALARM, keen]
        )
        self._guided, self._clean = bool(within), False
        self.reach = (LENGTH + 2) * grid.symbol_samples
        self._batch = max(BATCH // (LENGTH * antennas * grid.fft_size), 1)

    def find(self, raw: Complex, first: int, stop: int) -> Found | None:
        """The first preamble that starts from ``first`` up to ``stop``, in raw (M, samples)."""
        size, step = self._grid.symbol_samples, self._batch * self.hop
        # Where every tick is searched, a clean preamble spares the rest their second look.
        looks = range(1 if self._clean and not self._guided else 2)
        for begin, suppress in itertools.product(range(first, stop, step), looks):
            starts = np.arange(begin, min(begin + step, stop), self.hop)
            weights = None
            if suppress:
                around = self._ticks(raw, starts[:1], LENGTH + 1 + int(np.ptp(starts)) // size)[0]
                weights = suppression(around, 1e-4 * _level(around))
            if (hits := self._shares(raw, starts, weights)[1].any(0)).any():
                # A long prefix gives a lesser peak a whole DFT early, so look on for one tick.
                near = starts[np.flatnonzero(hits)[0]] + np.arange(0, size, self.hop)
                shares, _ = self._shares(raw, near, weights)
                kind, best = np.unravel_index(shares.argmax(), shares.shape)
                return Found(self._centred(raw, int(near[best]), 1 + int(kind)), bool(kind))
        return None

    def _ticks(self, raw: Complex, starts: Integers, count: int) -> Complex:
        """The active subcarriers of ``count`` ticks from each start: (starts, count, M, n)."""
        grid = self._grid
        ends = np.add.outer(starts, grid.symbol_samples * np.arange(1, count + 1))
        windows = np.lib.stride_tricks.sliding_window_view(raw, grid.fft_size, axis=1)
        places = np.clip(ends - grid.fft_size, 0, windows.shape[1] - 1)
        spectra = np.fft.fft(windows[:, places].astype(complex))
        return np.asarray(spectra[..., self._bins].transpose(1, 2, 0, 3))

    def _shares(self, raw: Complex, starts: Integers, weights: Complex | None) -> tuple[Real, Mask]:
        """(2, starts): for a plain preamble and for the opening; and where they pass."""
        y = self._ticks(raw, starts, LENGTH)
        y = y if weights is None else weighted(y, weights)
        energy = _energy(y)
        loud, quiet = energy[:, :BURST].sum(1) + 1e-300, energy[:, BURST:].sum(1)
        heard = (y[:, min(i, 1)] * burst for i, burst in enumerate(self._bursts))
        inside = (x.reshape(-1, y.shape[3]) @ self._span for x in heard)
        first, *seconds = (_energy(x.reshape(len(y), -1, 1)) for x in inside)
        shares = (first + np.array(seconds)) / loud
        # Halfway from chance to the share that so loud a preamble would have.
        expected = (self._chance + 1 - (1 - self._chance) * quiet / loud) / 2
        look = int(weights is not None)
        least = np.maximum(self._thresholds[look], expected)
        return shares, (shares > least) & (loud > LOUDER[look] * quiet)

    def _centred(self, raw: Complex, start: int, second: int) -> int:
        """The start that puts the channel's delays in the middle of the prefix."""
        grid = self._grid
        for _ in range(2):
            y = self._ticks(raw, np.array([start]), LENGTH)[0]
            h = without_interference(y[:BURST], y[BURST:]) * self._bursts[[0, second], None]
            centre = delay_centre(np.concatenate(h), grid, middle(grid))
            start += round((centre - middle(grid)) * grid.oversampling)
        self._clean = is_white(y[BURST:])
        return start


def is_white(silence: Complex) -> bool:
    """Test ticks (T, M, n) for noise alone, whatever its level at each antenna.

    An interferer stands out on one subcarrier, or gives blocks of neighbouring ones unlike powers
    (Bartlett's test), or comes from one direction within each block (Bingham's).
    """
    ticks, antennas, count = silence.shape
    y = silence / np.sqrt((abs(silence) ** 2).mean((0, 2), keepdims=True) + 1e-300)
    power, looks, blocks = (abs(y) ** 2).sum(1) + 1e-300, ticks * antennas, count // NEIGHBOURS
    most = betainccinv(looks, looks * (count - 1), FALSE_INTERFERER / count)
    if (peaked := power.sum(0).max() > most * power.sum()) or blocks < 2:
        return not peaked
    used, size = blocks * NEIGHBOURS, NEIGHBOURS * ticks
    level = power.T[:used].reshape(blocks, size).sum(1)
    uneven = 2 * size * antennas * np.log(level.mean() / level).sum()
    u = (y / np.sqrt(power)[:, None]).transpose(2, 0, 1)[:used].reshape(blocks, size, antennas)
    spread = abs(u.mT @ u.conj() / size - np.eye(antennas) / antennas) ** 2
    aligned = size * antennas * (antennas + 1) * spread.sum()
    limits = chdtri([blocks, blocks * (antennas**2 - 1) + 1], FALSE_INTERFERER)
    return bool(uneven < limits[0] and aligned < limits[1])


def suppression(unwanted: Complex, floor: float) -> Complex:
    """Find weights (n, M, M) that whiten ticks (T, M, n), down to the power ``floor``."""
    ticks, antennas, _ = unwanted.shape
    x, width = unwanted.transpose(2, 1, 0), max(NEIGHBOURS, 2 * antennas // ticks + 1)
    values, vectors = np.linalg.eigh(uniform_filter1d(x @ x.conj().mT / ticks, width, axis=0))
    values = abs(values) + floor + 1e-200
    return np.asarray(vectors / np.sqrt(values)[:, None] @ vectors.conj().mT)


def weighted(y: Complex, weights: Complex) -> Complex:
    """Apply each subcarrier's matrix (n, M, M) to y (..., M, n)."""
    return np.asarray((weights @ y.reshape(-1, *y.shape[-2:]).T).T.reshape(y.shape))


def without_interference(y: Complex, silence: Complex) -> Complex:
    """Suppress in ticks (T, M, n) whatever the silent ones hold besides noise."""
    return y if is_white(silence) else weighted(y, suppression(silence, LOADING * _level(y)))


def middle(numerology: Numerology) -> float:
    """Of the part of the prefix that a window leaves, in samples of 1 / bandwidth."""
    return (numerology.cp - numerology.window) / 2


def delay_centre(h: Complex, numerology: Numerology, near: float) -> float:
    """Midway between the first and last delays that count in h (rows, n); else ``near``."""
    indices = numerology.indices[numerology.active]
    reach = min(max(numerology.cp, 4), numerology.subcarriers / 2)
    size = 2 * numerology.subcarriers
    padded = np.zeros((len(h), size), complex)
    taper = np.cos(np.pi * indices / (2 * abs(indices).max() + 2))  # lowers sidelobes
    padded[:, indices] = h * taper
    profile = (abs(np.fft.ifft(padded)) ** 2).mean(0)
    floor = np.quantile(profile, 0.25) / gammainccinv(len(h), 0.75) * gammainccinv(len(h), 1e-4)
    floor = max(floor, FAINT * profile.max())
    halves = np.arange(round(2 * (near - reach)), round(2 * (near + reach)))
    energy = np.cumsum(np.maximum(profile[halves % size] - floor, 0))
    if not energy[-1]:
        return near
    return float(halves[np.searchsorted(energy, [0.01 * energy[-1], 0.99 * energy[-1]])].mean() / 2)


def _level(y: Complex) -> float:
    return float(np.median((abs(y) ** 2).mean((0, 1))))


def _energy(values: Complex) -> Real:
    return np.asarray((values.real**2 + values.imag**2).sum((-2, -1)))
