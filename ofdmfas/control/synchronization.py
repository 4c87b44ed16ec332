"""The controller's part in synchronization: preambles, ranging and the first clock correction."""

import warnings

import numpy as np

from ofdmfas.control.commands import CommandQueue, Steps
from ofdmfas.errors import ResultWarning
from ofdmfas.estimate.ranging import Offsets
from ofdmfas.model.preamble import LENGTH, Preamble

FRAMES_APART = 32  # times their own length at most, which bounds what a slip can spoil


class Synchronization:
    """The block sets ``offsets`` once the ranging symbols have been received.

    framed  whether a frame search follows, so that pilots need a preamble before them
    """

    offsets: Offsets

    def __init__(self, commands: CommandQueue, preamble: Preamble, *, framed: bool) -> None:
        self._commands, self._preamble, self._framed = commands, preamble, framed
        self.ticks = LENGTH * framed  # before each round of pilots
        self.longest_gap = max(512, FRAMES_APART * (LENGTH + preamble.users)) if framed else 2**62

    def acquire(self) -> Steps:
        """Send the opening, and correct each user by what its ranging symbols show."""
        commands, grid = self._commands, self._preamble.numerology
        first = commands.push(mode="idle", sync="opening")
        commands.free += self._preamble.opening_ticks
        yield range(first, commands.free)
        offsets = self.offsets
        if not offsets.heard.all():
            silent = ", ".join(map(str, np.flatnonzero(~offsets.heard)))
            warnings.warn(
                f"no ranging symbol was received from user {silent}", ResultWarning, stacklevel=1
            )
        # One crystal drives the carrier and the clock. If not, the pilots soon tell.
        clock = -offsets.frequency / grid.spacings_a_ppm
        elapsed = (commands.free - first - self._preamble.opening_ticks / 2) * grid.tick_length
        advance = offsets.timing_error + 1e-6 * clock * elapsed
        commands.push(
            sync=None, clock_correction=np.column_stack([-offsets.frequency, clock, advance])
        )

    def announce(self) -> None:
        """Put a preamble before the pilots that come next, on a tick that K divides."""
        if self._framed:
            commands = self._commands
            commands.free += -commands.free % self._preamble.users
            commands.push(mode="idle", sync="preamble")
            commands.free += LENGTH
            commands.push(sync=None)
