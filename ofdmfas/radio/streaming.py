"""Frames through a streaming radio, found again after any gap."""

import math
from collections import deque

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.dsp.detection import Detector
from ofdmfas.dsp.framing import GuidedFramer, lag_for
from ofdmfas.dsp.ofdm import modulation
from ofdmfas.errors import InputError
from ofdmfas.io.radio import Radio
from ofdmfas.model.synchronization import LENGTH, ClockCorrection, Preamble
from ofdmfas.numerics.arrays import Complex, Integers, Mask, Real
from ofdmfas.radio.carrier import Carrier, Health, Received, arrival
from ofdmfas.radio.stream import Feeder, Stream

MARKERS = 3  # that take turns, so that one which comes very late is not taken for the next
FRUITLESS, PATIENCE = 64, 5.0  # waits that show no backlog, or seconds of them, to give up after
OUTRUN = 5  # long underflows in quick succession, after which no data can be hoped for
MEND = "if it runs on a clock, set radio.paced, and lower its rate or raise radio.max_delay"
SLOW = 120e3  # samples a second, below which a far side that keeps us idle is taken to be paced


class Streaming(Carrier):
    """Each preamble must come where it is due. If not, a marker is sent, and searched for.

    The marker comes after any backlog and cannot be mistaken for a preamble on its way. All that
    was sent before it is given up.

    paced  whether the far side runs on its own clock; None goes by how it keeps us waiting
    """

    def __init__(
        self,
        radio: Radio,
        health: Health,
        preamble: Preamble,
        *,
        power: Real,
        antennas: int,
        dtype: DTypeLike,
        max_delay: int,
        paced: bool | None,
    ) -> None:
        self._radio, self._health, self._preamble, self._power = radio, health, preamble, power
        self._grid = grid = preamble.numerology
        self._size, self._lead, self._dtype = grid.symbol_samples, lag_for(max_delay, grid), dtype
        self._antennas, self._max_delay, self._paced = antennas, max_delay, paced
        self.stream = Stream(
            radio, health, users=preamble.users, antennas=antennas, numerology=grid, dtype=dtype
        )
        self._framer = GuidedFramer(preamble, antennas, dtype, max_delay, self._more)
        self._feeder = Feeder(self._feed)
        self._skips: deque[tuple[int, int]] = deque([(0, 0)])  # from which tick, how many in all
        self._ticks = self._lost_until = self._markers = 0
        self._faults = 0  # of those that the radio lists, so many have been seen
        self.end, self._latest = 2**62, 0  # the ticks that will be scored; the last of a preamble
        self._r: Real | None = None
        self._starved: deque[int] = deque(maxlen=OUTRUN)

    def move(self, r: Real) -> Real:
        with self._feeder.paused():
            self._r = r
            self.stream.move(r)
            if not hasattr(self._radio, "arrived"):
                return r
            while self.stream.moving:
                self._feed()
            return arrival(self._radio, r, self._feed)

    def send(self, x: Complex, preambles: Mask) -> None:
        """Past the stream's ``end`` goes a preamble instead, which vouches for the last data."""
        ticks = self._ticks + np.arange(len(x))
        self._latest = int(ticks[preambles & (ticks < self.end)].max(initial=self._latest))
        if (beyond := ticks >= self._closing).any():
            x, preambles = x.copy(), preambles & ~beyond
            x[beyond] = self._waveform(self._preamble, ticks[beyond] - self._closing)
        with self._feeder.paused():
            self._framer.expect(self._ticks, preambles)
            self._ticks += len(x)
            self._framer.feed(self.stream.send(x))

    def correct(self, correction: ClockCorrection) -> None:
        with self._feeder.paused():
            self.stream.steering.correction = correction

    def retune(self, cfo: Real) -> None:
        """It was decided on ticks from before the silences that are yet to be taken."""
        with self._feeder.paused():
            recent = self._skips[-1][1] - self._skips[0][1]
            self.stream.steering.retune(cfo, recent // self._size)

    def take(self, tick: int, stop: int) -> Received:
        with self._feeder.paused():
            ticks, pieces = np.arange(tick, stop), []
            unlocked, slipped = np.zeros((2, len(ticks)), bool)
            for due in [*self._framer.due(stop), stop]:
                pieces.append(self._cut(tick, tick := due))
                if self._lost_until <= due and (due < stop or due == self.end):
                    first = min(due, stop - 1) - ticks[0]
                    slipped[first] |= not self._holds(due if due < stop else self._closing)
                    unlocked[first:] |= slipped[first]
            samples, skipped, lost = map(np.concatenate, zip(*pieces, strict=True))
            self._pace()
            return Received(samples, skipped, lost | unlocked, slipped)

    def close(self) -> None:
        self._feeder.close()

    @property
    def _closing(self) -> int:
        """The tick of the last preamble, which must not cut another short."""
        return max(self.end, self._latest + LENGTH)

    def _cut(self, tick: int, stop: int) -> tuple[Complex, Integers, Mask]:
        ticks, first = np.arange(tick, stop), min(max(tick, self._lost_until), stop)
        samples = np.zeros((len(ticks), self._antennas, self._size), self._dtype)
        if first < stop:
            samples[first - tick :] = self._framer.cut(first, stop)[0]
        skipped = np.full(len(ticks), self._skips[0][1] + self._framer.offset)
        while len(self._skips) > 1 and self._skips[1][0] < stop:
            self._skips.popleft()
            skipped[ticks >= self._skips[0][0]] = self._skips[0][1] + self._framer.offset
        return samples, skipped, ticks < self._lost_until

    def _holds(self, tick: int) -> bool:
        """Whether the preamble of that tick is in its place. If not, the lock is sought again."""
        framer, health, first = self._framer, self._health, not self._framer.locked
        health.tick, faults = tick, getattr(self._radio, "faults", ())
        reported, self._faults = faults[self._faults :], len(faults)
        if (framer.holds(tick) if framer.locked else framer.lock(tick)) and (first or not reported):
            health.locked = True
            return True
        slip = self._relock()
        if first and slip is None:
            raise InputError(
                f"no signal: no preamble was found in the {self.stream.kept:,} samples that came; "
                "check the connections and the power"
            )
        if not first:
            for kind, cause in reported or _fault_of(slip, self._grid.oversampling):
                health.note(kind, cause)
            if health.locked:
                health.note("lost lock", "the data since the last preamble was dropped")
        health.locked = slip is not None
        self._starved += [tick] * ((slip or 0) > 4 * self._max_delay)
        if len(self._starved) == OUTRUN and tick - self._starved[0] < 3 * OUTRUN * self._lead:
            raise TimeoutError(
                f"one long underflow follows another, so the radio outruns us; {MEND}"
            )
        return False

    def _relock(self) -> int | None:
        """By how many samples the stream has slipped, or None if the marker was not heard."""
        stream, framer, size = self.stream, self._framer, self._size
        root, self._markers = -4 - 2 * (self._markers % MARKERS), self._markers + 1
        marker = Preamble(self._preamble.users, self._grid, roots=(root, root - 1))
        detector, before = Detector(marker, self._antennas), stream.filler
        due = self._ticks * size + framer.offset + stream.uncut
        stream.forget_silences()
        if self._r is not None:  # for a far side that was restarted
            stream.move(self._r)
        framer.feed(stream.send(self._waveform(marker, np.arange(LENGTH)), filler=True))
        framer.feed(stream.idle(self._lead + stream.steering.skew))
        fruitless, most, deadline = 0, -math.inf, stream.waited[0] + PATIENCE
        while (start := framer.scan(detector)) is None:
            surplus = stream.kept - stream.filler * size
            fruitless, most = 0 if surplus > most + size else fruitless + 1, max(most, surplus)
            if fruitless > FRUITLESS or stream.waited[0] > deadline:
                break
            framer.feed(answer := stream.idle(1))  # a far side in lockstep needs something to give
            if not answer.size and (y := stream.wait()) is not None:
                framer.feed(y)
        found = due if start is None else start
        framer.offset = found + (stream.filler - before - self._ticks) * size
        framer.locked, self._lost_until = framer.locked or start is not None, self._ticks
        return None if start is None else start - due

    def _more(self) -> Complex:
        """Users that their crystals have moved apart take that much longer to come back."""
        lacking = self.stream.steering.skew - self.stream.uncut // self._size
        if lacking > 0:
            return self._idle(lacking)
        if (y := self.stream.wait()) is None:
            raise TimeoutError(
                f"the radio holds back more than max_delay, {self._max_delay:,} samples, allows"
            )
        return y

    def _idle(self, ticks: int) -> Complex:
        self._skips.append((self._ticks, self._skips[-1][1] + ticks * self._size))
        return self.stream.idle(ticks, self._ticks * self._size + self._framer.offset)

    def _feed(self) -> None:
        """Make up the lead with silence, and wait for some of it to be taken."""
        stream, framer = self.stream, self._framer
        away = self._ticks + (framer.offset + stream.uncut - stream.kept) // self._size
        framer.feed(self._idle(max(self._lead + stream.steering.skew - away, 1)))
        while (
            self._ticks + (framer.offset + stream.uncut - stream.kept) // self._size
            >= self._lead + stream.steering.skew
            and (y := stream.wait()) is not None
        ):
            framer.feed(y)

    def _pace(self) -> None:
        seconds, samples, busy = self.stream.waited
        if self._paced is False or not (samples and self._health.locked):
            return
        starved = any(event.kind == "underflow" for event in self._health.events)
        if self._paced or (busy < seconds / 2 and (starved or samples < SLOW * seconds)):
            self._feeder.begin(0.25 * self._max_delay * seconds / samples)

    def _waveform(self, preamble: Preamble, elapsed: Integers) -> Complex:
        sent = preamble.sent("preamble", elapsed, self._power).astype(self._dtype)
        return modulation(self._grid, self._dtype)(sent)


def _fault_of(slip: int | None, least: int) -> list[tuple[str, str]]:
    if slip is None or abs(slip) <= least:
        return []
    if slip < 0:
        return [("overflow", f"about {-slip:,} samples were lost")]
    return [("underflow", f"the radio gave about {slip:,} samples more than it got; {MEND}")]
