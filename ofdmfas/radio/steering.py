"""The users' clock corrections on their way to a radio, for any length of run."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.dsp.resampling import Resampler
from ofdmfas.model.clock_correction import ClockCorrection
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Real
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
