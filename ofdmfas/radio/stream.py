"""The samples to and from a streaming radio, with silences of our own among them."""

import time
from collections import deque

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.io.radio import Radio
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.radio.carrier import as_samples
from ofdmfas.radio.health import Health
from ofdmfas.radio.steering import Steering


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
