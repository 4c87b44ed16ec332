"""The controller's state machine, and what every schedule does with an estimate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import TypeAlias

import attrs
import numpy as np

from ofdmfas.control.commands import CommandQueue, ControlLink, Event, State, Steps
from ofdmfas.control.guard import change, drift, hold_ticks
from ofdmfas.control.planner import CoherentForecast, Planner, Setting
from ofdmfas.control.sounding import Sounding, Synchronization
from ofdmfas.estimate import Estimate
from ofdmfas.model.channel import PROBE, Channel
from ofdmfas.model.travel import distance
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize.transceivers.backoff import BackedOff

LONGEST_GAP = 16_384  # data ticks between pilots on a still channel
SHORTEST_STAY = 256  # ticks at a layout before another is considered, since a search is costly
RESTARTS = 8  # of each subcarrier's b and w, at a new layout or for new weights
STALE = 0.05  # the drift at which a layout has lost about a tenth of its gain
WORTHWHILE = 1.02  # a move's least gain, below which two searches differ by chance

# The time in one state. It yields each window of ticks that it waits for, and returns the next.
Stay: TypeAlias = Generator[range, None, State]


class Schedule(ABC):
    """Goes from state to state, with a method for each. Subclasses say where estimates come from.

    sync          acquires the users, where their timing and frequency are not known
    steps         what is left to do
    sounding      what the latest search went by, if that was pilots
    refitted      whether the scheme's own b and w have been replaced
    interference  whether any has been noticed
    coherent      whether b has phases; a power needs none, and is taken to arrive
    feedback      the control link, unless it is ideal
    """

    estimate: Estimate
    setting: Setting
    sounding: Sounding | None = None
    refitted = interference = False
    state, coherent = State.ACQUIRING, True

    def __init__(
        self, commands: CommandQueue, planner: Planner, sync: Synchronization | None = None
    ) -> None:
        self.commands, self.planner, self.sync = commands, planner, sync
        self.policy = planner.policy
        self.events: list[Event] = []
        lossy = self.coherent and (self.policy.feedback_bits or self.policy.feedback_loss)
        self.feedback = ControlLink(planner) if lossy else None
        self.hold, self.refreshed = math.inf, 0  # ticks for which b and w stay good, and from when
        self._searched, self.stay = 0, SHORTEST_STAY
        self._backed_off: BackedOff | None = None  # what is sent, if not the setting's b and w
        self.steps = self._open()

    def _open(self) -> Steps:
        users, subcarriers = self.planner.users, self.planner.numerology.subcarriers
        self.commands.push(
            b=np.zeros((users, subcarriers), complex),
            w=np.zeros((subcarriers, self.planner.antennas), complex),
        )
        yield from self._run(State.ACQUIRING)

    def _run(self, state: State) -> Steps:
        methods = self.acquire, self.sound, self.compare, self.settle, self.track
        stays = dict(zip(State, methods, strict=False))
        while True:
            self.state = state
            self.commands.enter(state, interference=self.interference)
            if state is State.HOLDING:
                return
            state = yield from stays[state]()

    def recover(self) -> None:
        """Drop what was left to do, and acquire the users again after a loss of lock."""
        self.steps = self._run(State.ACQUIRING)

    def notice_interference(self) -> None:  # noqa: B027
        """Hear from the estimator that silence is more than noise."""

    def acquire(self) -> Stay:
        """Find the users' timing and frequency."""
        yield from ()
        return State.SOUNDING

    @abstractmethod
    def sound(self) -> Stay:
        """Start the estimate afresh, and search it for a layout."""

    def compare(self) -> Stay:
        """Choose a layout by measurement."""
        raise NotImplementedError

    @abstractmethod
    def settle(self) -> Stay:
        """Move to ``setting``, and start sending data there."""

    @abstractmethod
    def track(self) -> Stay:
        """Send data, and keep the design up to date."""

    @property
    def steady_state(self) -> State:
        return State.TRACKING if self.policy.tracking and self.policy.refit else State.HOLDING

    @property
    def age(self) -> float:
        """How many ticks old the estimate is, on average, while it is used."""
        return 0.0

    def search(self, effort: float = 1.0) -> None:
        """Find the best layout for the estimate, at this share of the effort."""
        self._searched, here = self.commands.free, self.commands.r
        origin = self.planner.fixed_layout if here is None else here
        effort *= self.policy.effort
        found = self.planner.search(self.estimate, self.commands.free, effort, origin)
        self.setting = found if here is None else self.planner.reached_from(here, found)
        self._made_for = self.setting, self.estimate, float(self._searched)

    def send(self, ticks: int) -> Steps:
        """Let data flow, refreshing b and w as they go stale."""
        commands = self.commands
        end = max(commands.free + ticks, commands.now + commands.latency + 1)
        while commands.free + 1.5 * self.hold < end:
            yield from self.wait(commands.free + math.ceil(self.hold))
            self.refresh()
        commands.wait_until(end)

    def wait(self, landing: int) -> Steps:
        """Until a decision would land on that tick."""
        until = max(landing - self.commands.latency, self.commands.now + 1)
        yield range(until, until)

    def drift(self, since: float, tick: float) -> float:
        """From 0 to 1, how far the channel is expected to change between two ticks."""
        return drift(self.estimate, since, tick)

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
        clock = self.estimate.clock_correction if self.steady_state is State.TRACKING else None
        corrections = {"clock_correction": clock.at(self.commands.free).values} if clock else {}
        if self.feedback:
            grid, tick = self.planner.numerology, self.commands.free
            h = self.estimate.held(setting.variables).response(setting.r, tick)[grid.active]
            setting = self.feedback.deliver(setting, h, tick, -rates, self.planner.targets)
        design, planner = self.planner.design(setting), self.planner
        forecast = CoherentForecast(design, planner, *self._made_for, self.age, self._backed_off)
        self.commands.send_data(forecast, cfo=-rates, **corrections)

    def finds_better_layout(self) -> bool:
        """Take a layout as the setting, if its gain over the coming stay outweighs the move."""
        commands, estimate, planner, here = self.commands, self.estimate, self.planner, self.setting
        now, stay = commands.free, commands.free - self._searched
        if stay < self.stay or self.drift(self._searched, now) < STALE:
            return False
        while stay > 2 * self.stay and self.drift(now, now + stay) > 4 * STALE:
            stay //= 2  # it changes faster than it has, so this layout will not last as long
        self._searched = now
        found = planner.search(estimate, now + stay / 2, self.policy.effort / 4, here)
        found = planner.reached_from(here.r, found)
        staying, moving = (planner.mse_over(s, estimate, now, stay) for s in (here, found))
        silent = commands.drive.ticks(here.r, found.r) + planner.round_ticks + commands.latency
        fare = self.policy.travel_price * distance(here.r, found.r)
        pays = moving * (WORTHWHILE + silent / stay) + fare < staying
        self.setting = found if pays else here
        self.stay = SHORTEST_STAY if pays else min(2 * stay, LONGEST_GAP)
        return pays


class PerfectCSISchedule(Schedule):
    """It knows the channel for all time, and sends no pilot."""

    def __init__(self, commands: CommandQueue, planner: Planner, truth: Channel) -> None:
        super().__init__(commands, planner)
        self.estimate = Estimate.exact(truth, planner.numerology)
        self._changing = bool(truth.max_doppler)

    def drift(self, since: float, tick: float) -> float:
        return change(PROBE, self.estimate, since, self.estimate, tick)

    def sound(self) -> Stay:
        yield from ()
        self.search()
        return State.SETTLING

    def track(self) -> Stay:
        while True:
            yield from self.send(SHORTEST_STAY)
            yield from self.wait(self.commands.free)
            if self.planner.movable and self.finds_better_layout():
                return State.SETTLING
            self.refresh(restarts=int(self.hold < math.inf))

    def settle(self) -> Stay:
        self.commands.move(self.setting.r, "data")
        if not self.policy.refit:
            self.apply(self.setting)
        elif self._changing:
            self.refresh(anew=True)
        else:
            self.apply(self.on_hardware(self.commands.free, anew=True))
        yield from ()
        return self.steady_state if self._changing else State.HOLDING
