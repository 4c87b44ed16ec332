"""Pilot plans: what each user sends on a pilot tick."""

import itertools
import math
from abc import ABC, abstractmethod

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import ArrayLike, Complex
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_choice, check_whole, non_negative_per_user, one_of

WIDE_BAND = 512  # subcarriers
MOST_SEPARATED = 2**23  # values of a matrix that separates cyclic shifts


class PilotPlan(ABC):
    """On pilot tick t, user k sends code(t)[k] sequences[k, n]. Make one with ``pilot_plan``.

    Any K ticks in a row tell all users apart.

    name       as captures store it
    sequences  (K, N) in FFT order, at each user's full power, with zeros on guards
    period     the ticks in a row that make one measurement
    """

    name: str
    period = 1

    def __init__(self, power: ArrayLike, numerology: Numerology) -> None:
        if np.ndim(power) != 1:
            raise InputError("give the pilots' power as one number for each user")
        self.users, self.numerology = np.size(power), numerology
        check_whole("the number of users", self.users, 1, limits.USERS)
        amplitude = np.sqrt(non_negative_per_user("power", power, self.users))
        self.sequences: Complex = amplitude[:, None] * self._sequences()

    @abstractmethod
    def code(self, ticks: ArrayLike) -> Complex:
        """Each user's factor on these ticks, (T, K)."""

    def _sequences(self) -> Complex:
        """Of unit power: (K, N), or one row for all."""
        return chirped([0], self.numerology, self.users)

    def distort(self, ripple: Complex) -> None:
        """Take the sequences to leave the users with this factor (K, N)."""
        self.sequences = self.sequences * ripple

    def sent(self, ticks: ArrayLike) -> Complex:
        """What the users send if these ticks are pilots, (T, K, N)."""
        return np.asarray(self.code(ticks)[..., None] * self.sequences)


class TDM(PilotPlan):
    """Time-division pilots: user t mod K alone sends."""

    name = "tdm"

    def code(self, ticks: ArrayLike) -> Complex:
        return np.asarray(np.equal.outer(np.mod(ticks, self.users), np.arange(self.users)), complex)


class Coded(PilotPlan):
    """All send at once, each under its row of a DFT matrix: K times the energy of TDM pilots.

    A user that turns within a round leaks into the others. Each has a chirp of its own on top of
    the shared signs, so that the leak looks like noise and not like a path.
    """

    name = "coded"

    def __init__(self, power: ArrayLike, numerology: Numerology) -> None:
        super().__init__(power, numerology)
        self.period = self.users

    def code(self, ticks: ArrayLike) -> Complex:
        turns = np.multiply.outer(np.mod(ticks, self.users), np.arange(self.users)) % self.users
        return np.asarray(np.exp(-2j * np.pi * turns / self.users))

    def _sequences(self) -> Complex:
        return chirped(np.arange(self.users), self.numerology, self.users)


class Shifted(PilotPlan):
    """All send at once, user k with a cyclic shift of k N / K samples: one tick tells them apart.

    That takes a band so wide that each user's delays fit between two shifts.
    """

    name = "shifted"

    def _sequences(self) -> Complex:
        users, grid = self.users, self.numerology
        if not shifts_fit(users, grid):
            raise InputError(
                f"cyclic shifts of {users} users do not fit {grid.subcarriers} subcarriers with a "
                f"prefix of {grid.cp}; use coded pilots"
            )
        turns = np.outer(np.arange(users), grid.indices) % users
        return np.asarray(super()._sequences() * np.exp(-2j * np.pi * turns / users))

    def distort(self, ripple: Complex) -> None:
        """Their peaks are low, and separation by delay averages away what ripple there is."""

    def code(self, ticks: ArrayLike) -> Complex:
        return np.ones((*np.shape(ticks), self.users), complex)


def shift_window(users: int, numerology: Numerology) -> float:
    """The span of delays, in samples, that each user has to itself. A fifth of it is below zero."""
    return min(0.8 * numerology.subcarriers / users, 1.5 * numerology.cp + 16)


def shifts_fit(users: int, numerology: Numerology) -> bool:
    """Whether that holds the prefix, and the least squares over all windows stay small."""
    window = shift_window(users, numerology)
    small = max(2 * window * numerology.subcarriers, (users * window) ** 2) <= MOST_SEPARATED
    return small and window >= 1.25 * numerology.cp + 12


def plan_for(name: str, shifts: bool | None, users: int, numerology: Numerology) -> str:
    """A scenario's plan. Coded pilots become shifted ones where those bring as much energy."""
    if shifts is None:
        wide = numerology.subcarriers >= max(WIDE_BAND, 10 * numerology.cp)
        shifts = name == Coded.name and users > 1 and wide and shifts_fit(users, numerology)
    return Shifted.name if shifts else name


def round_ticks(name: str, users: int) -> int:
    """The pilot ticks that measure every user once."""
    return 1 if name == Shifted.name else users


def chirped(rates: ArrayLike, numerology: Numerology, users: int = 1) -> Complex:
    """Rudin-Shapiro signs under a chirp of each rate, (rates, N), with zeros on guards.

    The signs have low peaks, and unlike a chirp alone they do not turn an offset into a delay.
    """
    rank = numerology.indices + numerology.subcarriers // 2
    signs = 1.0 - 2 * (np.bitwise_count(rank & (rank >> 1)) % 2)
    prime = next(
        number
        for number in itertools.count(max(len(rank), users, 3))
        if all(number % factor for factor in range(2, math.isqrt(number) + 1))
    )
    turns = np.outer(np.asarray(rates, int), rank**2) % prime
    return np.asarray(signs * numerology.active * np.exp(2j * np.pi * turns / prime))


PLANS: dict[str, type[TDM | Coded | Shifted]] = {"coded": Coded, "tdm": TDM, "shifted": Shifted}


def pilot_plan(name: str, power: ArrayLike, numerology: Numerology | None = None) -> PilotPlan:
    """Make the pilots that a ``PilotInserter`` sends.

    On pilot tick t, user k sends ``code(t)[k] * sequences[k, n]``. Any K ticks in a row tell all
    users apart.

    Args:
        name: "coded", "tdm" or "shifted".
        power: Each user's power on a subcarrier, (K,), against unit noise.
        numerology: The OFDM grid.

    Returns:
        The plan, with ``code``, the ``sequences`` (K, N) in FFT order, and the ``period``: the
        ticks that make one measurement.

    Example:
        >>> from ofdmfas.estimate import pilot_plan
        >>> plan = pilot_plan("coded", [10, 10, 10])
        >>> plan.sequences.shape, plan.period
        ((3, 64), 3)
    """
    check_choice("the pilot plan", name, tuple(PLANS))
    return PLANS[name](power, numerology or Numerology())


a_plan = one_of(*PLANS)
