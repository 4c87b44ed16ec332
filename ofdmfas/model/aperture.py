"""Where antennas may stand: anywhere in a region, or only on given sites."""

import bisect
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.channel import as_positions
from ofdmfas.numerics.arrays import Array, ArrayLike, Integers, Real
from ofdmfas.output.display import Brief

NEAR = 1e-9  # wavelengths


@runtime_checkable
class Aperture(Protocol):
    """The protocol for the set of layouts that an array can take.

    ``Region``, ``Ports`` and ``Sites`` are built in. Positions are in wavelengths.

    Any object with these methods serves as ``Problem(region=)`` and ``array.region``.

    Example:
        >>> from ofdmfas import Aperture, Region, Sites
        >>> isinstance(Region(3), Aperture), isinstance(Sites([[0, 0], [1, 0]]), Aperture)
        (True, True)
    """

    def allows(self, positions: ArrayLike) -> bool:
        """Whether antennas can stand at (M, 2), in wavelengths."""

    def project(self, positions: ArrayLike) -> Real:
        """The layout that it allows nearest to (M, 2), in the same numbering."""

    def sample(self, antennas: int, rng: np.random.Generator) -> Real:
        """A random layout that it allows, (M, 2)."""

    def can_move(self, antennas: int) -> bool:
        """Whether that many antennas have more than one layout."""


def check_aperture(name: str, value: object) -> None:
    """Refuse what lacks one of the methods."""
    if not isinstance(value, Aperture) or isinstance(value, type):
        raise InputError(
            f"{name} must be a Region, such as Region(3) or Region(4, 2), or an aperture with "
            f"allows, project, sample and can_move; got {type(value).__name__}"
        )


def an_aperture(_: Any, field: Any, value: Any) -> None:
    """``check_aperture`` as a validator."""
    check_aperture(field.name, value)


@attrs.frozen(eq=False)
class Sites(Brief):
    """An aperture of fixed places that hold one antenna each, with no rule on spacing.

    Args:
        points: (S, 2), in wavelengths. As many points as antennas make a fixed array.

    Example:
        >>> from ofdmfas import Problem, Sites, random_paths
        >>> from ofdmfas.optimize import solve
        >>> problem = Problem(random_paths(0), antennas=2, region=Sites([[0, 0], [1, 1]]))
        >>> sorted(solve(problem, "joint", effort=0.1).design.positions.tolist())
        [[0.0, 0.0], [1.0, 1.0]]
    """

    points: Real = attrs.field(converter=as_positions)

    def allows(self, positions: ArrayLike) -> bool:
        """Whether antennas at (M, 2) each stand on a site of their own."""
        return on_own_points(as_positions(positions), self.points)

    def project(self, positions: ArrayLike) -> Real:
        """The sites nearest to antennas at (M, 2), one each."""
        r = as_positions(positions)
        self.can_move(len(r))
        return self.points[matched(((r[:, None] - self.points) ** 2).sum(2))]

    def sample(self, antennas: int, rng: np.random.Generator) -> Real:
        """That many sites at random, in their own order."""
        if not self.can_move(antennas):
            return self.points
        return self.points[np.sort(rng.choice(len(self.points), antennas, replace=False))]

    def can_move(self, antennas: int) -> bool:
        """Whether a site is left over."""
        if antennas > len(self.points):
            raise InputError(f"{antennas} antennas do not fit on {len(self.points)} sites")
        return antennas < len(self.points)


def gaps_to(positions: Real, points: Real) -> Real:
    """The distances (M, S) from each of (M, 2) to each of (S, 2)."""
    x, y = points[:, 0] - positions[:, :1], points[:, 1] - positions[:, 1:]
    return np.asarray(np.sqrt(x * x + y * y))  # hypot is ten times slower


def on_own_points(positions: Real, points: Real) -> bool:
    """Whether each antenna stands on one of the points, and no two on the same."""
    gaps = gaps_to(positions, points)
    return bool(gaps.min(1).max() < NEAR and len(set(gaps.argmin(1))) == len(gaps))


def matched(cost: Array) -> Integers:
    """A column of its own for each row, at the least cost in all."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    return linear_sum_assignment(cost)[1]


def assign(start: Real, spots: Real) -> Integers:
    """For each antenna the index of its spot, such that the longest trip is shortest.

    Among such assignments the total distance is least.
    """
    gaps, each = np.linalg.norm(start[:, None] - spots, axis=2), np.arange(len(start))
    trips = np.unique(gaps)
    first = bisect.bisect_left(trips, True, key=lambda t: gaps[each, matched(gaps > t)].max() <= t)
    return matched(np.where(gaps > trips[first], np.inf, gaps))
