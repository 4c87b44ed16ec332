"""What the training symbols of a burst tell of each user's oscillator and each antenna's receiver.

A burst's channel is taken to be the remembered one, delayed and turned once for each user and
round, and delayed, turned and scaled once for each antenna. The antennas' part, and whatever all
users share, is taken out of the samples afterwards. Only the users' differences must be predicted.

An offset is a pair: a delay in samples of the device, and a phase in radians.
"""

from typing import NamedTuple

import numpy as np

from ofdmfas.dsp.detection import delay_centre, middle
from ofdmfas.estimate.phase import PhaseFilter
from ofdmfas.estimate.timing import change_of_delay
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Mask, Real

RADIANS = np.array([0.05, 1.0])  # that the filters take each part of an offset for
FASTEST_TURN, FASTEST_CLOCK = 0.3, 50e-6  # that acquisition may have left: rad a round, and a share
AMBIGUOUS = 0.5  # radians: the deviation of a prediction beyond which whole turns are in doubt
FORGETTING = 0.25  # of the remembered channel, with each burst
CLEAR = 0.05  # radians: the deviation of a measurement whose absence later means something
DROWNED = 3.0  # times the median subcarrier's noise, from which one counts for less


class Oscillator:
    """Predicts an offset in the device's time, gaps and all, with a Kalman filter for each part.

    Times are in samples, and ``turn`` in radians a sample. One crystal is taken to drive the
    carrier and the clock.
    """

    def __init__(
        self, grid: Numerology, users: int, time: float = 0, late: float = 0, turn: float = 0
    ) -> None:
        self._size, self._origin, self._latest = grid.symbol_samples, time, time
        clock = turn * grid.fft_size / (2e6 * np.pi * grid.spacings_a_ppm)
        self.line = np.array([[late, 0], [-clock, turn]])  # at the origin, and its slope
        fastest = FASTEST_CLOCK * self._size * RADIANS[0], FASTEST_TURN / max(users, 3)
        self._filters = [PhaseFilter(one) for one in fastest]

    def at(self, times: Real | float) -> Real:
        """Predict (..., 2, 2): the delay and the phase, each with its slope."""
        found = np.array([(one.phase, one.turn / self._size) for one in self._filters]).T / RADIANS
        times, (start, slope) = np.asarray(times)[..., None], self.line
        offset = (
            start + slope * (times - self._origin) + found[0] + found[1] * (times - self._latest)
        )
        return np.stack(np.broadcast_arrays(offset, slope + found[1]), -1)

    def variance(self, time: float) -> float:
        """Return that of the phase which is predicted for then."""
        return self._filters[1].variance((time - self._latest) / self._size)

    def hear(self, time: float, miss: Real, variances: Real, *, anew: bool = False) -> None:
        """Take by how much a prediction missed. With ``anew``, that tells nothing of the turn."""
        ticks, first = (time - self._latest) / self._size, self._latest == self._origin
        restarts = first, first or anew or self.variance(time) > AMBIGUOUS**2
        parts = zip(self._filters, restarts, miss * RADIANS, variances * RADIANS**2, strict=True)
        for one, restart, more, noise in parts:
            value = one.phase + one.turn * ticks + more
            one.restart(value, ticks, noise) if restart else one.update(value, noise, ticks)
        self._latest = time


class Fit(NamedTuple):
    """A burst against the remembered channel.

    users      (R, K, 2): each one's offset in each round
    variances  of those; infinite where a user was not heard
    antennas   (M, 2): each one's offset, with no delay in common
    gains      (M,)
    """

    users: Real
    variances: Real
    antennas: Real
    gains: Real

    @property
    def heard(self) -> Mask:
        """(R, K)."""
        return np.isfinite(self.variances[..., 1])

    @property
    def common(self) -> Real:
        """(R, 2): the offset that the users share in each round."""
        return np.array(list(map(mean_offset, self.users, self.variances)))

    @property
    def misses(self) -> Real:
        """(R,): the mean square of a user's own phase error, beyond that of measuring it."""
        errors = wrapped(self.users - self.common[:, None])[..., 1] ** 2
        excess = np.where(self.heard, errors - self.variances[..., 1], 0)
        return np.asarray(excess.sum(1) / np.maximum(self.heard.sum(1) - 1, 1))


