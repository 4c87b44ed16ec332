"""What the controller has commanded, and from which tick on it is still free to."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import attrs
import numpy as np

from ofdmfas.control.planner import Forecast
from ofdmfas.control.status import State, Status
from ofdmfas.errors import WiringError
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.travel import route
from ofdmfas.numerics.arrays import Real
from ofdmfas.runtime import Block
from ofdmfas.theory.rated import ratings_of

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
