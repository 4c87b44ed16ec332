"""The samples to and from a streaming radio, with silences of our own among them."""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.dsp.delay_filter import Resampler
from ofdmfas.io.radio import Radio
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.radio.carrier import Health, as_samples
from ofdmfas.theory.filters import USER_TAPS

HISTORY = 4  # ticks kept beyond those that the latest user still needs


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
        rows = (ticks - np.rint(late / size).astype(int) - self._first).clip(
            0, len(self._lines) - 1
        )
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

    kept      the samples that have been handed on
    filler    the ticks sent that were not the users'
    waited    the seconds spent in waits, the samples that those gave, and our CPU time in them
    """

    def __init__(
        self,
        radio: Radio,
        health: Health,
        *,
        users: int,
        antennas: int,
        numerology: Numerology,
        dtype: DTypeLike,
    ) -> None:
        self._radio, self._health, self._antennas = radio, health, antennas
        self.steering = Steering(users, numerology, dtype)
        self._silence = np.zeros((1, users, numerology.symbol_samples), dtype)
        self._moves: deque[tuple[int, Real]] = deque()
        self._cuts: deque[tuple[int, int]] = deque()  # where among the kept samples, and how many
        self.kept = self.filler = self._given = 0
        self.waited = np.zeros(3)

    @property
    def moving(self) -> bool:
        """Whether a move is still to be told to the radio."""
        return bool(self._moves)

    @property
    def uncut(self) -> int:
        """The samples of silence that are yet to come back."""
        return sum(count for _, count in self._cuts)

    def move(self, r: Real) -> None:
        self._moves.append((self._given, r))

    def send(self, x: Complex, *, filler: bool = False) -> Complex:
        """Send (T, K, S). Like the next two, it returns what has come, (M, samples)."""
        tick, heard = self.steering.sent, [np.zeros((self._antennas, 0), complex)]
        self._given, self.filler = self._given + len(x), self.filler + filler * len(x)
        ready = self._health.levelled(self.steering(x, silence=filler))
        while len(ready):
            while self._moves and self._moves[0][0] <= tick:
                self._radio.move(self._moves.popleft()[1])
            count = self._moves[0][0] - tick if self._moves else len(ready)
            heard.append(self._exchange(ready[:count], tick))
            tick, ready = tick + count, ready[count:]
        return np.concatenate(heard, axis=1)

    def idle(self, ticks: int, place: int | None = None) -> Complex:
        """Send silence, and cut it out where it comes back: after ``place`` kept samples."""
        if place is not None:
            self._cuts.append((place, ticks * self._silence.shape[2]))
        return self.send(self._silence.repeat(ticks, axis=0), filler=True)

    def wait(self) -> Complex | None:
        """None if the radio gave nothing at all."""
        before = self.kept - self.uncut
        began = np.array([time.monotonic(), before, time.process_time()])
        y = self._exchange(self._silence[:0], self.steering.sent)
        if before > 0:  # the first wait is for the far side to start
            self.waited += [time.monotonic(), self.kept - self.uncut, time.process_time()] - began
        return y if self.kept - self.uncut > before else None

    def forget_silences(self) -> None:
        self._cuts.clear()

    def _exchange(self, x: Complex, tick: int) -> Complex:
        y = as_samples(self._radio.exchange(x, tick), self._antennas)
        self._health.heard(y)
        while self._cuts and (start := max(self._cuts[0][0] - self.kept, 0)) < y.shape[1]:
            place, count = self._cuts.popleft()
            if (left := start + count - y.shape[1]) > 0:
                self._cuts.appendleft((place, left))
            y = np.delete(y, np.s_[start : start + count], axis=1)
        self.kept += y.shape[1]
        return y


GLANCE = 0.002  # seconds between looks
SWITCH = 1e-4  # seconds for which the search may keep Python's lock, after each of our NumPy calls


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
