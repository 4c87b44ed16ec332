"""One radio for loop after loop, as a study's trials and a link's soundings need."""

import math
from collections.abc import Sequence
from typing import Any, cast

import attrs
import numpy as np

from ofdmfas.io.radio import AnyRadio, sends_bursts
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.radio.carrier import as_samples
from ofdmfas.radio.settings import LONGEST_DELAY


class SharedRadio:
    """Starts a radio on first use and keeps it open, so that its far side sees one stream."""

    def __init__(self, radio: AnyRadio) -> None:
        self._lease = _BurstLease if sends_bursts(radio) else _StreamLease
        self.radio: Any = radio
        self._user: object = None
        self._tick = self._in_flight = self._stale = 0
        self._silence: Complex | None = None  # a tick of it, in the latest shape

    def for_loop(self, users: Sequence[int] | None = None, count: int = 0) -> AnyRadio:
        """What one loop takes as its radio. With ``users``, the others of ``count`` are silent."""
        return cast(AnyRadio, self._lease(self, users, count))

    def close(self) -> None:
        user, self._user = self._user, None
        if user is not None:
            getattr(self.radio, "close", lambda: None)()

    def exchange(self, user: object, x: Complex, antennas: int) -> Complex:
        self.hand_to(user)
        while True:
            y = self._exchange(x, antennas)
            dropped = min(self._stale, y.shape[1])
            self._stale -= dropped
            if len(x) or not 0 < dropped == y.shape[1]:  # with nothing to send, it must wait
                return y[:, dropped:]

    def hand_to(self, user: object) -> None:
        """Push the last loop's preambles out, and drop what is yet to come back of all that.

        A far side may be any way behind until it is waited for, and that must not add to the delay.
        """
        if self._user is None:
            getattr(self.radio, "start", lambda: None)()
        changed, self._user = self._user is not user, user
        if changed and self._silence is not None:
            ticks = math.ceil(LONGEST_DELAY / self._silence.shape[2])
            self._exchange(self._silence.repeat(ticks, axis=0), self._antennas)
            self._stale = max(self._in_flight, 0)

    def _exchange(self, x: Complex, antennas: int) -> Complex:
        self._silence, self._antennas = np.zeros((1, *x.shape[1:]), x.dtype), antennas
        y = as_samples(self.radio.exchange(x, self._tick), antennas)
        self._tick += len(x)
        self._in_flight += len(x) * x.shape[2] - y.shape[1]
        return y


@attrs.define(eq=False)
class _Lease:
    shared: SharedRadio
    users: Sequence[int] | None
    count: int
    antennas: int = 0

    def __getattr__(self, name: str) -> Any:
        if name in ("arrived", "faults", "fixed"):  # which not every radio has
            return getattr(self.shared.radio, name)
        raise AttributeError(name)

    def move(self, r: Real) -> None:
        self.antennas = len(r)
        self.shared.hand_to(self)
        self.shared.radio.move(r)

    def _for_all(self, x: Complex) -> Complex:
        """(..., served, samples), with zeros for the other users."""
        if self.users is None:
            return x
        whole = np.zeros((*x.shape[:-2], self.count, x.shape[-1]), x.dtype)
        whole[..., list(self.users), :] = x
        return whole


class _StreamLease(_Lease):
    def exchange(self, x: Complex, tick: int) -> Complex:
        return self.shared.exchange(self, self._for_all(x), self.antennas)


class _BurstLease(_Lease):
    def now(self) -> Any:
        self.shared.hand_to(self)
        return self.shared.radio.now()

    def burst(self, x: Complex, at: int) -> Any:
        return self.shared.radio.burst(self._for_all(x), at)
