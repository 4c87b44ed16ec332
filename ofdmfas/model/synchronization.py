"""What the users send for synchronization, and the corrections that they are sent back."""

from typing import Self

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.pilots import chirped
from ofdmfas.numerics.arrays import ArrayLike, Complex, Integers, Mask, Real

RANGING = "call"  # the tag of those symbols
OPENINGS = 3  # that are sent at most, while some user is not heard
SIGNALS = ("opening", "preamble")
BURST, LENGTH = 2, 4  # ticks of a preamble that are sent, and in all
FEWEST_SUBCARRIERS = 16


class Preamble:
    """Two ticks on which all users send the same known values, and two of silence.

    A preamble starts on a tick that K divides, and a round of pilots follows it. The ``opening``
    has another second tick. It is followed by ranging symbols: each user alone, on ``repeats``
    ticks in a row, which give its CFO up to 0.4 subcarrier spacings.

    bursts   (3, N) of unit power: the first tick, the second, and the opening's second
    ranging  (N,) of unit power
    """

    def __init__(
        self, users: int, numerology: Numerology, *, roots: tuple[int, ...] = (-1, -2, -3)
    ) -> None:
        if numerology.active.sum() < FEWEST_SUBCARRIERS:
            raise InputError(f"a preamble needs at least {FEWEST_SUBCARRIERS} active subcarriers")
        self.users, self.numerology = users, numerology
        self.bursts, (self.ranging,) = chirped(list(roots), numerology), chirped([0], numerology)
        # Coded pilots tell offsets apart only within 1 / 2K, so more users must be heard longer.
        self.repeats = max(3, round(users ** (2 / 3) / 3))

    @property
    def opening_ticks(self) -> int:
        return LENGTH + self.users * self.repeats

    def sent(self, signal: str, elapsed: Integers, power: Real) -> Complex:
        """(T, K, N) for one of ``SIGNALS``, so many ticks (T,) after it began; then silence."""
        values = np.zeros((len(elapsed), self.users, len(self.ranging)), complex)
        values[elapsed == 0] = self.bursts[0]
        values[elapsed == 1] = self.bursts[2 if signal == "opening" else 1]
        ranging = np.flatnonzero(self.marks(signal, elapsed)[RANGING])
        values[ranging, (elapsed[ranging] - LENGTH) // self.repeats] = self.ranging
        return np.asarray(values * np.sqrt(power)[:, None])

    def marks(self, signal: str, elapsed: Integers) -> dict[str, Mask]:
        """The tags of those ticks."""
        burst = elapsed < BURST
        ranging = (elapsed >= LENGTH) & (elapsed < self.opening_ticks) & (signal == "opening")
        return {"preamble": burst, RANGING: ranging, "silent": ~(burst | ranging)}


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
