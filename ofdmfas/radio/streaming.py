"""Frames through a streaming radio, among silences of our own, found again after any gap."""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import attrs
import numpy as np

from ofdmfas.dsp.delay_filter import Resampler
from ofdmfas.dsp.detection import Detector
from ofdmfas.dsp.framing import GuidedFramer, lag_for
from ofdmfas.dsp.ofdm import modulation
from ofdmfas.errors import InputError
from ofdmfas.io.radio import Radio
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.synchronization import LENGTH, ClockCorrection, Preamble
from ofdmfas.numerics.arrays import Complex, DTypeLike, Integers, Mask, Real
from ofdmfas.radio.carrier import Carrier, Health, Received, arrival, as_samples
from ofdmfas.theory.leakage import USER_TAPS

MARKERS = 3  # that take turns, so that one which comes very late is not taken for the next
FRUITLESS, PATIENCE = 64, 5.0  # waits that show no backlog, or seconds of them, to give up after
OUTRUN = 5  # long underflows in quick succession, after which no data can be hoped for
MEND = "if it runs on a clock, set radio.paced, and lower its rate or raise radio.max_delay"
SLOW = 120e3  # samples a second, below which a far side that keeps us idle is taken to be paced

HISTORY = 4  # ticks kept beyond those that the latest user still needs

GLANCE = 0.002  # seconds between looks
SWITCH = 1e-4  # seconds for which the search may keep Python's lock, after each of our NumPy calls


