"""The controller's state, its commands in the order of time, and the link that carries them."""

import enum
import math
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from ofdmfas.control.planner import Forecast, Planner, Setting
from ofdmfas.errors import WiringError
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.problem import subcarrier_mse
from ofdmfas.model.travel import route
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Block
from ofdmfas.theory.rated import ratings_of


class State(enum.StrEnum):
    """What the controller is doing. Only the last two carry data."""

    ACQUIRING = "acquiring"  # the users' timing and frequency
    SOUNDING = "sounding"  # the channel, for a new estimate
    COMPARING = "comparing"  # layouts by measurement, where no estimate predicts them
    SETTLING = "settling"  # at the chosen layout
    TRACKING = "tracking"
    HOLDING = "holding"  # one design for good


@attrs.frozen
class Status:
    """The controller's ``state`` at a ``tick``.

    interference  whether it has noticed any, and so measures it on silent symbols
    ticks         that it has spent in each state before then
    """

    state: State
    tick: int = 0
    interference: bool = False
    ticks: Mapping[str, int] = attrs.Factory(dict)

    def at(self, tick: int) -> Self:
        """Return the status at a later tick, if the state lasts until then."""
        spent = self.ticks.get(self.state, 0) + tick - self.tick
        ticks = {**self.ticks, self.state.value: spent} if spent else self.ticks
        return attrs.evolve(self, tick=tick, ticks=ticks)

    def __str__(self) -> str:
        return f"{self.state}{' among interferers' * self.interference}"


@attrs.frozen
class Event:
    """Something that the controller did because pilots contradicted its prediction.

    kind  "widened its model", "went back", "estimated in place", "sounded again",
          "gave up ranging", "lost a user" or "saw motion"; and from a radio "underflow",
          "overflow", "lost burst" or "lost lock"
    """

    tick: int
    kind: str
    cause: str

    def __str__(self) -> str:
        return f"at tick {self.tick:,} the controller {self.kind}: {self.cause}"


# A stretch of a schedule. It yields each window of ticks that it waits for.
Steps: TypeAlias = Generator[range, None, None]


class CommandQueue:
    """Pushes a schedule's values through the controller's block, one after another in time.

    Nothing else advances a schedule's time.

    drive    what moves the antennas
    ratings  those of the controller's input
    free     the first tick that no command has taken
    first_data  the earliest tick at which data may flow, known once the first sweep has begun
    overhead  the ticks so far that carry no data
    r        the layout last commanded
    scale    (K,): the rms of the users' symbols, if that is not 1, by which b is divided
    """

    def __init__(self, block: Block, needed: set[str], region: Aperture | None = None) -> None:
        if missing := sorted(needed - block.controls):
            raise WiringError(f"connect its {' and '.join(missing)} with Flowgraph.control()")
        self.ratings = ratings = ratings_of(block.specs["input"])
        self._block, self.drive, self.free = block, ratings.drive, 0
        self._region, self._mode, self.overhead, self.first_data = region, "idle", 0, 0
        self._statuses = deque([Status(State.ACQUIRING)], maxlen=2 * len(State))
        self._names = block.controls - ({"clock_correction"} if ratings.bursts else set())
        self.r: Real | None = None
        self.scale: Real | None = None
        self._kept: tuple[str, ...] = ()  # as they are, whatever is pushed
        self._designs: deque[tuple[int, Forecast]] = deque()

    @property
    def now(self) -> int:
        """The tick of the decision at hand."""
        return self._block.tick

    @property
    def latency(self) -> int:
        return self._block.latency

    def reaches(self, name: str) -> bool:
        """Whether some block takes this value."""
        return name in self._names

    def push(self, *, quiet: bool = False, **values: Any) -> int:
        """Send the values that some block takes. Returns their tick, the first free one."""
        values = {name: value for name, value in values.items() if name not in self._kept}
        taken = {name: value for name, value in values.items() if self.reaches(name)}
        self._mode = values.get("mode", self._mode)
        return self._block.push(at=self.free, quiet=quiet, **taken)

    def wait_until(self, tick: int) -> None:
        """Let what was commanded go on up to that tick, unless it is taken already."""
        self.overhead += max(tick - self.free, 0) * (self._mode != "data")
        self.free = max(tick, self.free)

    def spend(self, ticks: int, **values: Any) -> range:
        """Push the values, and return the ticks for which they then stand."""
        first = self.push(**values)
        self.wait_until(first + ticks)
        return range(first, self.free)

    def enter(self, state: State, *, interference: bool = False) -> None:
        """Change the status from the first free tick on."""
        last = self._statuses[-1].at(self.free)
        self._statuses.append(attrs.evolve(last, state=state, interference=interference))

    def status(self, tick: int) -> Status:
        """The one in force at a recent tick."""
        known = tuple(self._statuses)
        return next((one for one in known[::-1] if one.tick <= tick), known[0]).at(tick)

    @contextmanager
    def out_of_turn(self) -> Iterator[None]:
        """Designs land as soon as they can, and leave queued pilots and moves alone."""
        free = self.free
        self.free = self.now + self.latency
        self._kept = ("mode", "r", "variables")
        yield
        self.free, self._kept = max(free, self.free), ()
        self._designs = deque(sorted(self._designs, key=lambda entry: entry[0]))

    def move(self, layout: Real, then: str) -> None:
        """Send the antennas off, keep silent while they travel, and switch mode as they arrive."""
        start = self.r if self.drive.speed else None
        for place in route(start, layout, self._region):
            ticks = 0 if self.r is None else self.drive.ticks(self.r, place)
            self.spend(ticks, r=place, mode="idle" if ticks else then)
            self.r = place
        if ticks:
            self.push(mode=then)

    def send_data(self, forecast: Forecast, **corrections: Any) -> None:
        """Send data with the design of this forecast, and these corrections at the transmitters."""
        self._designs.append((self.free, forecast))
        self.push(quiet=True, forecast=forecast)
        design, b, scale = forecast.design, forecast.design.b, self.scale
        b = b if scale is None else b / np.where(scale, scale, np.inf)[:, None]
        self.push(b=b, w=design.w, r=self.r, variables=design.variables, **corrections, mode="data")

    def landed(self, tick: int) -> Forecast | None:
        """The forecast of the latest design to have come into force since the last call, if any."""
        design = None
        while self._designs and self._designs[0][0] <= tick:
            design = self._designs.popleft()[1]
        return design


