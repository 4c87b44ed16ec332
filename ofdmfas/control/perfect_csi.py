"""The schedule under perfect CSI."""

from ofdmfas.control.commands import CommandQueue, Steps
from ofdmfas.control.planner import Planner
from ofdmfas.control.schedule import SHORTEST_STAY, Schedule
from ofdmfas.estimate import Estimate
from ofdmfas.model.channel import Channel


class PerfectCSISchedule(Schedule):
    """It knows the channel for all time, and sends no pilot."""

    def __init__(self, commands: CommandQueue, planner: Planner, truth: Channel) -> None:
        super().__init__(commands, planner)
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
        self.commands.move(self.setting.r, "data")
        if self.policy.refit and self._changing:
            self.refresh(anew=True)
        elif self.policy.refit:
            self.apply(self.on_hardware(self.commands.free, anew=True))
        else:
            self.apply(self.setting)
        yield from ()
