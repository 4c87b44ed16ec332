"""A region in which antennas stand only on switched ports."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.aperture import NEAR, gaps_to, matched, on_own_points
from ofdmfas.model.channel import Channel, as_positions, is_ours
from ofdmfas.model.region import SLACK, Region, clear_of, lattice
from ofdmfas.numerics.arrays import ArrayLike, Integers, Mask, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole, finite_array

MOST_STEPS = 100_000  # of a search for layouts, after which there are taken to be no more


def _places(points: ArrayLike) -> tuple[tuple[float, float], ...]:
    array = finite_array("ports", points)
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"ports must be a list of points [x, y], got shape {array.shape}")
    check_whole("the number of ports", len(array), 1, limits.PORTS)
    return tuple((x, y) for x, y in array.tolist())


@attrs.frozen(slots=False, cache_hash=True, getstate_setstate=True)  # or pickle loses the places
class Ports(Region):
    """A ``Region`` whose antennas switch between fixed ports, at most one antenna to a port.

    Args:
        width: Of the region along x, in wavelengths.
        height: Along y, in wavelengths; by default the width.
        min_spacing: The least distance between two antennas, in wavelengths.
        places: The ports' positions (S, 2), in wavelengths. ``Ports.on`` makes a grid of them.

    Example:
        >>> from ofdmfas import Ports, Region
        >>> Ports.on(Region(3), [4, 2]).points.shape
        (8, 2)
    """

    places: tuple[tuple[float, float], ...] = attrs.field(
        converter=_places, kw_only=True, repr=False
    )

    def __attrs_post_init__(self) -> None:
        if (outside := (abs(self.points) > self.corner + SLACK).any(1)).any():
            raise InputError(
                f"the port at {list(self.places[outside.argmax()])} lies outside the region of "
                f"{self.width:g} by {self.height:g}, which is centred on 0"
            )
        if len(np.unique(self.points.round(8) + 0.0, axis=0)) < len(self.points):
            raise InputError("two ports are at the same place; use fewer, or a larger region")

    @classmethod
    def on(cls, region: Region, ports: Any) -> "Ports":
        """From a list of points, or ``[columns, rows]`` from edge to edge, or n along each side."""
        if (counts := grid_of(ports)) is not None:
            sides = counts if np.ndim(ports) else np.where(region.corner > 0, counts, 1)
            ports = lattice(region, *sides)
        return cls(region.width, region.height, min_spacing=region.min_spacing, places=ports)

    @functools.cached_property
    def points(self) -> Real:
        """The places, (S, 2)."""
        return finite_array("ports", self.places)

    def allows(self, positions: ArrayLike) -> bool:
        """Whether antennas at (M, 2) each stand on a port of their own, far enough apart."""
        return on_own_points(r := as_positions(positions), self.points) and super().allows(r)

    def project(self, positions: ArrayLike) -> Real:
        """Ports near to (M, 2): the antennas choose in turn, those nearest to one first."""
        gaps = gaps_to(r := as_positions(positions), self.points)
        picked, free = np.zeros(len(r), int), np.ones(len(self.points), bool)
        for m in np.argsort(gaps.min(1)):
            if not free.any():
                return self._shuffled(self._first(len(r)), gaps)
            picked[m] = np.where(free, gaps[m], np.inf).argmin()
            free &= self.free(self.points[picked[m], None])
        return self.points[picked]

    def sample(self, antennas: int, rng: np.random.Generator) -> Real:
        """A random layout that it allows, (M, 2)."""
        return self._shuffled(self._first(antennas), rng.random((antennas, len(self.points))))

    def can_move(self, antennas: int) -> bool:
        """Whether that many antennas have more than one layout."""
        self._first(antennas)
        return len(list(itertools.islice(self.layouts(antennas), 2))) > 1

    def free(self, others: Real) -> Mask:
        """The ports on which an antenna could join ``others`` (M, 2)."""
        gaps = gaps_to(others, self.points)
        return np.asarray(((gaps >= self.min_spacing - SLACK / 2) & (gaps > NEAR)).all(0))

    def layouts(self, antennas: int) -> Iterator[Integers]:
        """Every allowed choice of ports, by their numbers."""
        steps = itertools.count()

        def extend(chosen: list[int], left: Integers) -> Iterator[Integers]:
            if len(chosen) == antennas:
                yield np.array(chosen)
                return
            for at, port in enumerate(left[: max(len(left) + len(chosen) + 1 - antennas, 0)]):
                if next(steps) > MOST_STEPS:
                    return
                later = left[at + 1 :]
                apart = clear_of(self.points[later], self.points[port, None], self)
                yield from extend([*chosen, port], later[apart])

        return extend([], np.lexsort(self.points.T))

    def _first(self, antennas: int) -> Integers:
        check_whole("antennas", antennas, 1, limits.ANTENNAS)
        if (first := _first_layout(self, antennas)) is None:
            raise InputError(
                f"{antennas} antennas do not fit {self.min_spacing:g} wavelengths apart on these "
                f"{len(self.points)} ports; use fewer antennas, more ports or a smaller min_spacing"
            )
        return first

    def _shuffled(self, start: Integers, cost: Real) -> Real:
        """From an allowed layout, each antenna hops to the free port of least cost (M, S)."""
        r = self.points[start]
        for m in np.tile(np.arange(len(r)), 2):
            r[m] = self.points[np.where(self.free(np.delete(r, m, 0)), cost[m], np.inf).argmin()]
        return r


@functools.lru_cache(maxsize=64)
def _first_layout(ports: Ports, antennas: int) -> Integers | None:
    return next(ports.layouts(antennas), None)


def grid_of(ports: Any) -> tuple[int, int] | None:
    """The columns and rows that a value asks for; None if it is a list of points."""
    listed = ports if isinstance(ports, list | tuple | np.ndarray) else [ports, ports]
    if len(listed) != 2 or any(isinstance(item, list | tuple | np.ndarray) for item in listed):
        return None
    for count in listed:
        check_whole("ports: the number of columns, and of rows,", count, 1, limits.PORTS)
    check_whole("ports: the number of them", int(listed[0]) * int(listed[1]), 1, limits.PORTS)
    return int(listed[0]), int(listed[1])


# Ties all fall the same way, so that an array halfway between points keeps its shape.
LEAN = np.array([1e-6, 1e-6])


@attrs.frozen(slots=False, cache_hash=True, getstate_setstate=True)  # or pickle loses the places
class ScanPorts(Ports):
    """Ports between which the channel is not known."""

    @functools.cached_property
    def step(self) -> float:
        """The median distance from a point to its nearest neighbour; 0 for a lone point."""
        from scipy.spatial import KDTree  # slow to import

        gaps = np.asarray(KDTree(self.points).query(self.points, 2)[0])[:, 1]
        return float(np.median(gaps)) if len(gaps) > 1 else 0.0

    def nearest(self, positions: Real) -> Real:
        """A point of its own for each of (M, 2), whatever their spacing."""
        if len(positions) > len(self.points):
            raise InputError(
                f"{len(positions)} antennas do not fit on the scan's {len(self.points)} points; "
                "use fewer"
            )
        return self.points[matched(gaps_to(positions + LEAN, self.points) ** 2)]

    def nearest_spaced(self, positions: Real) -> Real:
        """The same, or where those would be too close, near ones that keep ``min_spacing``."""
        nearest = self.nearest(positions)
        return nearest if self.frame.allows(nearest) else self.project(positions)


def scan_in(channel: Channel) -> Any:
    """The scan that a channel is, or that it scales, couples or takes users from; else None."""
    while not isinstance(getattr(channel, "ports", None), ScanPorts):
        inner = getattr(channel, "channel", None)
        if not (is_ours(type(channel)) and isinstance(inner, Channel)):
            return None
        channel = inner
    return channel


def ports_of(channel: Channel) -> ScanPorts | None:
    """All the points of that scan."""
    return getattr(scan_in(channel), "ports", None)
