"""How long a move takes, and which antenna goes where."""

import bisect
import math

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.aperture import Aperture, gaps_to, matched
from ofdmfas.model.design import Design
from ofdmfas.numerics.arrays import Integers, Real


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


def assign(start: Real, spots: Real) -> Integers:
    """For each antenna the index of its spot, such that the longest trip is shortest.

    Among such assignments the total distance is least.
    """
    gaps, each = np.linalg.norm(start[:, None] - spots, axis=2), np.arange(len(start))
    trips = np.unique(gaps)
    first = bisect.bisect_left(trips, True, key=lambda t: gaps[each, matched(gaps > t)].max() <= t)
    return matched(np.where(gaps > trips[first], np.inf, gaps))
