"""Before any data: synchronizing the users, and the sweep of pilots over layouts."""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Sequence

import attrs
import numpy as np

from ofdmfas.control.commands import CommandQueue, Steps
from ofdmfas.control.planner import Planner, Policy
from ofdmfas.errors import ResultWarning, notify
from ofdmfas.estimate import Estimate, placement
from ofdmfas.estimate.estimates import LayoutMeasurement, PowerEstimate
from ofdmfas.estimate.timing import Offsets
from ofdmfas.model.pilots import TDM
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


SLOW_TRIP = 1.5  # wavelengths: a usual move, by which to judge whether moves are slow
MOST_LAYOUTS = 48  # that are compared by measurement, each against all before it
CHECK, FIRST_CHECK = 3, 6  # ticks; the outer ones may hold our own echoes, and are not tested
SHORTEST_CHECKED = 64  # ticks of a stream, in which interference could not be measured anyway
CHECK_GAP = 400  # ticks between two checks for interference, which take up to 1% of a stream
LISTENING = 8  # silent ticks an antenna where they stay: a covariance from so many costs 3% a null


@attrs.frozen(eq=False)
class Sounding:
    """The ``estimate`` on which a layout was chosen at ``tick``, and the sounded ``positions``."""

    estimate: Estimate
    tick: int
    positions: Real


def choose_by_measurement(
    measure: Callable[[list[Real]], Steps],
    rate: Callable[[], Iterable[tuple[float, LayoutMeasurement | PowerEstimate]]],
    layouts: list[Real],
    trials: int,
    batch: int,
    planner: Planner,
) -> Generator[range, None, Real]:
    """Measure the layouts, then so many ``trials`` of the best so far with one antenna moved.

    ``rate`` pairs each measurement with its MSE. The best of them all is returned.
    """
    for turn in itertools.count(0, batch):
        if layouts:
            yield from measure(layouts)
        best = min(rate(), key=lambda pair: pair[0])[1].positions
        turns = range(turn, min(turn + batch, trials))
        layouts = [placement.with_one_moved(best, m, planner.aperture, planner.rng) for m in turns]
        if not layouts:
            break
    return best


