"""The estimator for dense channels."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from ofdmfas.estimate.dense.field import Field, strongest_paths
from ofdmfas.estimate.dense.modes import Modes, estimate_modes, shows_a_path
from ofdmfas.estimate.dense.motion import Motion, MotionFilter
from ofdmfas.estimate.estimator import Pilot, UserEstimate
from ofdmfas.estimate.motion import phase_referenced
from ofdmfas.model import Numerology, Paths
from ofdmfas.numerics.arrays import Complex, Real


@attrs.frozen(eq=False, slots=False)
class Survey:
    """A sounding sweep's pilots, with z in the place of h. The field is fitted on first use."""

    visits: Sequence[Pilot]
    frequency: float
    modes: Modes
    numerology: Numerology

    @functools.cached_property
    def field(self) -> Field:
        """At time zero, had the user always turned at ``frequency``."""
        visits = phase_referenced(self.visits, self.frequency, self.numerology)
        z = np.concatenate([visit.h / self.turned(visit.tick) for visit in visits])
        weights = np.repeat([1 / visit.variance for visit in visits], len(visits[0].h))
        points, which = np.unique(
            np.concatenate([v.positions for v in visits]), axis=0, return_inverse=True
        )
        averaging = np.equal.outer(np.arange(len(points)), which.ravel()) * weights
        noise = 1 / averaging.sum(1)
        return Field(points, noise[:, None] * averaging @ z, noise)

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
        return float(self.modes.power.sum()) / self._subcarriers

    @property
    def uncertainty(self) -> float:  # type: ignore[override]
        jolted = (1 - self._steadiness**2) * self.power
        return self.motion.variance(self.age) / self._subcarriers + jolted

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
        return np.asarray(self.survey.field.variance(positions) / self._subcarriers + aged)

    def paths(self) -> Paths:
        survey = self.survey
        points = np.concatenate([visit.positions for visit in survey.visits])
        paths = strongest_paths(survey.field, survey.modes, points, self.numerology)
        return attrs.evolve(paths, doppler=survey.frequency)

    def expected(self, age: float) -> Self:
        return attrs.evolve(self, age=age)

    @property
    def _subcarriers(self) -> int:
        return self.survey.modes.subcarriers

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
        return [self.update(pilot) for pilot in pilots][-1]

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
            self._survey = Survey(self._visits, in_spacings(motion.turn, grid), self._sounded, grid)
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
