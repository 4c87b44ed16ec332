"""One radio for loop after loop, as a study's trials and a link's soundings need."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.blocks.air.radio import LONGEST_DELAY, as_samples, check_radio
from ofdmfas.io import Radio
from ofdmfas.numerics.arrays import Complex, Real


class SharedRadio:
    """Starts a radio on first use and keeps it open, so that its far side sees one stream."""

    def __init__(self, radio: Radio) -> None:
        check_radio(radio)
        self._radio = radio
        self._user: object = None
        self._tick = self._in_flight = self._stale = 0
        self._silence: Complex | None = None  # a tick of it, in the latest shape

    def for_loop(self, users: Sequence[int] | None = None, count: int = 0) -> Radio:
        """What one loop takes as its radio. With ``users``, the others of ``count`` are silent."""
        return _Lease(self, users, count)

    def close(self) -> None:
        user, self._user = self._user, None
        if user is not None:
            getattr(self._radio, "close", lambda: None)()

    def move(self, user: object, r: Real) -> None:
        self._hand_to(user)
        self._radio.move(r)

    def exchange(self, user: object, x: Complex, antennas: int) -> Complex:
        self._hand_to(user)
        while True:
            y = self._exchange(x, antennas)
            dropped = min(self._stale, y.shape[1])
            self._stale -= dropped
            if len(x) or not 0 < dropped == y.shape[1]:  # with nothing to send, it must wait
                return y[:, dropped:]

    def _hand_to(self, user: object) -> None:
        """Push the last loop's preambles out, and drop what is yet to come back of all that.

        A far side may be any way behind until it is waited for, and that must not add to the delay.
        """
        if self._user is None:
            getattr(self._radio, "start", lambda: None)()
        changed, self._user = self._user is not user, user
        if changed and self._silence is not None:
            ticks = math.ceil(LONGEST_DELAY / self._silence.shape[2])
            self._exchange(self._silence.repeat(ticks, axis=0), self._antennas)
            self._stale = max(self._in_flight, 0)

    def _exchange(self, x: Complex, antennas: int) -> Complex:
        self._silence, self._antennas = np.zeros((1, *x.shape[1:]), x.dtype), antennas
        y = as_samples(self._radio.exchange(x, self._tick), antennas)
        self._tick += len(x)
        self._in_flight += len(x) * x.shape[2] - y.shape[1]
        return y


@attrs.define(eq=False)
class _Lease:
    shared: SharedRadio
    users: Sequence[int] | None
    count: int
    antennas: int = 0

    def move(self, r: Real) -> None:
        self.antennas = len(r)
        self.shared.move(self, r)

    def exchange(self, x: Complex, tick: int) -> Complex:
        if self.users is not None:
            served, x = x, np.zeros((len(x), self.count, x.shape[2]), x.dtype)
            x[:, list(self.users)] = served
        return self.shared.exchange(self, x, self.antennas)