class Sweeper:
    """Commands the sweeps of one stream.

    horizon     the ticks that the stream will last
    budget      the ticks that the next sweep may take; at first what is left of the pilots' share
    visit_ticks that a layout of the latest sweep took, on average
    sounded     the layouts of the latest sweep
    listens     whether interference is measured before all pilots; None checks now and then
    """

    def __init__(
        self, commands: CommandQueue, planner: Planner, horizon: float, *, listens: bool | None
    ) -> None:
        self.commands, self._planner, self._policy = commands, planner, planner.policy
        self._round, self._horizon = planner.round_ticks, horizon
        self._slow = (
            commands.ratings.untimed or commands.drive.ticks_for(SLOW_TRIP) > 2 * self._round
        )
        may_hold_one = planner.antennas > 1 and planner.movable
        self._reference = self._slow and may_hold_one and self._policy.reference_antenna
        self.sounded: list[Real] = []
        self.listens = listens if horizon > SHORTEST_CHECKED else bool(listens)
        self._checked, self._check_due = 0, 0.0
        self.budget = self.visit_ticks = math.inf

    def opening_layouts(self) -> list[Real]:
        """Draw those that are sounded before anything is known."""
        planner, held = self._planner, self._reference
        count = placement.layout_count(self._policy.layouts, planner.antennas)
        if held and not self._policy.layouts:
            count = max(count, math.ceil((placement.BATCH - 1) / (planner.antennas - 1)))
        return placement.sounding_layouts(
            planner.aperture, planner.antennas, count, planner.rng, reference_antenna=held
        )

    def sound(self, layouts: list[Real], *, moving: bool) -> Steps:
        """Start the estimate afresh, from pilots at each layout in turn."""
        commands, rounds = self.commands, [self._rounds if moving else 1] * len(layouts)
        # A repeated round gives the frequencies, without which coded pilots leak into each other.
        if moving and not isinstance(self._planner.pilots, TDM) and self.affords(len(layouts) + 2):
            rounds[0] = 2
        self._began, self.sounded = commands.push(sounding=self._round * sum(rounds)), []
        for layout, count in zip(layouts, rounds, strict=True):
            if commands.r is not None:
                layout = placement.next_to(
                    commands.r, layout, self._planner.aperture, reference_antenna=self._reference
                )
            self._visit(layout, count, moving=moving)
        self.check(then="pilot")
        if moving and not commands.first_data:
            self.budget = self._policy.pilot_share * self._horizon - self._began
        settling = self._policy.refit * (self._round + commands.latency)
        commands.first_data = commands.first_data or commands.free + commands.latency + settling
        yield range(self._began, commands.free)

    def explore(self, latest: Callable[[], Estimate]) -> Steps:
        """Sound on while a dense field is uncertain, and there is time."""
        commands = self.commands
        while not self._policy.layouts and any(latest().dense):
            layouts = self._selector.further(
                latest(), commands.free, self.sounded, reference_antenna=self._reference
            )
            # Among interferers, half of the layouts are kept for comparing.
            room = self.room(0.5 if self.listens else 1)
            if not (layouts := layouts[: max(room, 0)]):
                break
            for layout in placement.nearest_first(
                self.sounded[-1], layouts, self._planner.aperture, reference_antenna=self._reference
            ):
                self._visit(layout, self._rounds)
            yield range(commands.now, commands.free)

    def visit(self, layouts: list[Real]) -> Steps:
        """Add a round of pilots at each of these."""
        for layout in layouts:
            self._visit(layout, 1)
        yield range(self.commands.now, self.commands.push(mode="idle"))

    def check(self, then: str) -> range:
        """Keep silent for a test of interference, if one is due, and then switch to that mode."""
        commands = self.commands
        if self.listens is not None or commands.free < self._check_due:
            return range(0)
        longest = int(np.clip(self._horizon / CHECK_GAP + 1, CHECK, FIRST_CHECK))
        silence = commands.spend(CHECK if self._check_due else longest, mode="listen")
        self._checked += len(silence)
        spent = self._checked + CHECK > self._horizon / 100
        self._check_due = commands.push(mode=then) + (math.inf if spent else CHECK_GAP)
        return silence

    def room(self, share: float = 1) -> int:
        """Count the layouts that the sweep may still visit, on this share of its budget."""
        self.visit_ticks = (self.commands.free - self._began) / len(self.sounded)
        fits = self.budget / self.visit_ticks
        most = self._policy.layouts or (MOST_LAYOUTS if self.listens else placement.MOST_POSITIONS)
        return int(share * min(fits, most)) - len(self.sounded)

    def affords(self, rounds: int) -> bool:
        """Whether so many more rounds of pilots leave a short stream time for data."""
        return self.commands.first_data + rounds * self._round <= self._horizon / 2

    @functools.cached_property
    def _selector(self) -> placement.SoundingSelector:
        planner = self._planner
        return placement.SoundingSelector(planner.aperture, planner.antennas, planner.rng)

    @property
    def _rounds(self) -> int:
        """Over slow moves a frequency is ambiguous, unless pilots come in pairs."""
        return 2 if self.commands.drive.speed or self._slow else 1

    def _visit(self, layout: Real, rounds: int, *, moving: bool = True) -> None:
        self.commands.move(layout, "pilot")
        if (box := self._planner.box).shapes:  # so that an estimator can learn what they do
            self.commands.push(variables=box.named(self._planner.rng.uniform(box.low, box.high)))
        if self.listens and (moving or not self.sounded):
            ticks = len(layout) + 2 if moving else LISTENING * len(layout)
            self.commands.spend(ticks, mode="listen")
        self.commands.spend(rounds * self._round, mode="pilot")
        self.sounded.append(layout)


def shortest_opening(policy: Policy, round_ticks: int, antennas: int, latency: int) -> int:
    """The ticks that sounding takes before any data, if the antennas move in no time."""
    sweep = round_ticks * placement.layout_count(policy.layouts, antennas) + latency
    return sweep + policy.refit * (round_ticks + latency)