HEADER_BITS = 128  # of a message: its user, its tick, and the oscillator's corrections
UNQUANTIZED_BITS = 32


@attrs.frozen(kw_only=True)
class Feedback:
    """What a control link carried, and what it cost.

    messages, lost  one for each user and design
    symbols         their airtime
    mse             what rounding and losses add to the MSE, as the CSI predicts it
    """

    messages: int
    lost: int
    symbols: int
    mse: float


class ControlLink:
    """Rounds b, and leaves a user that misses a message with its last one.

    The corrections of its oscillator always arrive.
    """

    def __init__(self, planner: Planner) -> None:
        self._policy, self._grid = planner.policy, planner.numerology
        self._rng = planner.rng.spawn(1)[0]
        self._b: Complex = np.zeros((planner.users, self._grid.active.sum()), complex)
        self._cfo: Real = np.zeros(planner.users)
        self._tick = self._messages = self._lost = 0
        self._first: int | None = None
        self._added = self._summed = 0.0  # to the MSE: now, and over the ticks before

    def deliver(self, setting: Setting, h: Complex, tick: int, cfo: Real, weights: Real) -> Setting:
        """With the b that the users have from that tick on, under this CFO correction."""
        bits, ticks = self._policy.feedback_bits, tick - self._tick
        lost = self._rng.random(len(cfo)) < self._policy.feedback_loss
        # A new correction starts from phase zero, so what the last has turned goes into b.
        turned = np.exp(2j * np.pi * self._cfo * (self._grid.centre(ticks) - self._grid.centre(0)))
        old = self._b * turned[:, None]
        # b and w may turn together, so take the phase at which an old b fits best.
        phase = np.exp(1j * np.angle((setting.b.conj() * old).sum(0)))
        setting = attrs.evolve(setting, b=setting.b * phase, w=setting.w * phase[:, None])
        new = setting.b if bits is None else quantized(setting.b, bits)
        self._b = np.where(lost[:, None], old, new)
        self._messages, self._lost = self._messages + len(lost), self._lost + int(lost.sum())
        self._first = tick if self._first is None else self._first
        self._summed += self._added * ticks
        sent, meant = (
            subcarrier_mse(h, b, setting.w, 0, weights).mean() for b in (self._b, setting.b)
        )
        self._tick, self._cfo, self._added = tick, cfo, float(sent - meant)
        return attrs.evolve(setting, b=self._b)

    def account(self, end: int) -> Feedback:
        """Up to that tick."""
        policy, active, end = self._policy, self._b.shape[1], max(end, self._tick + 1)
        bits = self._messages * (HEADER_BITS + active * (policy.feedback_bits or UNQUANTIZED_BITS))
        return Feedback(
            messages=self._messages,
            lost=self._lost,
            symbols=math.ceil(bits / (policy.feedback_rate * active)),
            mse=(self._summed + self._added * (end - self._tick)) / (end - (self._first or 0)),
        )


def quantized(b: Complex, bits: int) -> Complex:
    """In phase and in magnitude, up to each user's largest. No user's mean power grows."""
    levels = 2 ** max((bits - 2) // 2, 0)  # the phase has 2 pi to cover, and so gets more
    largest, turn = abs(b).max(1, keepdims=True) + 1e-300, 2 * np.pi * levels / 2**bits
    size = largest * np.rint(abs(b) / largest * levels).clip(1) / levels
    power = [(abs(one) ** 2).sum(1, keepdims=True) for one in (b, size)]
    size *= np.sqrt(np.minimum(power[0] / np.maximum(power[1], 1e-300), 1))
    return np.asarray(size * np.exp(1j * turn * np.rint(np.angle(b) / turn)))
