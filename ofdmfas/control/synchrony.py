"""The controller's part in finding the users: preambles, calls and the first correction."""

import warnings

import numpy as np

from ofdmfas.control.orders import Orders, Steps
from ofdmfas.errors import ResultWarning
from ofdmfas.estimate.calls import Offsets
from ofdmfas.model.preamble import LENGTH, Preamble

FRAMES_APART = 32  # times their own length at most, which bounds what a slip can spoil


class Synchrony:
    """The block sets ``offsets`` once the calls have been heard.

    framed  whether a frame search listens, so that pilots need a preamble before them
    """

    offsets: Offsets

    def __init__(self, orders: Orders, preamble: Preamble, *, framed: bool) -> None:
        self._orders, self._preamble, self._framed = orders, preamble, framed
        self.ticks = LENGTH * framed  # before each round of pilots
        self.longest_gap = max(512, FRAMES_APART * (LENGTH + preamble.users)) if framed else 2**62

    def greet(self) -> Steps:
        """Send the opening, and correct each user by what its calls show."""
        orders, grid = self._orders, self._preamble.numerology
        first = orders.push(mode="idle", sync="opening")
        orders.free += self._preamble.opening_ticks
        yield range(first, orders.free)
        offsets = self.offsets
        if not offsets.heard.all():
            silent = ", ".join(map(str, np.flatnonzero(~offsets.heard)))
            warnings.warn(f"no call was heard from user {silent}", ResultWarning, stacklevel=1)
        # One crystal drives the carrier and the clock. If not, the pilots soon tell.
        clock = -offsets.frequency / grid.spacings_a_ppm
        elapsed = (orders.free - first - self._preamble.opening_ticks / 2) * grid.tick_length
        advance = offsets.lateness + 1e-6 * clock * elapsed
        orders.push(sync=None, trim=np.column_stack([-offsets.frequency, clock, advance]))

    def announce(self) -> None:
        """Put a preamble before the pilots that come next, on a tick that K divides."""
        if self._framed:
            orders = self._orders
            orders.free += -orders.free % self._preamble.users
            orders.push(mode="idle", sync="preamble")
            orders.free += LENGTH
            orders.push(sync=None)
