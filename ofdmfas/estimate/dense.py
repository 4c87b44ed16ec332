"""A channel of too many rays to tell apart, estimated as a few modes across frequency.

At one layout, banks of Kalman filters follow the modes over time, and the likeliest speaks. The
common phase, which an oscillator turns and jolts, is followed apart from the rest. Elsewhere the
modes are a random ``Field``.
"""

import cmath
import functools
import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
from scipy.special import chdtri

from ofdmfas.estimate.estimates import Pilot, UserEstimate, by_half_samples
from ofdmfas.estimate.field import Field
from ofdmfas.estimate.motion import phase_referenced
from ofdmfas.estimate.phase import MEMORY, MODEL_PENALTY, PhaseFilter
from ofdmfas.model import Numerology, Paths
from ofdmfas.model.channel import delay_response
from ofdmfas.model.paths import steering
from ofdmfas.numerics.arrays import Array, Complex, Integers, Mask, Real

ROUNDS = 12
MOST_DELAYS = 192
FALSE_PATH = 1e-5  # of one pilot; a long run has ten thousand, of all users
EARLIEST_PATH = 8  # samples before the prefix at which a new one is looked for
FEWEST_DELAYS = 64  # samples to take the noise from, so that most of them hold no path
FAINTEST = 0.01  # of one pilot's noise: a weaker mode is dropped
BEST_SNR = 1e9  # beyond it, rounding and the delay filter's error stand in for the noise


@attrs.frozen(eq=False)
class Modes:
    """h = spectra @ z, where z (Q,) has uncorrelated entries.

    spectra  (N, Q), orthonormal on the ``active`` subcarriers
    power    (Q,), the mean of |z|^2
    taps     (D, Q), each shape as gains at ``delay`` (D,)
    """

    spectra: Complex
    active: Mask
    power: Real
    delay: Real
    taps: Complex

    @functools.cached_property
    def subcarriers(self) -> int:
        """n, the active ones."""
        return int(self.active.sum())

    def overlap(self, other: "Modes") -> Complex:
        """The matrix that takes the other's z into these modes."""
        return np.asarray(self.spectra[self.active].conj().T @ other.spectra[self.active])

    def project(self, h: Complex, variance: float) -> tuple[Complex, float]:
        """z (M, Q) for h (M, N), and its noise: ``variance``, or what the rest of h shows."""
        h = h * self.active
        z = (h.conj() @ self.spectra).conj()
        spare = len(h) * self.subcarriers - z.size
        outside = float((np.vdot(h, h) - np.vdot(z, z)).real) / spare if spare else 0.0
        return z, max(variance, outside, float(self.power.sum()) / BEST_SNR, 1e-300)


def estimate_modes(h: Complex, variance: float, numerology: Numerology) -> Modes:
    """From measurements h (rows, n), by way of the power at each half sample of delay.

    Rays scatter independently, so that profile settles the covariance across frequency. It is
    fitted by maximum likelihood, with the fixed-point steps of sparse Bayesian learning.
    """
    indices, size = numerology.indices[numerology.active], numerology.subcarriers
    delay, matched = _candidates(h, numerology)
    seen = (abs(matched) ** 2).mean(0) / len(indices)
    # In an orthonormal basis of the atoms, whose size the delays set and not the band.
    steps = np.rint(2 * np.subtract.outer(delay, delay)).astype(int)
    power, frame = np.linalg.eigh(by_half_samples(np.ones(len(indices)), indices, size)[steps])
    frame, singular = frame[:, spanned := power > 1e-13 * power[-1]], np.sqrt(power[spanned])
    a, z = (frame * singular).conj().T, matched @ (frame / singular).conj()
    spare, energy = h.size - z.size, float((abs(h) ** 2).sum())
    outside = (energy - (abs(z) ** 2).sum()) / spare if spare > 30 else 0.0
    noise = max(variance, outside, energy / len(h) / BEST_SNR, 1e-300)
    covariance, profile = z.T @ z.conj() / len(h) / noise, seen / noise / len(indices) + 1e-12
    for _ in range(ROUNDS):
        solved = np.linalg.solve((a * profile) @ a.conj().T + np.eye(len(a)), a)
        explained = (solved.conj() * (covariance @ solved)).sum(0).real
        profile *= np.maximum(explained / (a.conj() * solved).sum(0).real, 1e-3)
    kept = (profile * len(indices) > FAINTEST / 10) | (profile == profile.max())
    root = np.sqrt(profile[kept])
    _, singular, right = np.linalg.svd(a[:, kept] * root, full_matrices=False)
    count = max(int((singular**2 > FAINTEST).sum()), 1)
    taps = root[:, None] * right[:count].conj().T / singular[:count]
    # Neighbouring delays may cancel in the data, so the profile's sum is no measure of h's power.
    spectra = delay_response(numerology.indices, delay[kept], size) @ taps
    measured = (abs(matched[:, kept] @ taps.conj()) ** 2).mean(0) - noise
    power = np.maximum(measured, 0.1 * singular[:count] ** 2 * noise)
    return Modes(spectra, numerology.active, power, delay[kept], taps)


