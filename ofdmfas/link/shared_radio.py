"""One radio for loop after loop, as a study's trials and a link's soundings need."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.blocks.air.radio import LONGEST_DELAY, check_radio
from ofdmfas.io import Radio
from ofdmfas.numerics.arrays import Complex, Real


class SharedRadio:
    """Starts a radio on first use and keeps it open, so that its far side sees one stream."""

    def __init__(self, radio: Radio) -> None:
        check_radio(radio)
        self._radio = radio
        self._user: object = None
        self._tick = 0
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

    def exchange(self, user: object, x: Complex) -> Complex:
        self._hand_to(user)
        return self._send(x)

    def _hand_to(self, user: object) -> None:
        """A preamble of the last loop that is still on its way must not pass for the new one's."""
        if self._user is None:
            getattr(self._radio, "start", lambda: None)()
        changed, self._user = self._user is not user, user
        if changed and self._silence is not None:
            self._send(self._silence.repeat(math.ceil(LONGEST_DELAY / self._silence.shape[2]), 0))

    def _send(self, x: Complex) -> Complex:
        self._silence = np.zeros((1, *x.shape[1:]), x.dtype)
        tick, self._tick = self._tick, self._tick + len(x)
        return self._radio.exchange(x, tick)


@attrs.define(eq=False)
class _Lease:
    shared: SharedRadio
    users: Sequence[int] | None
    count: int

    def move(self, r: Real) -> None:
        self.shared.move(self, r)

    def exchange(self, x: Complex, tick: int) -> Complex:
        if self.users is not None:
            served, x = x, np.zeros((len(x), self.count, x.shape[2]), x.dtype)
            x[:, list(self.users)] = served
        return self.shared.exchange(self, x)