@attrs.define(eq=False, slots=False, kw_only=True)
class Streaming(Carrier):
    """Each preamble must come where it is due. If not, a marker is sent, and searched for.

    The marker comes after any backlog and cannot be mistaken for a preamble on its way. All that
    was sent before it is given up.

    paced  whether the far side runs on its own clock; None goes by how it keeps us waiting
    """

    _paced: bool | None

    def __attrs_post_init__(self) -> None:
        preamble, antennas, dtype = self._preamble, self._antennas, self._dtype
        self._grid = grid = preamble.numerology
        self._size, self._lead = grid.symbol_samples, lag_for(self._max_delay, grid)
        steering = Steering(preamble.users, grid, dtype)
        self.stream = Stream(self._radio, self._health, steering, antennas)
        self._framer = GuidedFramer(preamble, antennas, dtype, self._max_delay, self._more)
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
            while self.stream.moves:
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
            self.stream.steering.retune(cfo, (self._skips[-1][1] - self._skips[0][1]) // self._size)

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
            self._health.meter(samples[~lost].swapaxes(0, 1).reshape(self._antennas, -1))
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
        stream.cuts.clear()
        if self._r is not None:  # for a far side that was restarted
            stream.move(self._r)
        framer.feed(stream.send(self._waveform(marker, np.arange(LENGTH)), filler=True))
        framer.feed(stream.idle(self._lead + stream.steering.skew))
        fruitless, most, deadline = 0, -math.inf, stream.waited[0] + PATIENCE
        while (start := framer.scan(detector)) is None:
            surplus = stream.kept - stream.filler * size
            fruitless, most = (0, surplus) if surplus > most + size else (fruitless + 1, most)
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

        def lacking() -> int:
            away = self._ticks + (framer.offset + stream.uncut - stream.kept) // self._size
            return self._lead + stream.steering.skew - away

        framer.feed(self._idle(max(lacking(), 1)))
        while lacking() <= 0 and (y := stream.wait()) is not None:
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


class Steering:
    """Resamples and turns each user's ticks. It holds back what a user sent early would lack.

    Corrections run on through silences, which the controller does not count as ticks. That goes
    for the CFO correction upstream too, which stands still during those.
    """

    def __init__(self, users: int, numerology: Numerology, dtype: DTypeLike) -> None:
        self._grid, self._resampler = numerology, Resampler(numerology, USER_TAPS)
        self.correction = ClockCorrection.none(users, numerology)
        self._cfo: Real = np.zeros(users)
        self._size = numerology.symbol_samples
        self.silence = np.zeros((1, users, self._size), dtype)  # a tick of it
        self._held: Complex = np.zeros((users, 0), dtype)
        self._lines: Real = np.zeros((0, users, 4))  # of the held ticks, as a Resampler takes them
        self._first = self._ticks = self.sent = 0  # the first held; those given; those put out
        self._phase, self._drift = np.zeros((2, users))

    @property
    def skew(self) -> int:
        """The whole ticks by which the users have been moved apart."""
        late = self._lines[-1:, :, 0]
        return int((late.max(initial=0) - late.min(initial=0)) // self._size)

    def retune(self, cfo: Real, unforeseen: int) -> None:
        """Hear of a new CFO correction, made without knowing of so many ticks of silence."""
        time = unforeseen * self._size / self._grid.fft_size
        self._phase, self._cfo = self._phase + 2 * np.pi * (cfo - self._cfo) * time, cfo

    def __call__(self, x: Complex, *, silence: bool = False) -> Complex:
        """Take (T, K, S), and return the ticks that are complete by now."""
        grid, size, count = self._grid, self._size, np.arange(len(x) + 1)[:, None]
        slope = -1e-6 * self.correction.clock_ppm
        step = 2 * np.pi * (self.correction.carrier + silence * self._cfo) / grid.fft_size
        late = self._drift - grid.oversampling * self.correction.advance(self._ticks)
        late, phase = late + slope * size * count, self._phase + step * size * count
        lines = np.stack(np.broadcast_arrays(late, slope, phase, step), -1)[:-1]
        self._phase = phase[-1] % (2 * np.pi)
        self._drift = self._drift + silence * (late[-1] - late[0])
        self._ticks += 0 if silence else len(x)
        self._lines = np.concatenate([self._lines, lines])
        self._held = np.concatenate([self._held, *x], axis=1)
        return self._ready()

    def _ready(self) -> Complex:
        size, late, end = self._size, self._lines[-1, :, 0], self._first + len(self._lines)
        stop = max(min(end + math.floor((late.min() - USER_TAPS) / size), end), self.sent)
        ticks, users = np.arange(self.sent, stop)[:, None], np.arange(len(late))
        # Each output tick goes by the correction of the tick that it mostly holds.
        rows = ticks - np.rint(late / size).astype(int) - self._first
        rows = rows.clip(0, len(self._lines) - 1)
        lines, since = self._lines[rows, users], (ticks - self._first - rows) * size
        lines[..., 0] += lines[..., 1] * since - (self.sent - self._first) * size
        lines[..., 2] += lines[..., 3] * since
        y, self.sent = self._resampler.read(self._held, lines), stop
        spent = max(stop - math.ceil(max(late.max(), 0) / size) - HISTORY - self._first, 0)
        self._first += spent
        self._held, self._lines = self._held[:, spent * size :], self._lines[spent:]
        return y


class Stream:
    """What comes back of a silence is cut out again, so that the ticks after it keep their place.

    moves     that are still to be told to the radio
    kept      the samples that have been handed on
    filler    the ticks sent that were not the users'
    waited    the seconds spent in waits, the samples that those gave, and our CPU time in them
    """

    def __init__(self, radio: Radio, health: Health, steering: Steering, antennas: int) -> None:
        self._radio, self._health, self.steering, self._antennas = radio, health, steering, antennas
        self._silence = steering.silence
        self.moves: deque[tuple[int, Real]] = deque()
        self.cuts: deque[tuple[int, int]] = deque()  # where among the kept samples, and how many
        self.kept = self.filler = self._given = 0
        self.waited = np.zeros(3)

    @property
    def uncut(self) -> int:
        """The samples of silence that are yet to come back."""
        return sum(count for _, count in self.cuts)

    def move(self, r: Real) -> None:
        self.moves.append((self._given, r))

    def send(self, x: Complex, *, filler: bool = False) -> Complex:
        """Send (T, K, S). Like the next two, it returns what has come, (M, samples)."""
        tick, heard = self.steering.sent, [np.zeros((self._antennas, 0), complex)]
        self._given, self.filler = self._given + len(x), self.filler + filler * len(x)
        ready = self._health.levelled(self.steering(x, silence=filler))
        while len(ready):
            while self.moves and self.moves[0][0] <= tick:
                self._radio.move(self.moves.popleft()[1])
            count = self.moves[0][0] - tick if self.moves else len(ready)
            heard.append(self._exchange(ready[:count], tick))
            tick, ready = tick + count, ready[count:]
        return np.concatenate(heard, axis=1)

    def idle(self, ticks: int, place: int | None = None) -> Complex:
        """Send silence, and cut it out where it comes back: after ``place`` kept samples."""
        if place is not None:
            self.cuts.append((place, ticks * self._silence.shape[2]))
        return self.send(self._silence.repeat(ticks, axis=0), filler=True)

    def wait(self) -> Complex | None:
        """None if the radio gave nothing at all."""
        before = self.kept - self.uncut
        began = np.array([time.monotonic(), before, time.process_time()])
        y = self._exchange(self._silence[:0], self.steering.sent)
        if before > 0:  # the first wait is for the far side to start
            self.waited += [time.monotonic(), self.kept - self.uncut, time.process_time()] - began
        return y if self.kept - self.uncut > before else None

    def _exchange(self, x: Complex, tick: int) -> Complex:
        y = as_samples(self._radio.exchange(x, tick), self._antennas)
        self._health.heard(y)
        while self.cuts and (start := max(self.cuts[0][0] - self.kept, 0)) < y.shape[1]:
            place, count = self.cuts.popleft()
            if (left := start + count - y.shape[1]) > 0:
                self.cuts.appendleft((place, left))
            y = np.delete(y, np.s_[start : start + count], axis=1)
        self.kept += y.shape[1]
        return y


class Feeder:
    """Once begun, it calls ``feed`` again and again whenever we have been away for too long."""

    def __init__(self, feed: Callable[[], object]) -> None:
        self._feed, self._lock, self._stop = feed, threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="ofdmfas feeder", daemon=True)
        self._left, self._patience = time.monotonic(), 0.0
        self._failure: Exception | None = None
        self._wanted = False

    def begin(self, patience: float) -> None:
        """``patience`` is in seconds."""
        self._patience = patience
        if self._thread.ident is None:
            self._usual_switch = sys.getswitchinterval()
            sys.setswitchinterval(SWITCH)
            self._thread.start()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For our own use of the radio. A failure of the feeding is raised here."""
        self._wanted = True
        with self._lock:
            try:
                if self._failure:
                    raise self._failure
                yield
            finally:
                self._left, self._wanted = time.monotonic(), False

    def close(self) -> None:
        self._stop.set()
        if self._thread.ident is not None:
            self._thread.join()
            sys.setswitchinterval(self._usual_switch)

    def _run(self) -> None:
        while not (self._failure or self._stop.wait(GLANCE)):
            with self._lock:
                if self._wanted or time.monotonic() < self._left + self._patience:
                    continue
                try:
                    self._feed()
                except Exception as error:
                    self._failure = error
