"""Closing the loop."""

import math
from collections import deque
from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np
from attrs.validators import optional
from numpy.typing import ArrayLike

from ofdmfas import limits
from ofdmfas.arrays import Array, Real
from ofdmfas.checks import flag, kind, non_negative_per_user, number, whole
from ofdmfas.control import planner
from ofdmfas.control.planner import Planner, Setting
from ofdmfas.control.sounding import layout_count, sounding_layouts
from ofdmfas.errors import InputError, WiringError
from ofdmfas.estimate import Estimate
from ofdmfas.model import Design, Paths, Region
from ofdmfas.model.paths import A_PATHS
from ofdmfas.model.region import A_REGION
from ofdmfas.model.travel import assign, travel_ticks
from ofdmfas.optimize import fixed_layout, fpa
from ofdmfas.optimize.registry import check_scheme
from ofdmfas.optimize.search.attempt import MAX_EFFORT
from ofdmfas.runtime import Block, Spec, Update, stream
from ofdmfas.streams import noise_amplitude, numerology_of

# A stretch of the timetable. It yields each window that it waits for.
Steps: TypeAlias = Generator[range, None, None]

LONGEST_GAP = 16_384  # data ticks between pilots on a still channel
SHORTEST_STAY = 256  # ticks at a layout before another is considered
STALE_LAYOUT = 0.05  # how far the paths must have drifted for that
SETTLING_RESTARTS = 8  # of each subcarrier's b and w, on arrival at a layout


