"""Antennas on their way: how long a move takes, its price, and its route."""

import itertools
import math

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.aperture import Aperture, assign, gaps_to, matched
from ofdmfas.model.ports import Ports
from ofdmfas.model.problem import Design
from ofdmfas.model.region import Region
from ofdmfas.numerics.arrays import Integers, Mask, Real


@attrs.frozen
class Drive:
    """What moves the antennas: motors, switches, or with neither something instant.

    speed         in wavelengths a tick
    switch_ticks  that any change of ports takes
    """

    speed: float | None = None
    switch_ticks: int = 0

    def __attrs_post_init__(self) -> None:
        if self.speed and self.switch_ticks:
            raise InputError("antennas either travel at a speed or switch in some ticks; give one")

    def ticks(self, start: Real, end: Real) -> int:
        """That a move from one layout to another takes."""
        longest = float(np.linalg.norm(end - start, axis=1).max())
        return math.ceil(self.ticks_for(longest) - 1e-9) if longest else 0

    def ticks_for(self, distance: float) -> float:
        return distance / self.speed if self.speed else self.switch_ticks


@attrs.frozen(eq=False)
class TravelPrice:
    """A penalty: ``price`` times the wavelengths that all antennas go from ``start``."""

    price: float
    start: Real

    def __call__(self, design: Design) -> float:
        return self.price * distance(self.start, design.positions)


def distance(start: Real, end: Real) -> float:
    """The fewest wavelengths in all that take antennas from one layout to another."""
    gaps = gaps_to(start, end)
    return float(gaps[np.arange(len(gaps)), matched(gaps)].sum())


def shortest_trip(start: Real, layout: Real, aperture: Aperture, held: int = 0) -> Integers:
    """The order of a layout's positions for antennas at ``start``, of which ``held`` stay first.

    It stays as it is where the aperture tells its antennas apart, as with a rail for each.
    """
    order = np.r_[:held, held + assign(start[held:], layout[held:])]
    return np.asarray(order if aperture.allows(layout[order]) else np.arange(len(layout)))


STEPS, ROUNDS = 32, 400
MARGIN = 1.12  # of the spacing at a waypoint, so that the straight legs between them keep it


def route(start: Real | None, end: Real, aperture: Aperture | None) -> list[Real]:
    """The layouts to go to, in straight lines and together. The last is ``end``.

    The straight way is bent where antennas come too close. If they are too crowded for that, it
    stays straight.
    """
    if start is None or len(start) < 2:
        return [end]
    if not isinstance(aperture, Region) or isinstance(aperture, Ports):
        return [end]
    spacing = min(aperture.min_spacing, *(closest(r, r) for r in (start, end))) * (1 - 1e-9)
    if closest(start, end) >= spacing:
        return [end]
    corner = np.maximum(aperture.corner, abs(np.r_[start, end]).max(0))
    for attempt in range(8):
        # One that has no need to move may be the phase reference, and yields only if it must.
        free = (start != end).any(1, keepdims=True) | (attempt >= 4)
        path = _bent(start, end, MARGIN * spacing, corner, free, np.random.default_rng(attempt))
        if all(closest(*leg) >= spacing for leg in itertools.pairwise(path)):
            return _shortened(path, spacing)
    return [end]


def closest(start: Real, end: Real) -> float:
    """The least distance between two antennas on the straight way."""
    first, second = np.triu_indices(len(start), 1)
    apart, change = ((r[first] - r[second]) for r in (start, end - start))
    when = -(apart * change).sum(1) / np.maximum((change**2).sum(1), 1e-300)
    return float(np.linalg.norm(apart + when.clip(0, 1)[:, None] * change, axis=1).min())


def _bent(
    start: Real, end: Real, spacing: float, corner: Real, free: Mask, rng: np.random.Generator
) -> Real:
    """An elastic band (steps, M, 2), which neighbours push aside."""
    shares = np.linspace(0, 1, STEPS + 1)[:, None, None]
    path = start + shares * (end - start)
    path += free * np.sin(np.pi * shares) * rng.normal(0, 0.3 * spacing, start.shape)
    path[[0, -1]] = start, end
    for left in range(ROUNDS, 0, -1):
        inner = path[1:-1]
        inner += 0.5 * min(4 * left / ROUNDS, 1) * ((path[:-2] + path[2:]) / 2 - inner)
        apart = inner[:, :, None] - inner[:, None]
        distance = np.linalg.norm(apart, axis=3, keepdims=True) + 1e-12
        inner += 0.5 * free * (apart / distance * (spacing - distance).clip(0)).sum(2)
        inner[:] = inner.clip(-corner, corner)
    return np.asarray(path)


def _shortened(path: Real, spacing: float) -> list[Real]:
    here, kept = 0, []
    while here < STEPS:
        here = max(n for n in range(here + 1, STEPS + 1) if closest(path[here], path[n]) >= spacing)
        kept.append(path[here])
    return kept


class Positioner:
    """Where commanded antennas really are. They go in straight lines, or switch, together.

    Each antenna that is sent somewhere new misses by N(0, error^2) wavelengths on each axis.
    ``travel`` is the length of all trips as commanded, in wavelengths.
    """

    def __init__(self, drive: Drive, error: float, rng: np.random.Generator) -> None:
        self._drive, self._error, self._rng = drive, error, rng
        nowhere: Real = np.empty((0, 2))
        self._start = self._goal = self._miss = nowhere
        self._departure = self.arrival = 0
        self.travel = 0.0

    def command(self, goal: Real, tick: int) -> None:
        """Send the antennas off at the start of ``tick``. The first command places them."""
        miss = self._error * self._rng.standard_normal(goal.shape)
        if len(self._goal):
            miss = np.where((goal == self._goal).all(1, keepdims=True), self._miss, miss)
            here = self._nominal(np.array([float(tick)]))[0]
            self.travel += _length(goal - here) - _length(self._goal - here)
        else:
            here = goal
        self._start, self._goal, self._miss = here, goal, miss
        self._departure, self.arrival = tick, tick + self._drive.ticks(here, goal)

    def positions(self, tick: int, ticks: int) -> Real:
        """In the middle of each tick, (ticks, M, 2)."""
        if tick >= self.arrival:
            return np.repeat((self._goal + self._miss)[None], ticks, axis=0)
        return self._nominal(np.arange(tick, tick + ticks) + 0.5) + self._miss

    def _nominal(self, times: Real) -> Real:
        if self._drive.switch_ticks:  # never between two ports
            return np.where((times < self.arrival)[:, None, None], self._start, self._goal)
        left = np.maximum(self.arrival - times, 0) / max(self.arrival - self._departure, 1)
        return np.asarray(self._goal + left[:, None, None] * (self._start - self._goal))


def _length(trips: Real) -> float:
    return float(np.linalg.norm(trips, axis=1).sum())