def shows_a_path(residual: Complex, variance: float, numerology: Numerology) -> bool:
    """Test what a model leaves of a pilot (M, N) for a peak in its delay profile.

    Noise passes with the chance ``FALSE_PATH``. Its level is the profile's median round the prefix,
    so distortion and other users' leaks count as noise too. Users who share a tick have only a
    window of delays each, with nothing outside it and, at its edges, what interference leaks.
    """
    used, halves, freedom = numerology.active, _halves(numerology), 2 * len(residual)
    halves = halves[halves >= -2 * EARLIEST_PATH]
    matched = by_half_samples(residual[:, used], numerology.indices[used], numerology.subcarriers)
    profile = np.roll(2 * (abs(matched) ** 2).sum(0) / used.sum(), -halves[0])
    level = np.median(profile[: max(len(halves), 2 * FEWEST_DELAYS)]) / chdtri(freedom, 0.5)
    threshold = max(variance, level, 1e-300) * chdtri(freedom, FALSE_PATH / len(halves))
    return bool(profile[: len(halves)].max() > threshold)


def _halves(numerology: Numerology) -> Integers:
    """The delays that the prefix allows, with room for a timing offset, in half samples."""
    size, cp = numerology.subcarriers, numerology.cp
    earliest = -min(max(cp // 2, 4), size // 4)
    return np.arange(2 * earliest, min(2 * max(cp, 12) + 4, 2 * (earliest + size)))


def _candidates(h: Complex, numerology: Numerology) -> tuple[Real, Complex]:
    """Those of the delays with the most energy, and h at each."""
    size, halves = numerology.subcarriers, _halves(numerology)
    matched = by_half_samples(h, numerology.indices[numerology.active], size)[:, halves]
    strongest = np.sort(np.argsort((abs(matched) ** 2).sum(0))[-MOST_DELAYS:])
    return halves[strongest] / 2, matched[:, strongest]


# The shape's filters: Matern-5/2 processes with these rates a tick. Their state is the value and
# two derivatives, each divided by that power of the rate.
RATES = np.r_[0, np.geomspace(1e-5, 0.1, 17)]
STATIONARY = np.array([[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]])
NILPOTENT = np.array([[1.0, 1, 0], [0, 1, 1], [-1, -3, -2]])
ORDERS, SERIES = np.arange(3), np.reshape([np.eye(3), NILPOTENT, NILPOTENT @ NILPOTENT / 2], (3, 9))
# Of the power. Fainter modes have less say in the phase and the rate: they may be a DC offset or
# another user's leak, which do not turn with the channel.
FAINT = 0.01


@attrs.frozen(eq=False)
class Motion:
    """z (M, Q) at any tick, from the likeliest filters' states at ``tick``.

    phase, turn     the common phase, and its rate in radians a tick
    jitter          the variance that the phase gains with each tick
    rate, state     the shape's: (3, M, Q)
    covariance      of that state, (3, 3, Q)
    """

    tick: float
    phase: float
    turn: float
    jitter: float
    rate: float
    state: Complex
    covariance: Real
    power: Real

    def at(self, tick: float) -> Complex:
        ahead = tick - self.tick
        row = _transition(self.rate * ahead)[0] * cmath.exp(1j * (self.phase + self.turn * ahead))
        return np.asarray(row @ self.state.swapaxes(0, 1))

    def variance(self, ahead: float) -> float:
        """Of the shape's error that many ticks on, summed over the modes."""
        row = _transition(self.rate * ahead)[0]
        fresh = max(1 - row @ STATIONARY @ row, 0) * self.power.sum()
        return float(row @ self.covariance.sum(2) @ row + fresh)

    @property
    def restlessness(self) -> float:
        """The RMS change of the shape in a tick, against its size."""
        value, change = map(np.linalg.norm, self.state[:2])
        return float(self.rate * change / (value or 1))


class MotionFilter:
    """Tracks one user from pilot to pilot. A move restarts it, but the models keep their scores."""

    def __init__(self, turn: float = 0.0, within: float = 0.3) -> None:
        """Expect the common phase to ``turn`` at this rate, in radians a tick."""
        self._phase, self._scores = PhaseFilter(within, turn), np.zeros(len(RATES))
        self._tick: float | None = None

    def restart(self, z: Complex, noise: float, tick: float, power: Real) -> None:
        """Take the first pilot at a layout: z (M, Q), whose modes have this mean power."""
        self._phase.restart(0.0, tick - (self._tick or tick))
        self._tick, self._power = tick, power
        # Until the next pilot all rates' filters are alike, so one stands for them.
        self._state: Complex = np.zeros((1, 3, *z.shape), complex)
        self._covariance = STATIONARY[None, ..., None] * power
        self._correct_shape(z, noise)

    def rebase(self, z: Complex, noise: float, overlap: Complex, power: Real) -> None:
        """Take the latest pilot again, in other modes: those that ``overlap`` leads into."""
        shares = abs(overlap.T) ** 2
        unknown = np.maximum(power - self._power @ shares, 0)
        self._state, self._power = self._state @ overlap.T, power
        self._covariance = self._covariance @ shares + STATIONARY[..., None] * unknown
        self._correct_shape(z * np.exp(-1j * self._phase.phase), noise)

    def update(self, z: Complex, noise: float, tick: float) -> None:
        """Take a later one."""
        ticks, self._tick = tick - (self._tick or 0.0), tick
        step, filters = _transition(RATES * ticks), len(self._state)
        fresh = STATIONARY - step @ STATIONARY @ step.swapaxes(1, 2)
        state = step @ self._state.reshape(filters, 3, -1).view(float)
        self._state = state.view(complex).reshape(-1, 3, *z.shape)
        pairs = np.einsum("rij,rkl->rikjl", step, step).reshape(-1, 9, 9)
        carried = pairs @ self._covariance.reshape(filters, 9, -1)
        self._covariance = carried.reshape(len(RATES), 3, 3, -1) + fresh[..., None] * self._power
        best = self._likeliest()
        expected, variance = self._state[best, 0], self._covariance[best, 0, 0] + noise
        weights = self._influence * expected / variance
        precision = 2 * np.vdot(weights, expected).real ** 2
        precision = precision / ((abs(weights) ** 2 * variance).sum() + 1e-300) + 1e-12
        self._phase.update(float(np.angle(np.vdot(weights, z))), 1 / precision, ticks)
        likelihood = self._correct_shape(z * np.exp(-1j * self._phase.phase), noise)
        self._scores = MEMORY * self._scores + likelihood

    def motion(self) -> Motion:
        """What is known now."""
        best, phase = self._likeliest(), self._phase
        own = best % len(self._state)
        shape = RATES[best], self._state[own], self._covariance[own]
        return Motion(self._tick or 0.0, phase.phase, phase.turn, phase.jitter, *shape, self._power)

    @property
    def _influence(self) -> Real:
        return np.asarray(np.minimum(self._power / (FAINT * self._power.sum() + 1e-300), 1))

    def _likeliest(self) -> int:
        return int((self._scores - MODEL_PENALTY * (RATES > 0)).argmax())

    def _correct_shape(self, z: Complex, noise: float) -> Real:
        miss, column = z - self._state[:, 0], self._covariance[:, 0]
        variance = np.maximum(column[:, 0], 0) + noise
        gain = (column / variance[:, None])[:, :, None]
        self._state = self._state + gain * miss[:, None]
        self._covariance = self._covariance - gain * column[:, None]
        misfit = (miss.real**2 + miss.imag**2).sum(1) / variance + len(z) * np.log(variance / noise)
        return np.asarray(-misfit @ self._influence)


def _transition(time: Array | float) -> Real:
    """exp(F t) for times in units of 1 / rate, (..., 3, 3). F has the triple eigenvalue -1."""
    t = np.asarray(time)[..., None]
    return np.asarray((np.exp(-t) * t**ORDERS) @ SERIES).reshape(*t.shape[:-1], 3, 3)


MOST_PATHS = 96
LEFT_OUT = 3e-3  # of the field's power, at which fewer will do


@attrs.frozen(eq=False, slots=False)
class Survey:
    """A sounding sweep's pilots, with z in the place of h. The field is fitted on first use."""

    visits: Sequence[Pilot]
    frequency: float
    modes: Modes
    numerology: Numerology
    last: Field | None  # of the sweep before

    @functools.cached_property
    def field(self) -> Field:
        """At time zero, had the user always turned at ``frequency``."""
        visits = phase_referenced(self.visits, self.frequency, self.numerology)
        z = np.concatenate([visit.h / self.turned(visit.tick) for visit in visits])
        weights = np.repeat([1 / visit.variance for visit in visits], len(visits[0].h))
        points = np.concatenate([visit.positions for visit in visits])
        points, which = np.unique(points, axis=0, return_inverse=True)
        averaging = np.equal.outer(np.arange(len(points)), which.ravel()) * weights
        noise = 1 / averaging.sum(1)
        return Field(points, noise[:, None] * averaging @ z, noise, self.last)

    def strongest_paths(self) -> Paths:
        """By orthogonal matching pursuit on the field's mean, over the rectangle of the visits."""
        field, modes, band = self.field, self.modes, self.numerology
        points = np.concatenate([visit.positions for visit in self.visits])
        grid = np.random.default_rng(0).uniform(points.min(0), points.max(0), (400, 2))
        spatial = steering(grid, field.directions.grid)
        spectral = delay_response(band.indices[band.active], modes.delay, band.subcarriers)
        z = field.mean(grid)
        match = spatial.conj().T @ z @ (modes.spectra[modes.active].T @ spectral.conj())
        across, along = spatial.conj().T @ spatial, spectral.conj().T @ spectral
        left, energy = match, (abs(z) ** 2).sum()
        u, d = np.zeros((2, 0), int)
        for _ in range(MOST_PATHS):
            best = np.unravel_index(abs(left).argmax(), left.shape)
            u, d = np.append(u, best[0]), np.append(d, best[1])
            gram = across[np.ix_(u, u)] * along[np.ix_(d, d)]
            gain = np.linalg.solve(gram + 1e-6 * gram[0, 0] * np.eye(len(u)), match[u, d])
            if np.vdot(gain, match[u, d]).real >= (1 - LEFT_OUT) * energy:
                break
            left = match - (across[:, u] * gain) @ along[:, d].T
        delay, direction = modes.delay[None, d], field.directions.grid[None, u]
        return Paths(gain=gain[None], delay=delay, direction=direction, doppler=self.frequency)

    def turned(self, tick: float) -> complex:
        return complex(np.exp(2j * np.pi * self.frequency * self.numerology.centre(tick)))


@attrs.frozen(eq=False, slots=False)
class FieldEstimate(UserEstimate):
    """One user's ``motion`` in its ``modes`` at the present positions, and its survey elsewhere.

    ``age`` is how many ticks of phase noise and prediction error it allows for.
    """

    numerology: Numerology
    positions: Real
    motion: Motion
    modes: Modes
    survey: Survey
    surprised: bool
    age: float = 0.0
    local, lost = True, False

    @property
    def delay(self) -> Real:  # type: ignore[override]
        return self.survey.modes.delay

    @property
    def power(self) -> float:
        return float(self.modes.power.sum()) / self.modes.subcarriers

    @property
    def uncertainty(self) -> float:  # type: ignore[override]
        jolted = (1 - self._steadiness**2) * self.power
        return self.motion.variance(self.age) / self.modes.subcarriers + jolted

    @property
    def frequency(self) -> float:
        return in_spacings(self.motion.turn, self.numerology)

    @property
    def spread(self) -> float:
        return in_spacings(self.motion.restlessness, self.numerology)

    def gains(self, positions: Real, tick: float) -> Complex:
        modes = self.survey.modes
        if np.array_equal(positions, self.positions):
            z: Complex = self.motion.at(tick) @ modes.overlap(self.modes).T * self._steadiness
        else:
            z = self.survey.field.mean(positions) * self.survey.turned(tick)
        return np.asarray(z @ modes.taps.T)

    def response(self, positions: Real, tick: float) -> Complex:
        if np.array_equal(positions, self.positions):
            return np.asarray(self.modes.spectra @ (self.motion.at(tick) * self._steadiness).T)
        return super().response(positions, tick)

    def variance(self, positions: Real, tick: float) -> Real:
        if np.array_equal(positions, self.positions):
            ahead = max(tick - self.motion.tick, 0)
            return np.full(len(positions), self.expected(ahead).uncertainty)
        sounded = self.numerology.centre(self.survey.visits[-1].tick)
        aged = 2 * (1 - self.coherence(float(self.numerology.centre(tick) - sounded))) * self.power
        return np.asarray(self.survey.field.variance(positions) / self.modes.subcarriers + aged)

    def paths(self) -> Paths:
        return self.survey.strongest_paths()

    def expected(self, age: float) -> Self:
        return attrs.evolve(self, age=age)

    @property
    def _steadiness(self) -> float:
        return math.exp(-self.motion.jitter * self.age / 2)


def in_spacings(radians_a_tick: float, numerology: Numerology) -> float:
    """A rate of turning as a frequency."""
    return radians_a_tick / (2 * math.pi) * numerology.fft_size / numerology.symbol_samples


MOST_VISITS = 512
RECENT = 3  # pilots that modes are fitted to after a change; older ones hold paths that have gone


class Dense:
    """Estimates the modes in frequency from a sounding, and adds each new layout to the field.

    Where the antennas stay, it fits the modes anew whenever a pilot shows a path that they lack.
    """

    def __init__(self, numerology: Numerology) -> None:
        self._numerology, self._active = numerology, numerology.active
        self._filter = MotionFilter()
        self._acquired: Survey | None = None

    def acquire(self, pilots: Sequence[Pilot], frequency: float | None = None) -> FieldEstimate:
        """Start afresh. Pilots that are too far apart to tell the user's ``frequency`` need it."""
        self._sounded = self._modes_of(pilots)
        if frequency is not None:
            turn = frequency / in_spacings(1, self._numerology)
            self._filter = MotionFilter(turn, 1 / (1 + pilots[-1].tick - pilots[0].tick))
        elif all(np.array_equal(pilot.positions, pilots[0].positions) for pilot in pilots):
            self._filter = MotionFilter()  # these tell the rates anew, and the old may be aliases
        self._visits: tuple[Pilot, ...] = ()
        self._recent: list[Pilot] = []  # at the latest layout
        self._last = self._acquired.field if self._acquired else None
        estimate = [self.update(pilot) for pilot in pilots][-1]
        self._acquired = estimate.survey
        return estimate

    def update(self, pilot: Pilot) -> FieldEstimate:
        grid, here = self._numerology, pilot.positions
        stayed = [p for p in self._recent[1 - RECENT :] if np.array_equal(p.positions, here)]
        self._recent = [*stayed, pilot]
        surprised = bool(stayed) and self._follow(pilot)
        if not stayed:
            self._modes = modes = self._sounded
            self._filter.restart(*modes.project(pilot.h, pilot.variance), pilot.tick, modes.power)
        motion = self._filter.motion()
        if len(stayed) < 2:
            z, noise = self._sounded.project(pilot.h, pilot.variance)
            self._visits = (*self._visits[-MOST_VISITS:], attrs.evolve(pilot, h=z, variance=noise))
            frequency = in_spacings(motion.turn, grid)
            self._survey = Survey(self._visits, frequency, self._sounded, grid, self._last)
        return FieldEstimate(grid, here, motion, self._modes, self._survey, surprised)

    def _follow(self, pilot: Pilot) -> bool:
        """Take a pilot in place. Returns whether the modes had to change for it."""
        old, tracker = self._modes, self._filter
        tracker.update(*old.project(pilot.h, pilot.variance), pilot.tick)
        residual = pilot.h - tracker.motion().at(pilot.tick) @ old.spectra.T
        if surprised := shows_a_path(residual, pilot.variance, self._numerology):
            self._modes = new = self._modes_of(self._recent)
            tracker.rebase(*new.project(pilot.h, pilot.variance), new.overlap(old), new.power)
        return surprised

    def _modes_of(self, pilots: Sequence[Pilot]) -> Modes:
        h = np.concatenate([pilot.h[:, self._active] for pilot in pilots])
        return estimate_modes(h, float(np.mean([p.variance for p in pilots])), self._numerology)
