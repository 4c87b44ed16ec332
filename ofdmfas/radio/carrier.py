"""What a link asks of either kind of radio."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Complex, Integers, Mask, Real
from ofdmfas.validation.checks import finite_array

MOVE_SECONDS = 120.0  # that motors may take


class Received(NamedTuple):
    """Ticks (T, M, S), and for each of them:

    skipped   how many more samples the radio has given by then than the ticks hold
    unlocked  whether it is lost
    slipped   whether it shows that those since the last preamble are spoilt too
    """

    samples: Complex
    skipped: Integers
    unlocked: Mask
    slipped: Mask


class Carrier(ABC):
    """Takes the users' ticks to a radio, and gives back the antennas' in the same order."""

    @abstractmethod
    def move(self, r: Real) -> Real:
        """Before the next tick. Returns where the antennas are said to be."""

    @abstractmethod
    def send(self, x: Complex, preambles: Mask) -> None:
        """(T, K, S), of which some may be a preamble's."""

    @abstractmethod
    def take(self, tick: int, stop: int) -> Received:
        """Those ticks, which were sent at least the link's lag ago."""

    def close(self) -> None:  # noqa: B027
        """Before the radio is closed."""


def as_samples(returned: ArrayLike, antennas: int) -> Complex:
    """(M, samples) from what a radio gave."""
    y = finite_array("what the radio returns", returned, complex)
    if y.ndim not in (2, 3) or y.shape[-2] != antennas:
        raise InputError(
            f"the radio must return (ticks, {antennas}, samples) or ({antennas}, samples), got "
            f"{y.shape}"
        )
    return y if y.ndim == 2 else y.swapaxes(0, 1).reshape(antennas, -1)


def arrival(radio: Any, r: Real, idle: Callable[[], object]) -> Real:
    """The positions that the radio reports once it has reached r. ``idle`` passes the time."""
    deadline = time.monotonic() + MOVE_SECONDS
    while (reported := radio.arrived()) is None:
        if time.monotonic() > deadline:
            raise TimeoutError(f"the antennas have not arrived after {MOVE_SECONDS:g} s")
        idle()
    if np.shape(reported) != r.shape:
        raise InputError(
            f"arrived() must return None or the positions {r.shape}, got {reported!r:.80}"
        )
    return finite_array("the positions from arrived()", reported)