class Reference:
    """Remembers the channel (K, M, N), and fits bursts to it.

    clear     (K,): whether each user was heard well in the latest burst
    expected  whether any has been
    """

    def __init__(self, grid: Numerology, users: int, antennas: int) -> None:
        self._grid, self.clear, self.expected = grid, np.zeros(users, bool), False
        # The second is the product of two rounds as first heard: a power with no noise in its mean.
        self._channel, self._power = np.zeros((2, users, antennas, grid.subcarriers), complex)

    def forget(self, antennas: Mask) -> None:
        """Drop the channel of antennas that have moved."""
        self._channel[:, antennas], self.clear = 0, self.clear & ~antennas.any()

    def trust(self, noise: Real) -> Real:
        """Weigh down the subcarriers (N,) that a spur drowns."""
        usual = DROWNED * np.median(noise[self._grid.active]) + 1e-300
        return np.asarray(np.sqrt(usual / np.maximum(noise, usual)))

    def fit(self, h: Complex, noise: Real) -> Fit:
        """Fit two or more rounds (R, K, M, N), in this noise on each subcarrier (N,)."""
        root = self.trust(noise)
        h, known = h * root, np.broadcast_to(self._channel * root, h.shape)
        # At first, only the first round is taken to be as predicted.
        users: Real = np.zeros((*h.shape[:2], 2))
        heard = np.indices(h.shape[:2])[0] == 0
        for _ in range(2):
            expected = (known * self._ramp(users)[:, :, None])[heard].swapaxes(0, 1)
            antennas, spread = self._match(expected, h[heard].swapaxes(0, 1))
            usual_offset, found = mean_offset(antennas, spread), np.isfinite(spread[:, 0])
            antennas[~found] = usual_offset
            antennas[:, 0] -= usual_offset[0]
            users, variances = self._match(known * self._ramp(antennas), h)
            heard = np.isfinite(variances[..., 0])
        h = h[:2] / self._ramp(users[:2])[:, :, None]
        both = h[0].conj() * h[1], self._power * root**2
        now, first = (abs(x.sum(2))[heard[0] & heard[1]].sum(0) for x in both)
        gains, found = np.ones(len(found)), found & (first > 0)
        if found.any():
            gains[:] = np.sqrt(now[found].sum() / first[found].sum())
            gains[found] = np.sqrt(now[found] / first[found])
        return Fit(users, variances, antennas, gains)

    def centre(self) -> Real:
        """Move each user's delays to the middle of the prefix, and return by how many samples."""
        grid, near = self._grid, middle(self._grid)
        late = np.array([delay_centre(h[:, grid.active], grid, near) - near for h in self._channel])
        self._channel /= self._ramp(np.outer(late, [grid.oversampling, 0]))[:, None]
        return np.asarray(late * grid.oversampling)

    def missed(self, fit: Fit) -> Mask:
        """Find the rounds (R,) that lack most of the users which were clear, or else all."""
        faint = fit.variances[:, self.clear, 1] > (2 * CLEAR) ** 2
        due = self.expected and self._channel.any(2).all()
        return np.asarray((2 * faint.sum(1) > self.clear.sum()) | (due & ~fit.heard.any(1)))

    def learn(self, h: Complex, fit: Fit) -> None:
        """Take in a burst. A user that is missed twice running may have a new channel."""
        h = h / (fit.gains[:, None] * self._ramp(fit.antennas) * self._ramp(fit.users)[:, :, None])
        heard = fit.heard[-1]
        new = (~self._channel.any(2) | ~(heard | self.clear)[:, None])[..., None]
        self._channel += np.where(new, 1, FORGETTING * heard[:, None, None]) * (
            h[-1] - self._channel
        )
        self._power = np.where(new, h[0].conj() * h[1], self._power)
        self.clear = fit.variances[-1, :, 1] < CLEAR**2
        self.expected |= bool(self.clear.any())

    def _ramp(self, offsets: Real) -> Complex:
        """What offsets (..., 2) do to the subcarriers, (..., N)."""
        turns = -2 * np.pi * self._grid.indices / self._grid.fft_size
        return np.asarray(np.exp(1j * (offsets[..., :1] * turns + offsets[..., 1:])))

    def _match(self, before: Complex, after: Complex) -> tuple[Real, Real]:
        """The offsets (..., 2) between two channels (..., rows, N), and their variances."""
        grid = self._grid
        delay, spread, alike = change_of_delay(before, after, 0, grid)
        alike = np.where(spread < np.inf, alike, 0)
        count = before.any(-1).sum(-1) * grid.active.sum()
        with np.errstate(divide="ignore"):
            variance = np.maximum((abs(alike) ** -2 - 1) / (2 * count), 1e-10)
        offsets = np.stack([delay * grid.oversampling, np.angle(alike)], -1)
        return offsets, np.stack([spread * grid.oversampling**2, variance], -1)


def wrapped(offsets: Real) -> Real:
    """Return offsets (..., 2) with their phases within half a turn."""
    return np.stack([offsets[..., 0], (offsets[..., 1] + np.pi) % (2 * np.pi) - np.pi], -1)


def mean_offset(offsets: Real, variances: Real) -> Real:
    """Average offsets (n, 2), alike among those that were measured well. Zero if none was."""
    weights = 1 / (variances[:, 1] + CLEAR**2)
    delay = weights @ offsets[:, 0] / (weights.sum() or 1)
    return np.array([delay, np.angle(weights @ np.exp(1j * offsets[:, 1]))])
