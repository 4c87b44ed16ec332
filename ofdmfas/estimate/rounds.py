"""From received pilot ticks to a measurement of each user's channel."""

import functools
import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np
from scipy.fft import next_fast_len
from scipy.linalg import cho_factor, cho_solve, toeplitz

from ofdmfas.estimate.estimates import Pilot
from ofdmfas.estimate.interference import InterferenceEstimator
from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response
from ofdmfas.model.pilots import PilotPlan, Shifted, chirped, shift_window
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import Array, Complex, Real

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
        matched = self._by_delay(self._combs[:, None] * y)
        combs = zip(self._factors(round(math.log10(snr))), matched, strict=True)
        solved = [cho_solve(factor, x.T, check_finite=False).T for factor, x in combs]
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


SIGNIFICANT = 3.0  # standard errors


@attrs.frozen(eq=False)
class ReceivedPilot:
    """One pilot tick (M, N) in unit noise, and the phase (K,) of the correction commanded then.

    ``interference`` is what the silent symbols before it showed.
    """

    received: Complex
    positions: Real
    tick: int
    turn: Complex | float = 1.0
    interference: InterferenceEstimator | None = None
    variables: Values = NO_VARIABLES


class Rounds:
    """Gathers ticks in a row at one layout, until they are enough to tell the users apart."""

    def __init__(self, plan: PilotPlan) -> None:
        self._period = plan.period
        self._open: list[ReceivedPilot] = []

    def add(self, heard: ReceivedPilot) -> list[ReceivedPilot] | None:
        """The round that this tick completes, if any."""
        if self._open and not _follows(self._open[-1], heard):
            self._open = []
        self._open.append(heard)
        if len(self._open) < self._period:
            return None
        whole, self._open = self._open, []
        return whole


def separate(ticks: Sequence[ReceivedPilot], plan: PilotPlan, frequency: Real) -> dict[int, Pilot]:
    """The users who sent in a round, by least squares, given how fast (K,) each of them turns."""
    if isinstance(plan, Shifted):
        return _by_shifts(ticks[0], plan)
    at = np.array([heard.tick for heard in ticks])
    times = plan.numerology.centre(at) - plan.numerology.centre(at.mean())
    mixing = plan.code(at) * np.exp(2j * np.pi * np.outer(times, frequency))
    mixing *= np.array([heard.turn for heard in ticks]).reshape(len(at), -1)
    senders = np.flatnonzero(mixing.any(0))
    mixing, sequences = mixing[:, senders], plan.sequences[senders]
    inverse = np.linalg.inv(mixing.conj().T @ mixing + 1e-12 * np.eye(len(senders)))
    each = np.tensordot(inverse @ mixing.conj().T, [heard.received for heard in ticks], 1)
    power = abs(sequences) ** 2
    power[power == 0] = 1  # what is not sent is measured as zero
    each *= (sequences.conj() / power)[:, None]
    variances = inverse.diagonal().real * (1 / power[:, plan.numerology.active]).mean(1)
    return {
        int(user): Pilot(h=h, variance=variance, positions=ticks[0].positions, tick=at.mean())
        for user, h, variance in zip(senders, each, variances, strict=True)
    }


def _by_shifts(heard: ReceivedPilot, plan: Shifted) -> dict[int, Pilot]:
    separator, amplitude = separator_for(plan.users, plan.numerology), abs(plan.sequences).max(1)
    amplitude[amplitude == 0] = 1
    each = separator(heard.received) / (amplitude * heard.turn)[:, None, None]
    pilot = functools.partial(Pilot, positions=heard.positions, tick=heard.tick)
    return {user: pilot(h=h, variance=1 / amplitude[user] ** 2) for user, h in enumerate(each)}


def frequencies(rounds: Sequence[Sequence[ReceivedPilot]], plan: PilotPlan, guess: Real) -> Real:
    """Each user's, from rounds that repeat at one layout; ``guess`` where none do.

    They are needed to separate the rounds, and found from the separated ones, by turns.
    """
    pairs = [(a, b) for a, b in itertools.pairwise(rounds) if _follows(a[-1], b[0])][:4]
    if plan.period == 1 or not pairs:
        return guess
    pairs = [([*map(_whitened, a)], [*map(_whitened, b)]) for a, b in pairs]
    grid, found = plan.numerology, guess
    period = grid.centre(plan.period) - grid.centre(0)
    for _ in range(12):
        both = [[separate(ticks, plan, found) for ticks in pair] for pair in pairs]
        h = np.array([[[pilot.h for pilot in users.values()] for users in pair] for pair in both])
        first, second = h.transpose(1, 2, 0, 3, 4).reshape(2, plan.users, -1)
        turn = (first.conj() * second).sum(1)
        energy = (abs(first) ** 2).sum(1) * (abs(second) ** 2).sum(1)
        alike = abs(turn) ** 2 / np.maximum(energy, 1e-300)
        count = np.count_nonzero(first, axis=1)
        heard = alike * count > SIGNIFICANT**2 * (1 - alike)
        turning = 2 * np.angle(turn) ** 2 * alike * count > SIGNIFICANT**2 * (1 - alike)
        before, found = found, np.where(heard & turning, np.angle(turn) / (2 * np.pi * period), 0)
        if abs(found - before).max() < 1e-7:
            break
    return found


def _whitened(heard: ReceivedPilot) -> ReceivedPilot:
    others = heard.interference
    return attrs.evolve(heard, received=others.whitened(heard.received)) if others else heard


def _follows(earlier: ReceivedPilot, later: ReceivedPilot) -> bool:
    return later.tick == earlier.tick + 1 and np.array_equal(earlier.positions, later.positions)
