"""One user's channel known as plane waves."""

import functools
import math
from typing import Self

import attrs
import numpy as np

from ofdmfas.estimate.user import UserEstimate
from ofdmfas.model import Numerology, Paths
from ofdmfas.model.paths import steering
from ofdmfas.numerics.arrays import Complex, Real


@attrs.frozen(eq=False, slots=False)
class WaveEstimate(UserEstimate):
    """Paths are on the first axis of each array.

    ``departure`` (L, M) adds to each antenna's gain at ``positions``, if it has any columns.
    ``phase_drift`` is the variance that the common phase gains with each tick.
    """

    numerology: Numerology
    gain: Complex
    delay: Real
    direction: Real
    doppler: Real
    departure: Complex = attrs.field(factory=lambda: np.zeros((0, 0), complex))
    positions: Real = attrs.field(factory=lambda: np.zeros((0, 2)))
    uncertainty: float = 0.0
    phase_drift: float = 0.0
    lost: bool = False
    local = False

    @functools.cached_property
    def strength(self) -> Real:
        """Each path's mean power at an antenna."""
        spread = (abs(self.departure) ** 2).mean(1) if self.departure.size else 0
        return np.asarray(abs(self.gain) ** 2 + spread + 1e-300)

    @property
    def power(self) -> float:
        return float(self.strength.sum())

    @property
    def frequency(self) -> float:
        return float(self.strength / self.power @ self.doppler)

    @property
    def spread(self) -> float:
        return math.sqrt(self.strength / self.power @ (self.doppler - self.frequency) ** 2)

    def gains(self, positions: Real, tick: float) -> Complex:
        field = self.gain * steering(positions, self.direction)
        if self.departure.size and np.array_equal(self.positions, positions):
            field += self.departure.T
        return np.asarray(field * np.exp(2j * np.pi * self.doppler * self.numerology.centre(tick)))

    def paths(self) -> Paths:
        names = ("gain", "delay", "direction", "doppler")
        return Paths(**{name: getattr(self, name)[None] for name in names})

    def expected(self, age: float) -> Self:
        """A fit takes in some noise, so each path is shrunk by its share of that (James-Stein).

        Phase noise shrinks the mean further.
        """
        if not (self.uncertainty or self.phase_drift):
            return self
        strength, coherence = self.strength, np.exp(-self.phase_drift * age / 2)
        shrink = coherence * strength / (strength + self.uncertainty / len(strength))
        return attrs.evolve(
            self,
            gain=self.gain * shrink,
            departure=self.departure * shrink[: len(self.departure), None],
            uncertainty=self.uncertainty + (1 - coherence**2) * self.power,
        )

    def coherence(self, time: float) -> float:
        return float(abs(self.strength / self.power @ np.exp(2j * np.pi * self.doppler * time)))
