"""What a link asks of either kind of radio, and what it has seen go wrong."""

import math
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from ofdmfas.control.commands import Event
from ofdmfas.errors import InputError, listed
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.synchronization import Preamble
from ofdmfas.numerics.arrays import ArrayLike, Complex, DTypeLike, Integers, Mask, Real
from ofdmfas.validation.checks import finite_array

KINDS = ("underflow", "overflow", "lost burst", "lost lock", "interference")
RAW_VALUES = 2**22  # of the latest samples that are kept
HARMLESS = 1e-4, 2e-3  # the shares that may clip: of the samples sent, and of the values heard
RAIL = 0.99  # of an antenna's largest I or Q value; an ADC that clips piles its values up there
INCOHERENT, USELESS = 0.2, 0.7  # radians rms
FAR_OFF = 0.4  # subcarrier spacings of CFO

MOVE_SECONDS = 120.0  # that motors may take


@attrs.frozen
class RadioEvent(Event):
    def __str__(self) -> str:
        return f"{self.kind} at tick {self.tick:,}: {self.cause}"


@attrs.define(eq=False)
class Health:
    """What a link has seen of its radio. ``gain`` takes our samples to its scale, where 1 is full.

    phase_error  the rms in radians by which a user missed its predicted phase as a burst began
    turnaround   the usual samples between two bursts
    offsets      the CFO that the link itself undoes for each user, in subcarrier spacings
    settle       the guard time in seconds, if the link had to raise it
    elapsed      the device's samples since the first was sent, gaps and all
    """

    gain: float
    numerology: Numerology
    antennas: int
    tick: int = 0
    locked: bool = False
    peak: float = 0.0
    phase_error: float = 0.0
    turnaround: float | None = None
    offsets: Real | float = 0.0
    settle: float = 0.0
    elapsed: int = 0
    events: list[Event] = attrs.Factory(list)
    _sent: int = 0
    _clipped: int = 0
    _metered: int = 0
    _meters: Real = attrs.Factory(lambda self: np.zeros((3, self.antennas)), takes_self=True)
    _raw: deque[Complex] = attrs.Factory(deque)
    _raw_values: int = 0

    def note(self, kind: str, cause: str) -> None:
        self.events.append(RadioEvent(self.tick, kind, cause))

    def levelled(self, x: Complex) -> Complex:
        """Scale and count what goes to the radio."""
        size = abs(x := x * self.gain)
        self.peak = max(self.peak, float(size.max(initial=0)))
        self._sent += int(np.count_nonzero(size))
        self._clipped += int(np.count_nonzero(size > 1))
        return x

    def heard(self, y: Complex, skipped: int = 0) -> None:
        """Keep the latest of what came back, (M, samples), after a gap of ``skipped`` samples."""
        self._raw.append(y)
        self._raw_values += y.size
        self.elapsed += skipped + len(y.T)
        while self._raw_values - self._raw[0].size >= RAW_VALUES:
            self._raw_values -= self._raw.popleft().size

    def meter(self, y: Complex) -> None:
        """Add samples (M, n), as the radio gave them, to each antenna's level and clipping."""
        values, (energy, rail, at_rail) = abs(np.hstack([y.real, y.imag])), self._meters
        top = np.maximum(rail, values.max(1, initial=0))
        at_rail = at_rail * (rail > RAIL * top) + (values > RAIL * top[:, None]).sum(1)
        self._meters = np.array([energy + (values**2).sum(1), top, at_rail])
        self._metered += y.shape[1]

    @property
    def raw(self) -> Complex | None:
        return np.concatenate(self._raw, axis=1) if self._raw_values else None

    def figures(self, data_ticks: int = 0) -> dict[str, Any]:
        """Return its figures for JSON. A phase walks by a radian over the coherence time."""
        counts, grid = Counter(event.kind for event in self.events), self.numerology
        energy, _, at_rail = self._meters / (self._metered or 1)
        found = {
            "locked": self.locked,
            "peak": self.peak,
            "clipped": self._clipped / (self._sent or 1),
            "antenna_dbfs": (10 * np.log10(np.maximum(energy, 1e-30))).tolist(),
            "antenna_clipped": (at_rail / 2 * (at_rail / 2 > HARMLESS[1])).tolist(),
            "data_time_share": data_ticks * grid.symbol_samples / (self.elapsed or 1),
            "counts": {kind: counts[kind] for kind in KINDS},
        }
        if self.turnaround is not None:
            seconds, error = self.turnaround / grid.sample_rate, self.phase_error
            coherence = seconds / error**2 if error else None
            found |= {"turnaround_s": seconds, "phase_error": error, "coherence_s": coherence}
        return found

    def usable(self, *, coherent: bool) -> bool:
        """Whether it is locked, and if phases matter, whether the users keep theirs."""
        return self.locked and not (coherent and self.phase_error > USELESS)

    def warnings(self, *, coherent: bool = True) -> Iterator[str]:
        """Name what is wrong with its levels, its oscillators and its lock."""
        figures, offset = self.figures(), float(np.abs(self.offsets).max())
        if figures["clipped"] > HARMLESS[0]:
            yield (
                f"{figures['clipped']:.2%} of the samples sent pass 1, by up to "
                f"{20 * math.log10(self.peak):.1f} dB, and a DAC clips those; "
                "lower radio.level_dbfs (-15 is safe)"
            )
        if any(clipped := figures["antenna_clipped"]):
            yield (
                f"the ADC saturates at antenna {listed(np.flatnonzero(clipped))}, and clips up to "
                f"{max(clipped):.1%} of the I and Q values; lower the gain (radio.rx_gain_db)"
            )
        if coherent and self.phase_error > INCOHERENT:
            yield (
                f"the users' phases are off by {self.phase_error:.2g} rad as a burst starts, "
                f"{figures['turnaround_s']:.2g} s after the last: their oscillators jump or wander "
                "between bursts; give them a shared reference that stays on, or use the energy "
                "modem"
            )
        if self.settle:
            yield (
                "the radio is slow to settle as a burst starts, so the guard time was raised; "
                f"state radio.settle_s={self.settle:.2g}"
            )
        if offset > FAR_OFF:
            yield (
                f"a user's carrier frequency is off by {offset:.2g} subcarrier spacings "
                f"({offset / self.numerology.spacings_a_ppm:.3g} ppm), which the link undoes"
            )
        if not self.locked:
            yield "the link ended unlocked: no preamble was found any more"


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
