"""Sounding: where the antennas stand for pilots, how many layouts pay, and the sweep over them."""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator

import attrs
import numpy as np

from ofdmfas.control.commands import CommandQueue, Steps
from ofdmfas.control.planner import Planner
from ofdmfas.control.policy import Policy
from ofdmfas.errors import InputError
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import LayoutMeasurement, PowerEstimate, users
from ofdmfas.model import Region
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.model.paths import steering
from ofdmfas.model.ports import Ports
from ofdmfas.model.region import is_rectangle, random_spots
from ofdmfas.model.travel import shortest_trip
from ofdmfas.numerics.arrays import Real

TRIES = 12
BATCH = 16  # positions sounded between two looks at the estimate


@attrs.frozen(eq=False)
class Sounding:
    """The ``estimate`` on which a layout was chosen at ``tick``, and the sounded ``positions``."""

    estimate: Estimate
    tick: int
    positions: Real


def layout_count(asked: int | None, antennas: int) -> int:
    """How many layouts to visit first: by default 4, or enough for 16 positions."""
    return asked or max(4, math.ceil(BATCH / antennas))


def sounding_layouts(
    aperture: Aperture,
    antennas: int,
    count: int,
    rng: np.random.Generator,
    *,
    reference_antenna: bool = False,
) -> list[Real]:
    """Irregular layouts whose positions together confuse directions least, of a few tried.

    With a ``reference_antenna`` all share their first position, where there is room for that.
    """
    tried = [[aperture.sample(antennas, rng) for _ in range(count)] for _ in range(TRIES)]
    if reference_antenna:
        tried = [[_around(layouts[0][:1], r, aperture, rng) for r in layouts] for layouts in tried]
    return min(tried, key=lambda layouts: _rank(np.concatenate(layouts)))


def nearest_first(
    start: Real, layouts: list[Real], aperture: Aperture, *, reference_antenna: bool
) -> Iterator[Real]:
    """The layouts in an order, and with their antennas numbered, for short trips."""
    here, left = start, list(layouts)
    while left:
        options = [
            next_to(here, layout, aperture, reference_antenna=reference_antenna) for layout in left
        ]
        nearest = min(
            range(len(left)), key=lambda i: np.linalg.norm(options[i] - here, axis=1).max()
        )
        here = options[nearest]
        del left[nearest]
        yield here


def next_to(start: Real, layout: Real, aperture: Aperture, *, reference_antenna: bool) -> Real:
    """The layout numbered for the shortest trip. A reference antenna stays the first."""
    held = int(reference_antenna and np.array_equal(start[0], layout[0]))
    return layout[shortest_trip(start, layout, aperture, held)]


def choose_by_measurement(
    measure: Callable[[list[Real]], Steps],
    rate: Callable[[], Iterable[tuple[float, LayoutMeasurement | PowerEstimate]]],
    layouts: list[Real],
    trials: int,
    batch: int,
    planner: Planner,
) -> Generator[range, None, Real]:
    """Measure the layouts, then so many ``trials`` of the best so far with one antenna moved.

    ``rate`` pairs each measurement with its MSE. The best of them all is returned.
    """
    for turn in itertools.count(0, batch):
        if layouts:
            yield from measure(layouts)
        best = min(rate(), key=lambda pair: pair[0])[1].positions
        turns = range(turn, min(turn + batch, trials))
        if not (
            layouts := [_with_one_moved(best, m, planner.aperture, planner.rng) for m in turns]
        ):
            break
    return best


def _with_one_moved(r: Real, turn: int, aperture: Aperture, rng: np.random.Generator) -> Real:
    """The layout with the antenna whose turn it is elsewhere, if there is room."""
    moved = r.copy()
    for _ in range(32):
        other = aperture.sample(len(r), rng)
        moved[turn % len(r)] = other[turn % len(r)]
        if aperture.allows(moved):
            return moved
    return other


def _around(reference: Real, layout: Real, aperture: Aperture, rng: np.random.Generator) -> Real:
    """The layout, or another, with the reference antenna in the place of the one nearest to it."""
    trial = layout
    for _ in range(20):
        others = np.delete(trial, np.linalg.norm(trial - reference, axis=1).argmin(), axis=0)
        if aperture.allows(moved := np.concatenate([reference, others])):
            return moved
        trial = aperture.sample(len(layout), rng)
    return layout


def _rank(positions: Real) -> tuple[int, float]:
    """Among few sites, leaving one out is worse than any sidelobe."""
    return -len(np.unique(positions, axis=0)), _ambiguity(positions)


def _ambiguity(positions: Real) -> float:
    """The array pattern's eighth moment over differences of direction: a soft peak sidelobe."""
    axis = np.linspace(-2, 2, 41)
    along_x, along_y = (steering(positions, np.outer(axis, unit)) for unit in np.eye(2))
    return float((abs(along_x.T @ along_y[:, 20:] / len(positions)) ** 8).sum())


