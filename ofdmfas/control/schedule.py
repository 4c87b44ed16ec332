"""What every schedule does once it has an estimate: send data, refresh, and weigh moves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator

import attrs
import numpy as np

from ofdmfas.control.commands import CommandQueue, Steps
from ofdmfas.control.feedback import ControlLink
from ofdmfas.control.forecast import CoherentForecast
from ofdmfas.control.guard import Event
from ofdmfas.control.planner import Planner, Setting
from ofdmfas.control.sounding import Sounding
from ofdmfas.control.staleness import drift, hold_ticks
from ofdmfas.estimate import Estimate
from ofdmfas.model.channel import Channel
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize.transceivers.backoff import BackedOff

LONGEST_GAP = 16_384  # data ticks between pilots on a still channel
SHORTEST_STAY = 256  # ticks at a layout before another is considered
RESTARTS = 8  # of each subcarrier's b and w, for new weights
STALE_LAYOUT = 0.05  # how far the channel must have drifted for that


class Schedule(ABC):
    """The controller's whole life, as one generator. Subclasses say where estimates come from.

    sounding    what the latest search went by, if that was pilots
    refitted    whether the scheme's own b and w have been replaced
    events      what the guard did
    feedback    the control link, unless it is ideal
    """

    estimate: Estimate
    setting: Setting
    sounding: Sounding | None = None
    refitted = False

    def __init__(self, commands: CommandQueue, planner: Planner) -> None:
        self.commands, self.planner, self.policy = commands, planner, planner.policy
        self.movable = planner.movable
        self.events: list[Event] = []
        self.feedback = ControlLink.of(planner)
        self.hold, self.refreshed = math.inf, 0  # ticks for which b and w stay good, and from when
        self._searched, self.stay = 0, SHORTEST_STAY
        self._backed_off: BackedOff | None = None  # what is sent, if not the setting's b and w

    def steps(self) -> Steps:
        users, subcarriers = self.planner.users, self.planner.numerology.subcarriers
        self.commands.push(
            b=np.zeros((users, subcarriers), complex),
            w=np.zeros((subcarriers, self.planner.antennas), complex),
        )
        yield from self.open()
        if self.policy.tracking and self.policy.refit:
            yield from self.track()

    @abstractmethod
    def open(self) -> Steps:
        """From the first tick to the first data."""

    @abstractmethod
    def track(self) -> Steps:
        """The rest of the stream."""

    @abstractmethod
    def settle(self) -> Steps:
        """Move to ``setting``, and start sending data there."""

    def recover(self) -> Steps:
        """In place of the rest of ``steps``, once the link has lost its lock."""
        return self.steps()

    @property
    def first_data(self) -> int:
        """The earliest tick at which data may flow, known once ``steps`` has begun."""
        return 0

    @property
    def age(self) -> float:
        """How many ticks old the estimate is, on average, while it is used."""
        return 0.0

    def search(self, effort: float = 1.0) -> Steps:
        """Find the best layout for the estimate, at this share of the effort, and go there."""
        self._searched = self.commands.free
        found = self.planner.search(self.estimate, self.commands.free, effort * self.policy.effort)
        self.setting = (
            found if self.commands.r is None else self.planner.reached_from(self.commands.r, found)
        )
        self._made_for: tuple[Setting, Estimate, float] = (
            self.setting,
            self.estimate,
            self._searched,
        )
        yield from self.settle()

    def send(self, ticks: int) -> Generator[range, None, int]:
        """Let data flow, refreshing b and w as they go stale. Returns the tick to stop at."""
        commands = self.commands
        end = max(commands.free + ticks, commands.now + commands.latency + 1)
        while commands.free + 1.5 * self.hold < end:
            yield from self.wait(commands.free + math.ceil(self.hold))
            self.refresh()
        return end

    def wait(self, landing: int) -> Steps:
        """Until a decision would land on that tick."""
        until = max(landing - self.commands.latency, self.commands.now + 1)
        yield range(until, until)

    def review(self) -> Steps:
        """Move if that pays, and else refresh b and w."""
        if better := self._better_layout():
            self.setting = better
            yield from self.settle()
        else:
            self.refresh(restarts=int(self.hold < math.inf))

    def stale(self, since: int, tick: int) -> bool:
        """Whether a layout chosen at one tick may no longer be the best at the other."""
        return drift(self.estimate, since, tick) > STALE_LAYOUT

    def refresh(self, restarts: int = 0, *, anew: bool = False) -> None:
        """Push b and w for the middle of the time that they will stand; ``anew`` at a layout."""
        estimate, tick, tracking = self.estimate, self.commands.free, self.policy.tracking
        corrected = tracking and self.commands.reaches("cfo")
        rates = estimate.frequency if corrected else np.zeros(self.planner.users)
        self.hold, self.refreshed = hold_ticks(self.setting, estimate, tick, rates), tick
        ahead = self.hold / 2 if tracking and self.hold < SHORTEST_STAY else 0.0
        self.setting = self.planner.refit(self.setting, estimate, tick + ahead, restarts, self.age)
        self._made_for, self.refitted = (self.setting, estimate, tick + ahead), self.planner.refits
        # The correction starts from phase zero as it lands, and will have turned by then.
        turned = np.exp(2j * np.pi * rates * self.planner.numerology.centre(ahead))[:, None]
        sent = self.on_hardware(tick + ahead, anew=anew)
        self.apply(attrs.evolve(sent, b=sent.b * turned), rates)

    def reweigh(self, weights: Real | None) -> None:
        """Design for other weights from now on, without moving."""
        self.planner = attrs.evolve(self.planner, weights=weights)
        if hasattr(self, "setting"):
            with self.commands.out_of_turn():
                self.refresh(RESTARTS, anew=True)

    def on_hardware(self, tick: float, *, anew: bool) -> Setting:
        """The setting as it is to be sent. Layouts are still weighed without the hardware."""
        if not (self.planner.rated and self.planner.refits):
            return self.setting
        last = None if anew else self._backed_off
        found = self.planner.back_off(self.setting, self.estimate, tick, self.age, last)
        self._backed_off, self.refitted = found, True
        return attrs.evolve(self.setting, b=found.b, w=found.w)

    def apply(self, setting: Setting, rates: Real | None = None) -> None:
        """Send data with this setting, while the transmitters undo ``rates``."""
        rates = np.zeros(self.planner.users) if rates is None else rates
        # A clock's rate from a few pilots would do harm, with no later ones to mend it.
        clock_correction = (
            self.estimate.clock_correction if self.policy.tracking and self.policy.refit else None
        )
        corrections = (
            {"clock_correction": clock_correction.at(self.commands.free).values}
            if clock_correction
            else {}
        )
        if self.feedback:
            grid, tick = self.planner.numerology, self.commands.free
            h = self.estimate.response(setting.r, tick)[grid.active]
            setting = self.feedback.deliver(setting, h, tick, -rates, self.planner.targets)
        design, planner = self.planner.design(setting), self.planner
        forecast = CoherentForecast(design, planner, *self._made_for, self.age, self._backed_off)
        self.commands.send_data(forecast, cfo=-rates, **corrections)

    def _better_layout(self) -> Setting | None:
        """A layout whose gain over the coming stay outweighs the symbols that a move costs."""
        commands, estimate, planner, here = self.commands, self.estimate, self.planner, self.setting
        now, stay = commands.free, commands.free - self._searched
        if not (self.movable and stay >= self.stay and self.stale(self._searched, now)):
            return None
        self._searched = now
        found = planner.search(estimate, now + stay / 2, self.policy.effort / 4, here)
        found = planner.reached_from(here.r, found)
        staying, moving = (planner.mse_over(s, estimate, now, stay) for s in (here, found))
        silent = commands.drive.ticks(here.r, found.r) + planner.round_ticks + commands.latency
        pays = moving * (1.02 + silent / stay) < staying
        self.stay = SHORTEST_STAY if pays else min(2 * stay, LONGEST_GAP)
        return found if pays else None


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
