"""What a link asks of either kind of radio, and what it has seen go wrong."""

import math
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ofdmfas.control.status import Event
from ofdmfas.errors import InputError
from ofdmfas.model.synchronization import Preamble
from ofdmfas.numerics.arrays import Complex, Integers, Mask, Real
from ofdmfas.validation.checks import finite_array

KINDS = ("underflow", "overflow", "lost burst", "lost lock")
RAW_VALUES = 2**22  # of the latest samples that are kept
HARMLESS = 1e-4  # the share of samples that may clip
INCOHERENT = 0.2  # radians rms

MOVE_SECONDS = 120.0  # that motors may take


@attrs.frozen
class RadioEvent(Event):
    def __str__(self) -> str:
        return f"{self.kind} at tick {self.tick:,}: {self.cause}"


@attrs.define(eq=False)
class Health:
    """``gain`` takes the users' samples to the radio's scale, on which 1 is full.

    phase_error  the rms in radians by which bursts missed their predicted phase
    turnaround   the usual samples between two bursts
    offsets      the CFO that the link itself undoes for each user, in subcarrier spacings
    """

    gain: float
    sample_rate: float
    tick: int = 0
    locked: bool = False
    peak: float = 0.0
    phase_error: float | None = None
    turnaround: float | None = None
    offsets: Real | float = 0.0
    events: list[Event] = attrs.Factory(list)
    _sent: int = 0
    _clipped: int = 0
    _raw: deque[Complex] = attrs.Factory(deque)
    _raw_values: int = 0

    def note(self, kind: str, cause: str) -> None:
        self.events.append(RadioEvent(self.tick, kind, cause))

    def levelled(self, x: Complex) -> Complex:
        """What goes to the radio, counted."""
        x = x if self.gain == 1 else x * self.gain
        size = abs(x)
        self.peak = max(self.peak, float(size.max(initial=0)))
        self._sent += int(np.count_nonzero(size))
        self._clipped += int(np.count_nonzero(size > 1))
        return x

    def heard(self, y: Complex) -> None:
        """Keep the latest of what came back, (M, samples)."""
        self._raw.append(y)
        self._raw_values += y.size
        while self._raw_values - self._raw[0].size >= RAW_VALUES:
            self._raw_values -= self._raw.popleft().size

    @property
    def raw(self) -> Complex | None:
        return np.concatenate(self._raw, axis=1) if self._raw_values else None

    @property
    def clipped(self) -> float:
        """The share of the samples, silence aside, whose magnitude passed 1."""
        return self._clipped / (self._sent or 1)

    def figures(self) -> dict[str, Any]:
        """Ready for JSON. The coherence time is that over which a phase walks by a radian."""
        counts = Counter(event.kind for event in self.events)
        found: dict[str, Any] = {"locked": self.locked, "peak": self.peak, "clipped": self.clipped}
        found["counts"] = {kind: counts[kind] for kind in KINDS}
        if self.phase_error is not None and self.turnaround is not None:
            seconds, error = self.turnaround / self.sample_rate, self.phase_error
            coherence = seconds / error**2 if error else None
            found |= {"turnaround_s": seconds, "phase_error": error, "coherence_s": coherence}
        return found

    def warnings(self, *, coherent: bool = True) -> tuple[str, ...]:
        found = []
        if self.clipped > HARMLESS:
            found.append(
                f"{100 * self.clipped:.2g}% of the samples sent pass 1, by up to "
                f"{20 * math.log10(self.peak):.1f} dB, and a DAC clips those; "
                "lower radio.level_dbfs (-15 is safe)"
            )
        if coherent and (self.phase_error or 0) > INCOHERENT:
            found.append(
                f"the users' phases are off by {self.phase_error:.2g} rad after the host's "
                f"turnaround of {self.figures()['turnaround_s']:.2g} s, so their coherence time is "
                "too short; give them a shared reference, lower radio.lead and radio.burst_ticks, "
                "or use the energy modem"
            )
        if not self.locked:
            found.append("the link ended unlocked: no preamble was found any more")
        return tuple(found)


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


@attrs.define(eq=False, slots=False)
class Carrier(ABC):
    """Takes the users' ticks to a radio, and gives back the antennas' in the same order."""

    _radio: Any
    _health: Health
    _preamble: Preamble
    _power: Real
    _antennas: int
    _dtype: DTypeLike
    _max_delay: int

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