MOST_POSITIONS = 64  # of one sounding sweep
WINDOW, LONGEST_SIDE = 16.0, 7.0  # square wavelengths, and wavelengths, that so many can map
KNOWN = 0.02  # the variance of a field, against its power, at which it is known well enough
SPOTS = 400  # among which the next positions are chosen
REACH = 0.35  # wavelengths, over which a pilot lowers the posterior variance


class SoundingSelector:
    """Chooses layouts of large posterior variance, over as much room as a sweep can map."""

    def __init__(self, aperture: Aperture, antennas: int, rng: np.random.Generator) -> None:
        self._aperture, self._antennas, self._rng = aperture, antennas, rng
        window = aperture
        if isinstance(aperture, Region) and (is_rectangle(aperture) or isinstance(aperture, Ports)):
            window = _window(aperture.frame, antennas)
        if isinstance(aperture, Ports) and isinstance(window, Region):
            inside = aperture.points[(abs(aperture.points) <= window.corner + 1e-9).all(1)]
            few = len(inside) < min(len(aperture.points), MOST_POSITIONS)
            spots = rng.permutation(aperture.points if few else inside)[:SPOTS]
        elif isinstance(window, Region) and is_rectangle(window):
            spots = random_spots(window, SPOTS, rng)
        else:
            spots = np.concatenate(
                [window.sample(antennas, rng) for _ in range(SPOTS // antennas + 1)]
            )
        self._spots = np.unique(spots, axis=0)

    def further(
        self, estimate: Estimate, tick: int, sounded: list[Real], *, reference_antenna: bool
    ) -> list[Real]:
        """The next batch of layouts after those ``sounded``: none if the field is known."""
        seen = np.unique(np.concatenate(sounded), axis=0)
        left = MOST_POSITIONS - len(sounded) * (self._antennas - reference_antenna)
        if left <= self._antennas // 2 or len(seen) >= len(self._spots):
            return []
        fields = [user for user in users(estimate) if user.local and user.power]
        variance = sum(user.variance(self._spots, tick) / user.power for user in fields)
        if np.mean(variance) <= KNOWN * len(fields):
            return []
        count = math.ceil(min(BATCH, left) / (self._antennas - reference_antenna))
        return self.layouts(count, np.asarray(variance), sounded[-1][: int(reference_antenna)])

    def layouts(self, count: int, variance: Real, reference_antenna: Real) -> list[Real]:
        """Each next position is the one of largest posterior variance, given those before it."""
        variance, layouts = variance * np.ones(len(self._spots)), []
        for _ in range(count):
            layout = reference_antenna
            for _ in range(self._antennas - len(reference_antenna)):
                trials = (np.vstack([layout, self._spots[i]]) for i in np.argsort(-variance))
                layout = next(filter(self._aperture.allows, trials), layout)
                distance = np.linalg.norm(self._spots - layout[-1], axis=1)
                variance *= -np.expm1(-((distance / REACH) ** 2))
            whole = len(layout) == self._antennas
            layouts.append(layout if whole else self._aperture.sample(self._antennas, self._rng))
        return layouts


def _window(region: Region, antennas: int) -> Region:
    """The middle of a region: all of it, unless it is too large to map."""
    width, height = min(region.width, LONGEST_SIDE), min(region.height, LONGEST_SIDE)
    while (width + 0.5) * (height + 0.5) > WINDOW:
        width, height = (0.95 * width, height) if width > height else (width, 0.95 * height)
    window = attrs.evolve(region, width=width, height=height)
    try:
        fixed_layout(window, 2 * antennas)
    except InputError:
        return region
    return window


SLOW_TRIP = 1.5  # wavelengths: a usual move, by which to judge whether moves are slow
MOST_LAYOUTS = 48  # that are compared by measurement, each against all before it
CHECK, FIRST_CHECK = 3, 6  # ticks; the outer ones may hold our own echoes, and are not tested
SHORTEST_CHECKED = 64  # ticks of a stream, in which interference could not be measured anyway
CHECK_GAP = 400  # ticks between two checks for interference, which then cost under 1%
LISTENING = 8  # silent ticks an antenna where they stay: a covariance from so many costs 3% a null


class Sweeper:
    """Commands the sweeps of one stream.

    coded       whether all users send at once, so that their frequencies are needed first
    horizon     the ticks that the stream will last
    budget      the ticks that the next sweep may take; at first what is left of the pilots' share
    visit_ticks that a layout of the latest sweep took, on average
    sounded     the layouts of the latest sweep
    listens     whether interference is measured before all pilots; None checks now and then
    first_data  the earliest tick at which data may flow, known once the first sweep has begun
    """

    def __init__(
        self,
        commands: CommandQueue,
        planner: Planner,
        *,
        coded: bool,
        horizon: float,
        listens: bool | None,
    ) -> None:
        self._commands, self._planner, self._policy = commands, planner, planner.policy
        self._round, self._coded, self._horizon = planner.round_ticks, coded, horizon
        self._slow = commands.untimed or commands.drive.ticks_for(SLOW_TRIP) > 2 * self._round
        may_hold_one = planner.antennas > 1 and planner.movable
        self._reference = self._policy.reference_antenna and self._slow and may_hold_one
        self.sounded: list[Real] = []
        self.listens = listens if horizon > SHORTEST_CHECKED else bool(listens)
        self.first_data = self._check_due = 0
        self.budget = self.visit_ticks = math.inf

    def opening_layouts(self) -> list[Real]:
        """Draw those that are sounded before anything is known."""
        planner, count = self._planner, layout_count(self._policy.layouts, self._planner.antennas)
        if self._reference and not self._policy.layouts:
            count = max(count, math.ceil((BATCH - 1) / (planner.antennas - 1)))
        return sounding_layouts(
            planner.aperture,
            planner.antennas,
            count,
            planner.rng,
            reference_antenna=self._reference,
        )

    def sound(self, layouts: list[Real], *, moving: bool) -> Steps:
        """Start the estimate afresh, from pilots at each layout in turn."""
        commands, rounds = self._commands, [self._rounds if moving else 1] * len(layouts)
        # A repeated round gives the frequencies, without which coded pilots leak into each other.
        if self._coded and moving and self.affords(len(layouts) + 2):
            rounds[0] = 2
        self._began, self.sounded = commands.push(sounding=self._round * sum(rounds)), []
        for layout, count in zip(layouts, rounds, strict=True):
            if commands.r is not None:
                layout = next_to(
                    commands.r, layout, self._planner.aperture, reference_antenna=self._reference
                )
            self._visit(layout, count, moving=moving)
        self.check(then="pilot")
        if moving and not self.first_data:
            self.budget = self._policy.pilot_share * self._horizon - self._began
        settling = self._policy.refit * (self._round + commands.latency)
        self.first_data = self.first_data or commands.free + commands.latency + settling
        yield range(self._began, commands.free)

    def explore(self, latest: Callable[[], Estimate]) -> Steps:
        """Sound on while a dense field is uncertain, and there is time."""
        commands = self._commands
        while not self._policy.layouts and any(latest().dense):
            layouts = self._selector.further(
                latest(), commands.free, self.sounded, reference_antenna=self._reference
            )
            # Among interferers, half of the layouts are kept for comparing.
            room = self.room(0.5 if self.listens else 1)
            if not (layouts := layouts[: max(room, 0)]):
                break
            for layout in nearest_first(
                self.sounded[-1], layouts, self._planner.aperture, reference_antenna=self._reference
            ):
                self._visit(layout, self._rounds)
            yield range(commands.now, commands.free)

    def visit(self, layouts: list[Real]) -> Steps:
        """Add a round of pilots at each of these."""
        for layout in layouts:
            self._visit(layout, 1)
        yield range(self._commands.now, self._commands.push(mode="idle"))

    def check(self, then: str) -> range:
        """Keep silent for a test of interference, if one is due, and then switch to that mode."""
        commands = self._commands
        if self.listens is not None or commands.free < self._check_due:
            return range(0)
        longest = int(np.clip(self._horizon / CHECK_GAP + 1, CHECK, FIRST_CHECK))
        silence = commands.spend(CHECK if self._check_due else longest, mode="listen")
        self._check_due = commands.push(mode=then) + CHECK_GAP
        return silence

    def room(self, share: float = 1) -> int:
        """Count the layouts that the sweep may still visit, on this share of its budget."""
        self.visit_ticks = (self._commands.free - self._began) / len(self.sounded)
        fits = self.budget / self.visit_ticks
        most = self._policy.layouts or (MOST_LAYOUTS if self.listens else MOST_POSITIONS)
        return int(share * min(fits, most)) - len(self.sounded)

    def affords(self, rounds: int) -> bool:
        """Whether so many more rounds of pilots leave a short stream time for data."""
        return self.first_data + rounds * self._round <= self._horizon / 2

    @functools.cached_property
    def _selector(self) -> SoundingSelector:
        return SoundingSelector(self._planner.aperture, self._planner.antennas, self._planner.rng)

    @property
    def _rounds(self) -> int:
        """Over slow moves a frequency is ambiguous, unless pilots come in pairs."""
        return 2 if self._commands.drive.speed or self._slow else 1

    def _visit(self, layout: Real, rounds: int, *, moving: bool = True) -> None:
        self._commands.move(layout, "pilot")
        if self.listens and (moving or not self.sounded):
            ticks = len(layout) + 2 if moving else LISTENING * len(layout)
            self._commands.spend(ticks, mode="listen")
        self._commands.spend(rounds * self._round, mode="pilot")
        self.sounded.append(layout)


def shortest_opening(policy: Policy, round_ticks: int, antennas: int, latency: int) -> int:
    """The ticks that sounding takes before any data, if the antennas move in no time."""
    sweep = round_ticks * layout_count(policy.layouts, antennas) + latency
    return sweep + policy.refit * (round_ticks + latency)
