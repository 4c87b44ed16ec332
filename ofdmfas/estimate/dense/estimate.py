"""One user's dense channel: tracked where the antennas stand, and a field elsewhere."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from ofdmfas.estimate.dense.field import Field
from ofdmfas.estimate.dense.modes import Modes
from ofdmfas.estimate.dense.motion import Motion
from ofdmfas.estimate.dense.strongest import strongest_paths
from ofdmfas.estimate.estimator import Pilot
from ofdmfas.estimate.reference_antenna import phase_referenced
from ofdmfas.estimate.user import UserEstimate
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
