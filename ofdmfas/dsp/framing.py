"""Cutting raw samples into ticks, from the preambles in them."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from ofdmfas.dsp.detection import Detector, Found, middle
from ofdmfas.errors import InputError, ResultWarning, notify
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.synchronization import LENGTH, Preamble
from ofdmfas.numerics.arrays import Complex, DTypeLike, Integers, Mask
from ofdmfas.validation import limits

LOOK_AHEAD = LENGTH + 5  # ticks of lag that a search needs, beyond the delay that it allows for


def lag_for(max_delay: int, numerology: Numerology) -> int:
    """The ticks by which framed samples run behind, if they may come so many samples late."""
    return math.ceil(max_delay / numerology.symbol_samples) + LOOK_AHEAD


def bulk_delay(numerology: Numerology) -> int:
    """To declare on framed samples, so that a channel's delays come out a little above zero."""
    return round(middle(numerology) / 2 * numerology.oversampling)


class Framer:
    """Holds raw samples, in which tick t starts at t S + ``offset``."""

    _more: Callable[[], Complex] | None = None

    def __init__(self, preamble: Preamble, antennas: int, dtype: DTypeLike, history: int) -> None:
        self._preamble, self._detector = preamble, Detector(preamble, antennas)
        self._size = preamble.numerology.symbol_samples
        self._history = history + 3 * self._size
        limits.check_elements(antennas=antennas, samples=2 * self._history)
        self._raw: Complex = np.zeros((antennas, self._history), dtype)
        self._first = -self._history  # the number of the first sample held
        # A preamble wanders as antennas move and users are advanced. Lesser slips are left to that.
        grid = preamble.numerology
        self._tolerance = max(round(0.75 * middle(grid) * grid.oversampling), 2)
        self.offset, self.locked = 0, False

    @property
    def _end(self) -> int:
        return self._first + int(self._raw.shape[1])

    def feed(self, raw: Complex) -> None:
        """Append (M, samples)."""
        self._raw = np.concatenate([self._raw, raw], axis=1, dtype=self._raw.dtype)

    def _need(self, end: int) -> None:
        while self._end < end:
            short = len(self._raw), end - self._end
            self.feed(self._more() if self._more else np.zeros(short, complex))

    def cut(self, tick: int, stop: int) -> tuple[Complex, Integers]:
        """Those ticks (T, M, S), and each one's offset. Samples long before them are let go."""
        self._need(end := stop * self._size + self.offset)
        start = tick * self._size + self.offset - self._first
        ticks = self._raw[:, start : end - self._first].reshape(len(self._raw), -1, self._size)
        spent = max(min(end, stop * self._size) - self._history - self._first, 0)
        self._raw, self._first = self._raw[:, spent:], self._first + spent
        return ticks.swapaxes(0, 1), np.full(stop - tick, self.offset)

    def scan(self, detector: Detector) -> int | None:
        """Where the samples held have that one's preamble. Those that do not are let go."""
        stop = self._raw.shape[1] - detector.reach
        if found := detector.find(self._raw, 0, stop):
            return found.start + self._first
        spent = max(stop - self._size, 0)
        self._raw, self._first = self._raw[:, spent:], self._first + spent
        return None

    def _slip(self, start: int, tick: int) -> int:
        """The samples by which a preamble that starts there is late for that tick; 0 if few."""
        late = start - tick * self._size - self.offset
        return late if abs(late) > self._tolerance else 0

    def _find(self, first: int, stop: int, detector: Detector | None = None) -> Found | None:
        self._need(stop + self._detector.reach)
        found = (detector or self._detector).find(
            self._raw, max(first - self._first, 0), stop - self._first
        )
        return found and found._replace(start=found.start + self._first)


