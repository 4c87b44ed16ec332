"""The schedule under estimated CSI."""

import functools
import math
from collections.abc import Generator

import numpy as np

from ofdmfas.control.commands import CommandQueue, Steps
from ofdmfas.control.exploring import SoundingSelector
from ofdmfas.control.planner import Planner
from ofdmfas.control.policy import Policy
from ofdmfas.control.schedule import LONGEST_GAP, Schedule
from ofdmfas.control.sounding import (
    BATCH,
    Sounding,
    layout_count,
    nearest_first,
    next_to,
    sounding_layouts,
)
from ofdmfas.control.staleness import drift, innovation
from ofdmfas.control.synchronization import Synchronization
from ofdmfas.numerics.arrays import Real

SETTLING_RESTARTS = 8  # of each subcarrier's b and w, on arrival at a layout
SETTLING_ROUNDS = 3  # on a dense channel, where the field tells too little of a new layout
SLOW_TRIP = 1.5  # wavelengths: a usual move, by which to judge whether moves are slow
STALE_FIELD, FLEETING = 0.08, 0.5  # drifts that call for a new sweep, and that make it futile


class EstimatedCSISchedule(Schedule):
    """Sound, search, settle, then track. The block sets ``estimate`` as pilots arrive.

    coded    whether all users send at once, so that their frequencies are needed first
    horizon  the ticks that the stream will last, which bound a sounding
    sync     acquires the users first, where their timing and frequency are not known
    """

    def __init__(
        self,
        commands: CommandQueue,
        planner: Planner,
        *,
        coded: bool,
        horizon: float,
        sync: Synchronization | None,
    ) -> None:
        super().__init__(commands, planner)
        self._users, self._coded, self._horizon = planner.users, coded, horizon
        self._sync, self._probe_ticks = sync, self._users + (sync.ticks if sync else 0)
        self._gap = self._shortest_gap = math.ceil(
            self._probe_ticks * (1 / self.policy.pilot_share - 1)
        )
        self._longest_gap = min(LONGEST_GAP, sync.longest_gap) if sync else LONGEST_GAP
        self._slow = slow = commands.drive.ticks_for(SLOW_TRIP) > 2 * self._users
        self._reference_antenna = (
            self.policy.reference_antenna and slow and planner.antennas > 1 and planner.movable
        )
        self._sounded: list[Real] = []
        self._sweep = range(0)  # its ticks, up to the first data
        self._probed = 0  # pilot ticks since

    @property
    def age(self) -> float:
        return self.commands.latency + (self._users + self._gap) / 2

    def open(self) -> Steps:
        planner, began, self.movable = self.planner, self.commands.free, self.planner.movable
        count = layout_count(self.policy.layouts, planner.antennas)
        if self._reference_antenna and not self.policy.layouts:
            count = max(count, math.ceil((BATCH - 1) / (planner.antennas - 1)))
        layouts = sounding_layouts(
            planner.aperture,
            planner.antennas,
            count,
            planner.rng,
            reference_antenna=self._reference_antenna,
        )
        self._gap = self._shortest_gap
        if self._sync and self.commands.r is None:
            self.commands.move(layouts[0], "idle")
            yield from self._sync.acquire()
        yield from self._sound(layouts)
        self.planner = planner.in_noise(self.estimate.noise)
        yield from self._explore(began)
        searched_on = self.estimate.dense
        yield from self.search()
        if self.estimate.dense != searched_on and (yield from self._explore(began)):
            yield from self.search()
        if self.movable and self.estimate.lost:
            # The estimate did not predict this layout. Estimate it in place, and stay.
            self.movable = False
            yield from self._sound([self.setting.r] * max(count, 2))
            self.refresh(SETTLING_RESTARTS)
        self._sweep, self._probed = range(began, self.commands.free), 0

    def settle(self) -> Steps:
        commands, refit = self.commands, self.policy.refit
        self.sounding = Sounding(
            self.estimate, commands.free, np.unique(np.concatenate(self._sounded), axis=0)
        )
        commands.move(self.setting.r, "pilot" if refit else "data")
        if refit:
            longer = (
                self.movable
                and any(self.estimate.dense)
                and self._affords(SETTLING_ROUNDS * self._users)
            )
            commands.free += self._users * (SETTLING_ROUNDS if longer else 1)
            yield range(commands.now, commands.free)
        if refit or not self.movable:  # pilots in place tell more than their plane waves
            self.refresh(SETTLING_RESTARTS)
        else:
            self.apply(self.setting)

    def track(self) -> Steps:
        """Alternate data and pilots, with the longest gap over which the estimate stays good."""
        commands = self.commands
        sounded, patience = commands.free, 4 * commands.free + self._gap
        while True:
            end = yield from self.send(self._gap)
            commands.free = max(commands.free, end)
            yield from self._probe()
            if self.estimate.lost and commands.free > sounded + patience:
                yield from self.open()
                sounded, patience = commands.free, min(2 * patience, 2 * LONGEST_GAP)
            elif not any(self.estimate.dense):
                yield from self.review()
            elif self._sweep_is_due():
                yield from self._sweep_again()
            else:
                self.refresh(restarts=int(self.hold < math.inf))

    @functools.cached_property
    def _selector(self) -> SoundingSelector:
        return SoundingSelector(self.planner.aperture, self.planner.antennas, self.planner.rng)

    def _sound(self, layouts: list[Real]) -> Steps:
        """Start the estimate afresh, from pilots at each layout in turn."""
        commands, rounds = self.commands, [self._rounds] * len(layouts)
        # A repeated round gives the frequencies, without which coded pilots leak into each other.
        if self._coded and self.movable and self._affords((len(layouts) + 2) * self._users):
            rounds[0] = 2
        first, self._sounded = commands.push(sounding=self._users * sum(rounds)), []
        for layout, count in zip(layouts, rounds, strict=True):
            self._visit(
                layout
                if commands.r is None
                else next_to(
                    commands.r,
                    layout,
                    self.planner.aperture,
                    reference_antenna=self._reference_antenna,
                ),
                count,
            )
        settling = self.policy.refit * (self._users + commands.latency)
        self.first_data = self.first_data or commands.free + commands.latency + settling
        yield range(first, commands.free)

    def _explore(self, began: int) -> Generator[range, None, bool]:
        """Sound on while a dense field is uncertain, and there is time. Returns whether it did."""
        commands, sounded = self.commands, len(self._sounded)
        while self.movable and not self.policy.layouts and any(self.estimate.dense):
            each = (commands.free - began) / len(self._sounded)
            layouts = self._selector.further(
                self.estimate,
                commands.free,
                self._sounded,
                reference_antenna=self._reference_antenna,
            )
            room = (self.policy.pilot_share * self._horizon - (commands.free - began)) / each
            if not (layouts := layouts[: int(min(max(room, 0), len(layouts)))]):
                break
            for layout in nearest_first(
                self._sounded[-1],
                layouts,
                self.planner.aperture,
                reference_antenna=self._reference_antenna,
            ):
                self._visit(layout, self._rounds)
            yield range(commands.now, commands.free)
        return len(self._sounded) > sounded

    def _sweep_is_due(self) -> bool:
        """Whether the field has changed, a sweep fits the pilots' share, and its gain will last."""
        now, cost, share = self.commands.free, len(self._sweep), 0.95 * self.policy.pilot_share
        return (
            self.movable
            and cost + self._probed <= share * (now - self._sweep.start)
            and drift(self.estimate, self._sweep.stop, now) > STALE_FIELD
            and drift(self.estimate, now, now + cost / share) < FLEETING
        )

    def _sweep_again(self) -> Steps:
        began, reference_antenna = (
            self.commands.free,
            self.setting.r[: int(self._reference_antenna)],
        )
        count = self.policy.layouts or min(
            len(self._sounded), math.ceil(3 * BATCH / self.planner.antennas)
        )
        layouts = self._selector.layouts(count, np.ones(1), reference_antenna)
        yield from self._sound(
            list(
                nearest_first(
                    self.setting.r,
                    layouts,
                    self.planner.aperture,
                    reference_antenna=self._reference_antenna,
                )
            )
        )
        yield from self.search(effort=0.25)
        self._sweep, self._probed = range(began, self.commands.free), 0

    def _visit(self, layout: Real, rounds: int) -> None:
        self.commands.move(layout, "pilot")
        self.commands.free += rounds * self._users
        self._sounded.append(layout)

    @property
    def _rounds(self) -> int:
        """Over slow moves a frequency is ambiguous, unless pilots come in pairs."""
        return 2 if (self.commands.drive.speed or self._slow) and self.movable else 1

    def _affords(self, ticks: int) -> bool:
        """Whether so many more pilots leave a short stream time for data."""
        return self.first_data + ticks <= self._horizon / 2

    def _probe(self) -> Steps:
        """One pilot from each user. The smaller the innovation, the later the next ones come."""
        commands = self.commands
        if self._sync:
            self._sync.announce()
        before, first = self.estimate, commands.push(mode="pilot")
        commands.free, self._probed = commands.free + self._users, self._probed + self._probe_ticks
        yield range(first, commands.push(mode="data"))
        miss = innovation(self.setting, before, self.estimate, commands.now)
        factor = 2.0 if miss < 0.1 else 0.5 if miss > 0.3 else 1.0
        gap = min(round(self._gap * factor), self._longest_gap)
        # Moves are weighed after pilots, so the layout must not go stale in between.
        while (
            self.movable and gap > self.stay and self.stale(commands.now, commands.now + gap // 2)
        ):
            gap //= 2
        self._gap = max(gap, self._shortest_gap)


def shortest_opening(policy: Policy, users: int, antennas: int, latency: int) -> int:
    """The ticks that sounding takes before any data, if the antennas move in no time."""
    return (
        users * layout_count(policy.layouts, antennas) + latency + policy.refit * (users + latency)
    )
