"""The estimator for dense channels."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from ofdmfas.estimate.dense.field import Field, strongest_paths
from ofdmfas.estimate.dense.modes import Modes, estimate_modes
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
    """``age`` is how many ticks of phase noise and prediction error it allows for."""

    numerology: Numerology
    positions: Real
    motion: Motion
    survey: Survey
    lost: bool
    age: float = 0.0
    local = True

    @property
    def delay(self) -> Real:  # type: ignore[override]
        return self.survey.modes.delay

    @property
    def power(self) -> float:
        return float(self.survey.modes.power.sum()) / self._subcarriers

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
        return np.asarray(self._z(positions, tick) @ self.survey.modes.taps.T)

    def response(self, positions: Real, tick: float) -> Complex:
        return np.asarray(self.survey.modes.spectra @ self._z(positions, tick).T)

    def _z(self, positions: Real, tick: float) -> Complex:
        if np.array_equal(positions, self.positions):
            return self.motion.at(tick) * self._steadiness
        return self.survey.field.mean(positions) * self.survey.turned(tick)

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


class Dense:
    """Estimates the modes in frequency from a sounding, and adds each new layout to the field."""

    def __init__(self, numerology: Numerology) -> None:
        self._numerology, self._active = numerology, numerology.active
        self._filter = MotionFilter()

    def acquire(self, pilots: Sequence[Pilot]) -> FieldEstimate:
        h = np.concatenate([pilot.h[:, self._active] for pilot in pilots])
        variance = float(np.mean([pilot.variance for pilot in pilots]))
        self._modes = estimate_modes(h, variance, self._numerology)
        if all(np.array_equal(pilot.positions, pilots[0].positions) for pilot in pilots):
            self._filter = MotionFilter()  # these tell the rates anew, and the old may be aliases
        self._visits: tuple[Pilot, ...] = ()
        self._repeats = 0  # of the pilot, at the latest layout
        return [self.update(pilot) for pilot in pilots][-1]

    def update(self, pilot: Pilot) -> FieldEstimate:
        modes, grid = self._modes, self._numerology
        z, noise = modes.project(pilot.h, pilot.variance)
        moved = not (self._visits and np.array_equal(pilot.positions, self._visits[-1].positions))
        if moved:
            self._filter.restart(z, noise, pilot.tick, modes.power)
        else:
            self._filter.update(z, noise, pilot.tick)
        motion, self._repeats = self._filter.motion(), 0 if moved else self._repeats + 1
        if self._repeats < 2:
            visit = attrs.evolve(pilot, h=z, variance=noise)
            self._visits = (*self._visits[-MOST_VISITS:], visit)
            self._survey = Survey(self._visits, in_spacings(motion.turn, grid), modes, grid)
        # Power at delays that the sounding did not show means that the scene has changed.
        usual = np.median([visit.variance for visit in self._visits[:8]])
        lost = noise > 4 * max(usual, pilot.variance) + 0.05 * modes.power.sum() / modes.subcarriers
        return FieldEstimate(grid, pilot.positions, motion, self._survey, bool(lost))