class GuidedFramer(Framer):
    """For a receiver that knows on which ticks preambles were sent, but not how late they come.

    ``history`` is the longest delay, and the most samples that may get lost between preambles.
    ``more`` is called for further samples where those fed are too few; by default they are zeros.
    It fails once it has missed the first ``attempts`` preambles.
    """

    def __init__(
        self,
        preamble: Preamble,
        antennas: int,
        dtype: DTypeLike,
        history: int,
        more: Callable[[], Complex] | None = None,
        attempts: int = 1,
    ) -> None:
        super().__init__(preamble, antennas, dtype, history)
        self._more, self._keen = more, Detector(preamble, antennas, history + 2 * self._size)
        self._longest, self._sending, self._attempts = history, False, attempts
        self._expected: deque[int] = deque()
        self._locked_at = math.inf

    def expect(self, tick: int, marks: Mask) -> None:
        """Hear of the ticks from ``tick`` on that were sent as a preamble's bursts."""
        begins = marks & ~np.r_[self._sending, marks[:-1]]
        self._expected += (tick + np.flatnonzero(begins)).tolist()
        self._sending = bool(marks[-1])

    def due(self, stop: int) -> list[int]:
        """The preambles before that tick, each only once."""
        return [self._expected.popleft() for tick in list(self._expected) if tick < stop]

    def take(self, tick: int, stop: int) -> tuple[Complex, Integers, dict[str, Mask]]:
        """Those ticks (T, M, S), the offset of each, and their tags."""
        pieces, ticks = [], np.arange(tick, stop)
        for due in self.due(stop):
            pieces.append(self.cut(tick, tick := due))
            self._follow(tick) if self.locked else self._attempt(tick)
        samples, offsets = zip(*pieces, self.cut(tick, stop), strict=True)
        tags = {"searching": ticks < self._locked_at}
        return np.concatenate(samples), np.concatenate(offsets), tags

    def lock(self, tick: int) -> bool:
        """On the preamble of that tick, if it comes within the longest delay."""
        # A tick at a time, since a radio gives later samples only for more of ours.
        sent, size = tick * self._size, self._size
        for first in range(sent - size, sent + self._longest + size, size):
            try:
                found = self._find(first, first + size, self._keen)
            except TimeoutError as error:
                heard = f"no preamble was found in the {self._end:,} samples that came, and then"
                raise TimeoutError(f"{heard} {error}" if self._end > 0 else error) from None
            if found:
                self.offset, self.locked, self._locked_at = found.start - sent, True, tick
                break
        return self.locked

    def holds(self, tick: int) -> bool:
        """Whether the preamble of that tick is where it is due."""
        found = self._near(tick)
        return found is not None and not self._slip(found.start, tick)

    def _near(self, tick: int) -> Found | None:
        due, hop = tick * self._size + self.offset, self._detector.hop
        return self._find(due - 2 * hop, due + 2 * hop, self._keen)

    def _attempt(self, tick: int) -> None:
        self._attempts -= 1
        if not (self.lock(tick) or self._attempts):
            raise InputError(
                f"no signal: no preamble was found within {self._longest:,} samples of where it "
                "was sent; check the connections and the power, or allow a longer delay"
            )

    def _follow(self, tick: int) -> None:
        if not (found := self._near(tick)):
            latest = min(tick * self._size + self._longest, self._end - self._detector.reach)
            found = self._find(tick * self._size + self.offset - self._longest, latest)
        if not found:
            notify(f"the preamble of tick {tick:,} was not found", ResultWarning)
        elif slip := self._slip(found.start, tick):
            self.offset += slip
            notify(f"the stream slipped by {slip:,} samples before tick {tick:,}", ResultWarning)


class BlindFramer(Framer):
    """For a receiver that joins at any time. It puts each preamble on a tick that K divides."""

    def __init__(self, preamble: Preamble, antennas: int, dtype: DTypeLike) -> None:
        history = (preamble.users + 1) * preamble.numerology.symbol_samples
        super().__init__(preamble, antennas, dtype, history)
        self._scanned = -self._size
        self._coming: deque[tuple[int, Found]] = deque()
        self._frame: tuple[int, bool] = (0, False)  # its tick, and whether it is the opening

    def take(self, tick: int, stop: int) -> tuple[Complex, Integers, dict[str, Mask]]:
        """Those ticks (T, M, S), the offset of each, and their tags."""
        samples, offsets, marks = zip(*map(self._next, range(tick, stop)), strict=True)
        tags = {name: np.array([each[name] for each in marks]) for name in marks[0]}
        return np.concatenate(samples), np.concatenate(offsets), tags

    def _next(self, tick: int) -> tuple[Complex, Integers, dict[str, bool]]:
        stop = (tick + 2) * self._size
        if self._scanned < stop:
            found, self._scanned = self._find(self._scanned, stop), stop
            if found:
                self._coming.append((self._place(found.start, tick), found))
                self._scanned = found.start + (LENGTH - 1) * self._size
        while self._coming and self._coming[0][0] <= tick:
            found = self._coming.popleft()[1]
            if not self.locked or self._slip(found.start, tick):
                self.offset, self.locked = found.start - tick * self._size, True
            self._frame = tick, found.opening
        return *self.cut(tick, tick + 1), self._marks(tick)

    def _place(self, start: int, now: int) -> int:
        """The tick for a preamble: where the present grid has it, or the first that can be."""
        users = self._preamble.users
        kept = round((start - self.offset) / self._size / users) * users
        if self.locked and not self._slip(start, kept):
            return kept
        return users * math.ceil(max(start // self._size, now) / users)

    def _marks(self, tick: int) -> dict[str, bool]:
        preamble, (began, opening) = self._preamble, self._frame
        elapsed, length = tick - began, preamble.opening_ticks if opening else LENGTH
        inside = self.locked and elapsed < length
        marks = preamble.marks("opening" if opening else "preamble", np.array([elapsed]))
        pilot = self.locked and not opening and 0 <= elapsed - LENGTH < preamble.users
        data = self.locked and not (inside or pilot)
        rest = {"pilot": pilot, "data": data, "searching": not self.locked}
        return {name: inside and bool(mark[0]) for name, mark in marks.items()} | rest