@attrs.define(eq=False, kw_only=True)
class Controller(Block):
    """Sounds the channel, optimizes on the estimate, and keeps b, w and r up to date.

    It pushes ``b``, ``w``, ``r``, ``mode`` (to the pilot inserter), ``sounding`` (to the
    estimator) and, if that is connected, ``cfo`` (to a ``CarrierOffset`` that corrects the
    transmitters). The design in force stays in ``design``. From the stream it learns K, M, the
    noise variance and the antennas' rated speed.

    power        the limit on |b|^2: one number, or one a user; by default the pilots' power
    region       where the antennas may stand
    scheme       a name in ``ofdmfas.optimize.SCHEMES``, or a function like those; with "fpa"
                 the antennas never move, not even to sound
    effort       passed to the scheme
    layouts      visited while sounding, one pilot a user at each; by default 4, or 16 / M if more
    refit        sound again at the scheme's layout and fit b and w to that; without it the
                 scheme's own b and w are pushed and stand, untracked
    tracking     go on with pilots for the whole stream; without it the first design stands
    pilot_share  the most of the stream that tracking may spend on pilots
    robust       minimize the MSE expected under the estimate's error
    paths        the true paths, for perfect CSI; then no pilot is sent, and the input is not read
    """

    power: ArrayLike | None = None
    region: Region = attrs.field(factory=Region, validator=kind(Region, A_REGION))
    scheme: str | Callable[..., Any] = "joint"
    effort: float = attrs.field(default=1.0, validator=number(1e-3, MAX_EFFORT))
    layouts: int | None = attrs.field(default=None, validator=optional(whole(1, 256)))
    refit: bool = attrs.field(default=True, validator=flag)
    tracking: bool = attrs.field(default=True, validator=flag)
    pilot_share: float = attrs.field(default=0.2, validator=number(1e-4, 0.9))
    robust: bool = attrs.field(default=True, validator=flag)
    paths: Paths | None = attrs.field(
        default=None, validator=optional(kind(Paths, A_PATHS)), repr=False
    )
    design: Design | None = attrs.field(default=None, init=False, repr=False)
    inputs = stream()

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, ...]:
        check_scheme("scheme", self.scheme)
        power, antennas = self._sizes(specs["input"])
        limits.check_elements(
            pilots=0 if self.paths else len(power) * layout_count(self.layouts, antennas),
            antennas=antennas,
            subcarriers=numerology_of(specs["input"]).subcarriers,
        )
        fixed_layout(self.region, antennas)  # refuses antennas that cannot fit
        return ()

    def _sizes(self, spec: Spec) -> tuple[Real, int]:
        """Each user's power limit, and the number of antennas."""
        antennas = spec.axes.get("antenna", spec.facts.get("antennas"))
        if antennas is None or (self.paths is None and spec.dtype != object):
            raise WiringError(f"the input is {spec}; feed it from an Estimator")
        power = spec.facts.get("power") if self.power is None else self.power
        if power is None:
            raise InputError("give the power limit, as there are no pilots to take it from")
        users = self.paths.users if self.paths else len(spec.facts["power"])
        return non_negative_per_user("power", power, users), antennas

    def start(self) -> None:
        needed = {"b", "w", "r"} if self.paths else {"b", "w", "r", "mode", "sounding"}
        if missing := sorted(needed - self.controls):
            raise WiringError(f"connect its {' and '.join(missing)} with Flowgraph.control()")
        spec = self.specs["input"]
        power, self._antennas = self._sizes(spec)
        self._grid, self._users, self._noise = spec.numerology, len(power), noise_amplitude(spec)
        self._speed: float | None = spec.facts.get("antenna_speed")
        self._planner = Planner(
            power / self._noise**2, self._antennas, self.region, self.scheme, self.robust, self.rng
        )
        self._movable = self.scheme not in ("fpa", fpa)
        self._r: Real | None = None
        self._free = 0  # the first tick that the timetable leaves open
        self._searched, self._stay = 0, SHORTEST_STAY
        self._gap = self._shortest_gap = math.ceil(self._users * (1 / self.pilot_share - 1))
        self.design = None
        self._pending: deque[tuple[int, Design]] = deque()
        self._steps = self._timetable()
        self._window = next(self._steps, None)

    def work(self, estimates: Array) -> None:
        if self.paths is None and len(pilots := np.flatnonzero(self.tags["pilot"])):
            self._estimate: Estimate = estimates[pilots[-1]]

    def on_update(self, update: Update) -> None:
        while self._pending and self._pending[0][0] <= update.tick:
            self.design = self._pending.popleft()[1]

    def window(self) -> range | None:
        return self._window

    def decide(self) -> None:
        self._free = max(self._free, self.tick + self.latency)
        self._window = next(self._steps, None)

    def _timetable(self) -> Steps:
        silence = np.zeros((self._users, self._grid.subcarriers), complex)
        self.push(b=silence, w=np.zeros((self._grid.subcarriers, self._antennas), complex))
        if self.paths:
            self._estimate = Estimate.exact(self.paths, self._grid)
            yield from self._settle(self._planner.search(self._estimate, 0, self.effort))
        else:
            yield from self._acquire()
        if self.tracking and self.refit:
            yield from self._track()

    def _acquire(self) -> Steps:
        """Sound at several layouts, search for the best one, and go there."""
        count = layout_count(self.layouts, self._antennas)
        self._movable = self.scheme not in ("fpa", fpa)
        if self._movable:
            yield from self._sound(sounding_layouts(self.region, self._antennas, count, self.rng))
        else:
            yield from self._sound([fixed_layout(self.region, self._antennas)] * count)
        self._searched = self._free
        yield from self._settle(self._planner.search(self._estimate, self._free, self.effort))
        if self._movable and self._estimate.lost:
            # The paths did not foretell this layout. Learn it where it is, and stay.
            self._movable = False
            yield from self._sound([self._setting.r] * max(count, 2))
            self._refresh(SETTLING_RESTARTS)

    def _sound(self, layouts: list[Real]) -> Steps:
        """Start the estimate afresh, from pilots at each layout in turn."""
        # Over slow moves a frequency is ambiguous, unless pilots come in pairs.
        pilots = self._users * (2 if self._speed and self._movable else 1)
        first = self.push(at=self._free, sounding=pilots * len(layouts))
        for layout in layouts:
            self._move(layout if self._r is None else layout[assign(self._r, layout)], "pilot")
            self._free += pilots
        self._gap = self._shortest_gap
        yield range(first, self._free)

    def _settle(self, setting: Setting) -> Steps:
        """Go to a layout, sound once more there, and send data."""
        self._setting = setting if self._r is None else planner.reached_from(self._r, setting)
        sounds = self.refit and not self.paths
        self._move(self._setting.r, "pilot" if sounds else "data")
        if sounds:
            self._free += self._users
            yield range(self.tick, self._free)
            self._refresh(SETTLING_RESTARTS)
        elif self.refit and self._estimate.paths.doppler.any():
            self._refresh()
        elif not (self.paths or self._movable):  # pilots in place tell more than their plane waves
            self._refresh(SETTLING_RESTARTS)
        else:
            self._apply(self._setting, np.zeros(self._users))

    def _track(self) -> Steps:
        """Alternate data and pilots, with the longest gap over which the estimate stays good."""
        sounded, patience = self._free, 4 * self._free + self._gap
        while not self.paths or self.paths.doppler.any():
            yield from self._send(SHORTEST_STAY if self.paths else self._gap)
            if not self.paths:
                yield from self._probe()
            if self._estimate.lost and self._free > sounded + patience:
                yield from self._acquire()
                sounded, patience = self._free, min(2 * patience, 2 * LONGEST_GAP)
            elif better := self._better_layout():
                yield from self._settle(better)
            else:
                self._refresh(restarts=int(self._hold < math.inf))

    def _send(self, ticks: int) -> Steps:
        """Let data flow, refreshing b and w from the predicted channel as they go stale."""
        end = max(self._free + ticks, self.tick + self.latency + 1)
        while self._free + 1.5 * self._hold < end:
            yield from self._wait(self._free + math.ceil(self._hold))
            self._refresh()
        if self.paths:
            yield from self._wait(end)
        self._free = max(self._free, end)

    def _wait(self, landing: int) -> Steps:
        """Until a decision would land on that tick."""
        until = max(landing - self.latency, self.tick + 1)
        yield range(until, until)

    def _probe(self) -> Steps:
        """One pilot from each user. The less they surprise, the later the next ones come."""
        before, first = self._estimate, self.push(at=self._free, mode="pilot")
        self._free = self.push(at=first + self._users, mode="data")
        yield range(first, self._free)
        miss = planner.surprise(self._setting, before, self._estimate, self.tick)
        factor = 2.0 if miss < 0.1 else 0.5 if miss > 0.3 else 1.0
        gap = min(round(self._gap * factor), LONGEST_GAP)
        # Moves are weighed after pilots, so the layout must not go stale in between.
        while self._movable and gap > self._stay and self._stale(self.tick, self.tick + gap // 2):
            gap //= 2
        self._gap = max(gap, self._shortest_gap)

    def _stale(self, since: int, tick: int) -> bool:
        return planner.drift(self._estimate, since, tick) > STALE_LAYOUT

    def _better_layout(self) -> Setting | None:
        """A layout whose gain over the coming stay outweighs the symbols that a move costs."""
        now, estimate = self._free, self._estimate
        stay = now - self._searched
        if not (self._movable and stay >= self._stay and self._stale(self._searched, now)):
            return None
        self._searched = now
        found = self._planner.search(estimate, now + stay / 2, self.effort / 4, self._setting)
        found = planner.reached_from(self._setting.r, found)
        here, there = (
            self._planner.mse_over(s, estimate, now, stay) for s in (self._setting, found)
        )
        silent = travel_ticks(self._setting.r, found.r, self._speed) + self._users + self.latency
        pays = there * (1.02 + silent / stay) < here
        self._stay = SHORTEST_STAY if pays else min(2 * stay, LONGEST_GAP)
        return found if pays else None

    def _move(self, layout: Real, then: str) -> None:
        """Send the antennas off, keep silent while they travel, and switch mode as they arrive."""
        ticks = 0 if self._r is None else travel_ticks(self._r, layout, self._speed)
        self._push(r=layout, mode="idle" if ticks else then)
        self._r, self._free = layout, self._free + ticks
        if ticks:
            self._push(mode=then)

    def _refresh(self, restarts: int = 0) -> None:
        """Push b and w for the middle of the time that they will stand."""
        estimate, tick, grid = self._estimate, self._free, self._grid
        corrected = self.tracking and "cfo" in self.controls
        rates = planner.shared_rates(estimate) if corrected else np.zeros(self._users)
        self._hold = planner.hold_ticks(self._setting, estimate, tick, rates)
        ahead = self._hold / 2 if self.tracking and self._hold < SHORTEST_STAY else 0.0
        age = self.latency + (self._users + self._gap) / 2
        self._setting = self._planner.refit(self._setting, estimate, tick + ahead, restarts, age)
        # The correction starts from phase zero as it lands, and will have turned by then.
        turned = np.exp(2j * np.pi * rates * grid.centre(ahead))[:, None]
        self._apply(attrs.evolve(self._setting, b=self._setting.b * turned), rates)

    def _apply(self, setting: Setting, rates: Real) -> None:
        # The planner works in unit noise.
        scaled = attrs.evolve(setting, b=setting.b * self._noise, w=setting.w / self._noise)
        design = self._planner.design(scaled, self._estimate)
        self._pending.append((self._free, design))
        self._push(b=design.b, w=design.w, r=self._r, cfo=-rates, mode="data")

    def _push(self, **values: Any) -> None:
        self.push(at=self._free, **{k: v for k, v in values.items() if k in self.controls})
