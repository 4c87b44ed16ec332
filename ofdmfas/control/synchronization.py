"""The controller's part in synchronization: preambles, ranging and the first clock correction."""

from collections.abc import Sequence

import numpy as np

from ofdmfas.control.commands import CommandQueue, Steps
from ofdmfas.errors import ResultWarning, notify
from ofdmfas.estimate.timing import Offsets
from ofdmfas.model.synchronization import LENGTH, OPENINGS, ClockCorrection, Preamble
from ofdmfas.numerics.arrays import Integers, Real

FRAMES_APART = 32  # times their own length at most, which bounds what a slip can spoil


class Synchronization:
    """The block sets ``offsets`` once the ranging symbols have been received.

    ticks    of the preamble that pilots need before them, if a frame search follows
    slips    whether samples may get lost, so that a sounding needs one after it too
    unheard  the users that ``acquire`` could not correct
    trusted  the latest clock correction that no lost samples can have spoilt
    commanded  the one that ``acquire`` came to
    """

    offsets: Offsets
    unheard: Integers

    def __init__(self, commands: CommandQueue, preamble: Preamble) -> None:
        self._commands, self._preamble = commands, preamble
        self.slips, framed = commands.ratings.slips, commands.ratings.framed
        self.trusted: ClockCorrection | None = None
        self.commanded = ClockCorrection.none(preamble.users, preamble.numerology)
        self.ticks = LENGTH * framed
        self.longest_gap = max(512, FRAMES_APART * (LENGTH + preamble.users)) if framed else 2**62

    def acquire(self, layouts: Sequence[Real]) -> Steps:
        """Send the opening, and correct each user by what its ranging symbols show.

        A user in a fade gets another chance at the next layout.
        """
        commands, grid, users = self._commands, self._preamble.numerology, self._preamble.users
        frequency, timing_error, ranged_at = np.zeros((3, users))
        self.unheard, known = np.arange(users), self.trusted or ClockCorrection.none(users, grid)
        if commands.r is not None:  # after a loss of lock
            start = known.at(commands.free).values
            commands.push(clock_correction=start, cfo=np.zeros(users))
        for attempt in range(OPENINGS):
            commands.move(layouts[attempt % len(layouts)], "idle")
            sent = commands.spend(self._preamble.opening_ticks, mode="idle", sync="opening")
            yield sent
            offsets, open_ = self.offsets, self.unheard
            frequency[open_] = offsets.frequency[open_]
            timing_error[open_] = offsets.timing_error[open_]
            ranged_at[open_] = sent.start + len(sent) / 2
            self.unheard = open_[~offsets.heard[open_]]
            if not len(self.unheard):
                break
        else:
            silent = ", ".join(map(str, self.unheard))
            notify(f"no ranging symbol was received from user {silent}", ResultWarning)
        # One crystal drives the carrier and the clock. If not, the pilots soon tell.
        clock = -frequency / grid.spacings_a_ppm
        advance = timing_error + 1e-6 * clock * (commands.free - ranged_at) * grid.tick_length
        more = np.column_stack([-frequency, clock, advance])
        self.commanded = ClockCorrection(known.at(commands.free).values + more, commands.free, grid)
        commands.push(sync=None, clock_correction=self.commanded.values)

    def announce(self) -> None:
        """Put a preamble before the pilots that come next, on a tick that K divides."""
        if self.ticks:
            commands = self._commands
            commands.wait_until(commands.free + -commands.free % self._preamble.users)
            commands.spend(LENGTH, mode="idle", sync="preamble")
            commands.push(sync=None)
