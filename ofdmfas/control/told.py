"""The timetable under perfect CSI."""

from ofdmfas.control.orders import Orders, Steps
from ofdmfas.control.planner import Planner
from ofdmfas.control.timetable import SHORTEST_STAY, Timetable
from ofdmfas.estimate import Estimate
from ofdmfas.model.channel import Channel


class Told(Timetable):
    """It knows the channel for all time, and sends no pilot."""

    def __init__(self, orders: Orders, planner: Planner, truth: Channel) -> None:
        super().__init__(orders, planner)
        self.estimate = Estimate.exact(truth, planner.numerology)
        self._changing = bool(truth.max_doppler)

    def open(self) -> Steps:
        yield from self.search()

    def track(self) -> Steps:
        while self._changing:
            end = yield from self.send(SHORTEST_STAY)
            yield from self.wait(end)
            yield from self.review()

    def settle(self) -> Steps:
        self.orders.move(self.setting.r, "data")
        if self.policy.refit and self._changing:
            self.refresh()
        else:
            self.apply(self.setting)
        yield from ()
