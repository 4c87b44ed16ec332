"""The timetable of a controller that has only pilots to go by."""

import functools
import math
from collections.abc import Generator

import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.control.exploring import Explorer
from ofdmfas.control.orders import Orders, Steps
from ofdmfas.control.planner import Planner
from ofdmfas.control.sounding import (
    BATCH,
    Sounding,
    layout_count,
    nearest_first,
    next_to,
    sounding_layouts,
)
from ofdmfas.control.staleness import drift, surprise
from ofdmfas.control.synchrony import Synchrony
from ofdmfas.control.timetable import LONGEST_GAP, Timetable

SETTLING_RESTARTS = 8  # of each subcarrier's b and w, on arrival at a layout
SETTLING_ROUNDS = 3  # on a dense channel, where the field tells too little of a new layout
SLOW_TRIP = 1.5  # wavelengths: a usual move, by which to judge whether moves are slow
STALE_FIELD, FLEETING = 0.08, 0.5  # drifts that call for a new tour, and that make it futile


class Learning(Timetable):
    """Sound, search, settle, then track. The block sets ``estimate`` as pilots arrive.

    coded    whether all users send at once, so that their frequencies are needed first
    horizon  the ticks that the stream will last, which bound a sounding
    sync     finds the users first, where the receiver has been told nothing
    """

    def __init__(
        self,
        orders: Orders,
        planner: Planner,
        *,
        coded: bool,
        horizon: float,
        sync: Synchrony | None,
    ) -> None:
        super().__init__(orders, planner)
        self._users, self._coded, self._horizon = planner.users, coded, horizon
        self._sync, self._probe_ticks = sync, self._users + (sync.ticks if sync else 0)
        self._gap = self._shortest_gap = math.ceil(
            self._probe_ticks * (1 / self.policy.pilot_share - 1)
        )
        self._longest_gap = min(LONGEST_GAP, sync.longest_gap) if sync else LONGEST_GAP
        self._slow = slow = orders.drive.ticks_for(SLOW_TRIP) > 2 * self._users
        self._anchor = self.policy.anchor and slow and planner.antennas > 1 and planner.movable
        self._toured: list[Real] = []
        self._tour = range(0)  # its ticks, up to the first data
        self._probed = 0  # pilot ticks since

    @property
    def age(self) -> float:
        return self.orders.latency + (self._users + self._gap) / 2

    def open(self) -> Steps:
        planner, began, self.movable = self.planner, self.orders.free, self.planner.movable
        count = layout_count(self.policy.layouts, planner.antennas)
        if self._anchor and not self.policy.layouts:
            count = max(count, math.ceil((BATCH - 1) / (planner.antennas - 1)))
        layouts = sounding_layouts(
            planner.aperture, planner.antennas, count, planner.rng, anchor=self._anchor
        )
        self._gap = self._shortest_gap
        if self._sync and self.orders.r is None:
            self.orders.move(layouts[0], "idle")
            yield from self._sync.greet()
        yield from self._sound(layouts)
        self.planner = planner.in_noise(self.estimate.noise)
        yield from self._explore(began)
        searched_on = self.estimate.dense
        yield from self.search()
        if self.estimate.dense != searched_on and (yield from self._explore(began)):
            yield from self.search()
        if self.movable and self.estimate.lost:
            # The estimate did not foretell this layout. Learn it where it is, and stay.
            self.movable = False
            yield from self._sound([self.setting.r] * max(count, 2))
            self.refresh(SETTLING_RESTARTS)
        self._tour, self._probed = range(began, self.orders.free), 0

    def settle(self) -> Steps:
        orders, refit = self.orders, self.policy.refit
        self.sounding = Sounding(
            self.estimate, orders.free, np.unique(np.concatenate(self._toured), axis=0)
        )
        orders.move(self.setting.r, "pilot" if refit else "data")
        if refit:
            longer = (
                self.movable
                and any(self.estimate.dense)
                and self._affords(SETTLING_ROUNDS * self._users)
            )
            orders.free += self._users * (SETTLING_ROUNDS if longer else 1)
            yield range(orders.now, orders.free)
        if refit or not self.movable:  # pilots in place tell more than their plane waves
            self.refresh(SETTLING_RESTARTS)
        else:
            self.apply(self.setting)

    def track(self) -> Steps:
        """Alternate data and pilots, with the longest gap over which the estimate stays good."""
        orders = self.orders
        sounded, patience = orders.free, 4 * orders.free + self._gap
        while True:
            end = yield from self.send(self._gap)
            orders.free = max(orders.free, end)
            yield from self._probe()
            if self.estimate.lost and orders.free > sounded + patience:
                yield from self.open()
                sounded, patience = orders.free, min(2 * patience, 2 * LONGEST_GAP)
            elif not any(self.estimate.dense):
                yield from self.review()
            elif self._tour_is_due():
                yield from self._tour_again()
            else:
                self.refresh(restarts=int(self.hold < math.inf))

    @functools.cached_property
    def _explorer(self) -> Explorer:
        return Explorer(self.planner.aperture, self.planner.antennas, self.planner.rng)

    def _sound(self, layouts: list[Real]) -> Steps:
        """Start the estimate afresh, from pilots at each layout in turn."""
        orders, rounds = self.orders, [self._rounds] * len(layouts)
        # A repeated round gives the frequencies, without which coded pilots leak into each other.
        if self._coded and self.movable and self._affords((len(layouts) + 2) * self._users):
            rounds[0] = 2
        first, self._toured = orders.push(sounding=self._users * sum(rounds)), []
        for layout, count in zip(layouts, rounds, strict=True):
            self._visit(
                layout if orders.r is None else next_to(orders.r, layout, anchor=self._anchor),
                count,
            )
        settling = self.policy.refit * (self._users + orders.latency)
        self.first_data = self.first_data or orders.free + orders.latency + settling
        yield range(first, orders.free)

    def _explore(self, began: int) -> Generator[range, None, bool]:
        """Sound on while a dense field is in doubt, and there is time. Returns whether it did."""
        orders, toured = self.orders, len(self._toured)
        while self.movable and not self.policy.layouts and any(self.estimate.dense):
            each = (orders.free - began) / len(self._toured)
            layouts = self._explorer.further(
                self.estimate, orders.free, self._toured, anchor=self._anchor
            )
            room = (self.policy.pilot_share * self._horizon - (orders.free - began)) / each
            if not (layouts := layouts[: int(min(max(room, 0), len(layouts)))]):
                break
            for layout in nearest_first(self._toured[-1], layouts, anchor=self._anchor):
                self._visit(layout, self._rounds)
            yield range(orders.now, orders.free)
        return len(self._toured) > toured

    def _tour_is_due(self) -> bool:
        """Whether the field has changed, a tour fits the pilots' share, and its gain would last."""
        now, cost, share = self.orders.free, len(self._tour), 0.95 * self.policy.pilot_share
        return (
            self.movable
            and cost + self._probed <= share * (now - self._tour.start)
            and drift(self.estimate, self._tour.stop, now) > STALE_FIELD
            and drift(self.estimate, now, now + cost / share) < FLEETING
        )

    def _tour_again(self) -> Steps:
        began, anchor = self.orders.free, self.setting.r[: int(self._anchor)]
        count = self.policy.layouts or min(
            len(self._toured), math.ceil(3 * BATCH / self.planner.antennas)
        )
        layouts = self._explorer.layouts(count, np.ones(1), anchor)
        yield from self._sound(list(nearest_first(self.setting.r, layouts, anchor=self._anchor)))
        yield from self.search(effort=0.25)
        self._tour, self._probed = range(began, self.orders.free), 0

    def _visit(self, layout: Real, rounds: int) -> None:
        self.orders.move(layout, "pilot")
        self.orders.free += rounds * self._users
        self._toured.append(layout)

    @property
    def _rounds(self) -> int:
        """Over slow moves a frequency is ambiguous, unless pilots come in pairs."""
        return 2 if (self.orders.drive.speed or self._slow) and self.movable else 1

    def _affords(self, ticks: int) -> bool:
        """Whether so many more pilots leave a short stream time for data."""
        return self.first_data + ticks <= self._horizon / 2

    def _probe(self) -> Steps:
        """One pilot from each user. The less they surprise, the later the next ones come."""
        orders = self.orders
        if self._sync:
            self._sync.announce()
        before, first = self.estimate, orders.push(mode="pilot")
        orders.free, self._probed = orders.free + self._users, self._probed + self._probe_ticks
        yield range(first, orders.push(mode="data"))
        miss = surprise(self.setting, before, self.estimate, orders.now)
        factor = 2.0 if miss < 0.1 else 0.5 if miss > 0.3 else 1.0
        gap = min(round(self._gap * factor), self._longest_gap)
        # Moves are weighed after pilots, so the layout must not go stale in between.
        while self.movable and gap > self.stay and self.stale(orders.now, orders.now + gap // 2):
            gap //= 2
        self._gap = max(gap, self._shortest_gap)
