"""The correction of each user's carrier, sample clock and timing."""

from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.errors import InputError
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Real


@attrs.frozen(eq=False)
class ClockCorrection:
    """``values`` (K, 3) from ``tick`` on: each user's carrier, clock and advance at that tick."""

    values: Real
    tick: int
    numerology: Numerology

    def __attrs_post_init__(self) -> None:
        if self.values.shape[1:] != (3,):
            raise InputError(
                f"clock_correction must have shape (users, 3), got {self.values.shape}"
            )

    @classmethod
    def none(cls, users: int, numerology: Numerology) -> Self:
        return cls(np.zeros((users, 3)), 0, numerology)

    @property
    def carrier(self) -> Real:
        """What each user adds to its frequency, in subcarrier spacings."""
        return self.values[:, 0]

    @property
    def clock_ppm(self) -> Real:
        """By how much each user speeds its sample clock up."""
        return self.values[:, 1]

    def advance(self, ticks: ArrayLike) -> Real:
        """By how many samples of 1 / bandwidth each user sends early by then, (..., K)."""
        samples = (np.asarray(ticks) - self.tick) * self.numerology.tick_length
        return np.asarray(self.values[:, 2] + 1e-6 * np.multiply.outer(samples, self.clock_ppm))

    def at(self, tick: int) -> Self:
        """The same correction, stated from a later tick on."""
        values = np.column_stack([self.carrier, self.clock_ppm, self.advance(tick)])
        return attrs.evolve(self, values=values, tick=tick)
