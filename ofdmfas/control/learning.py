"""The timetable of a controller that has only pilots to go by."""

import math

from ofdmfas.arrays import Real
from ofdmfas.control.orders import Orders
from ofdmfas.control.planner import Planner
from ofdmfas.control.sounding import layout_count, sounding_layouts
from ofdmfas.control.staleness import surprise
from ofdmfas.control.timetable import LONGEST_GAP, Steps, Timetable
from ofdmfas.model.travel import assign

SETTLING_RESTARTS = 8  # of each subcarrier's b and w, on arrival at a layout


class Learning(Timetable):
    """Sound, search, settle, then track. The block sets ``estimate`` as pilots arrive."""

    def __init__(self, orders: Orders, planner: Planner) -> None:
        super().__init__(orders, planner)
        self._users = planner.users
        self._gap = self._shortest_gap = math.ceil(self._users * (1 / self.policy.pilot_share - 1))

    @property
    def age(self) -> float:
        return self.orders.latency + (self._users + self._gap) / 2

    def open(self) -> Steps:
        planner = self.planner
        count, self.movable = layout_count(self.policy.layouts, planner.antennas), planner.movable
        yield from self._sound(
            sounding_layouts(planner.aperture, planner.antennas, count, planner.rng)
        )
        yield from self.search()
        if self.movable and self.estimate.lost:
            # The paths did not foretell this layout. Learn it where it is, and stay.
            self.movable = False
            yield from self._sound([self.setting.r] * max(count, 2))
            self.refresh(SETTLING_RESTARTS)

    def settle(self) -> Steps:
        orders, refit = self.orders, self.policy.refit
        orders.move(self.setting.r, "pilot" if refit else "data")
        if refit:
            orders.free += self._users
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
            else:
                yield from self.review()

    def _sound(self, layouts: list[Real]) -> Steps:
        """Start the estimate afresh, from pilots at each layout in turn."""
        orders = self.orders
        # Over slow moves a frequency is ambiguous, unless pilots come in pairs.
        pilots = self._users * (2 if orders.speed and self.movable else 1)
        first = orders.push(sounding=pilots * len(layouts))
        for layout in layouts:
            orders.move(layout if orders.r is None else layout[assign(orders.r, layout)], "pilot")
            orders.free += pilots
        self._gap = self._shortest_gap
        settling = self.policy.refit * (self._users + orders.latency)
        self.first_data = self.first_data or orders.free + orders.latency + settling
        yield range(first, orders.free)

    def _probe(self) -> Steps:
        """One pilot from each user. The less they surprise, the later the next ones come."""
        orders = self.orders
        before, first = self.estimate, orders.push(mode="pilot")
        orders.free += self._users
        yield range(first, orders.push(mode="data"))
        miss = surprise(self.setting, before, self.estimate, orders.now)
        factor = 2.0 if miss < 0.1 else 0.5 if miss > 0.3 else 1.0
        gap = min(round(self._gap * factor), LONGEST_GAP)
        # Moves are weighed after pilots, so the layout must not go stale in between.
        while self.movable and gap > self.stay and self.stale(orders.now, orders.now + gap // 2):
            gap //= 2
        self._gap = max(gap, self._shortest_gap)
