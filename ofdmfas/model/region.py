"""The usual aperture, a rectangle: packing antennas into it, and projecting layouts onto it."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.aperture import assign, gaps_to
from ofdmfas.model.channel import as_positions
from ofdmfas.numerics.arrays import ArrayLike, Mask, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole, number

SLACK = 1e-10  # wavelengths of rounding forgiven in a constraint


@attrs.frozen
class Region:
    """A rectangle, centred on the origin, in which the antennas may move freely.

    Args:
        width: Its extent along x, in wavelengths.
        height: Its extent along y, in wavelengths; by default the width. With 0 it is a line.
        min_spacing: The least distance between two antennas, in wavelengths.

    Example:
        >>> from ofdmfas import Region
        >>> Region(4, 2).allows([[-2, 1], [0, 0]]), Region(4, 2).project([[3, 0]]).tolist()
        (True, [[2.0, 0.0]])
    """

    width: float = attrs.field(default=3.0, validator=number(0, limits.REGION))
    height: float = attrs.field(
        default=attrs.Factory(lambda self: self.width, takes_self=True),
        validator=number(0, limits.REGION),
    )
    min_spacing: float = attrs.field(default=0.5, validator=number(0, limits.REGION), kw_only=True)

    @property
    def corner(self) -> Real:
        """The largest x and y."""
        return np.array([self.width / 2, self.height / 2])

    @property
    def frame(self) -> "Region":
        """The whole rectangle, with no ports or other rules."""
        return Region(self.width, self.height, min_spacing=self.min_spacing)

    def allows(self, positions: ArrayLike) -> bool:
        """Whether antennas at (M, 2) are all inside, and ``min_spacing`` apart."""
        inside = (abs(r := as_positions(positions)) <= self.corner + SLACK).all()
        return bool(inside and least_gap(r) >= self.min_spacing - SLACK)

    def project(self, positions: ArrayLike) -> Real:
        """The allowed layout nearest to (M, 2). Where antennas crowd, it is a local optimum."""
        wanted = as_positions(positions)
        if self.allows(clipped := np.clip(wanted, -self.corner, self.corner)):
            return clipped
        fixed = packed_layout(self, len(wanted))
        fixed = fixed[assign(clipped, fixed)]
        # The shake parts antennas that coincide. If they jam even so, start from where they fit.
        shaken = clipped + 1e-6 * np.random.default_rng(0).standard_normal(wanted.shape)
        found = (_pushed_apart(self, wanted, start) for start in (shaken, fixed))
        return next(filter(self.allows, found), fixed)

    def sample(self, antennas: int, rng: np.random.Generator) -> Real:
        """A random layout (M, 2): uniform where there is room, and shaken where there is not."""
        positions, corner = packed_layout(self, antennas), self.corner
        # Each antenna takes the first free spot of these: anywhere at first, then ever nearer.
        reach = 2 * corner.max() * np.r_[np.ones(16), np.geomspace(1, 1e-4, 32)][:, None]
        for m in np.tile(rng.permutation(antennas), 3):
            low = np.maximum(positions[m] - reach, -corner)
            high = np.minimum(positions[m] + reach, corner)
            spots = low + (high - low) * rng.random(low.shape)
            if (free := clear_of(spots, np.delete(positions, m, axis=0), self)).any():
                positions[m] = spots[free.argmax()]
        return positions

    def can_move(self, antennas: int) -> bool:
        """Whether the region is more than a point."""
        return bool(self.corner.any())


def is_rectangle(aperture: object) -> bool:
    """Whether antennas may stand anywhere in a ``Region``."""
    return isinstance(aperture, Region) and type(aperture).allows is Region.allows


def least_gap(layout: Real) -> float:
    """The distance between the two nearest antennas of (M, 2)."""
    return float(gaps_to(layout, layout)[np.triu_indices(len(layout), 1)].min(initial=np.inf))


def packed_layout(region: Region, antennas: int) -> Real:
    """Evenly spaced along y = 0, or else in rows, in staggered rows, or packed numerically."""
    check_whole("antennas", antennas, 1, limits.ANTENNAS)
    return _fitted(region.frame, antennas).copy()


def random_spots(region: Region, count: int, rng: np.random.Generator) -> Real:
    """Places to try an antenna at, (count, 2), at any distance from each other."""
    # Drawn a little wide and clipped, since the best places are often on an edge.
    return np.asarray(np.clip(rng.uniform(-1.08, 1.08, (count, 2)), -1, 1) * region.corner)


def clear_of(spots: Real, others: Real, region: Region) -> Mask:
    """Which of ``spots`` (G, 2) keep the region's spacing from all of ``others`` (M, 2)."""
    return np.asarray((gaps_to(others, spots) >= region.min_spacing - SLACK / 2).all(0))


def lattice(region: Region, columns: int, rows: int) -> Real:
    """Evenly spaced points from edge to edge, row by row: (rows * columns, 2)."""
    sides = zip(region.corner, (columns, rows), strict=True)
    x, y = (np.linspace(-edge, edge, count) if count > 1 else [0.0] for edge, count in sides)
    return np.dstack(np.meshgrid(x, y)).reshape(-1, 2)


@functools.lru_cache(maxsize=64)
def _fitted(region: Region, antennas: int) -> Real:
    most, cause = _capacity(region), "no packing was found"
    if antennas > most:
        cause = f"any packing holds fewer than {int(most) + 1}"
    elif (found := next(filter(region.allows, _packings(region, antennas)), None)) is not None:
        return found
    raise InputError(
        f"{antennas} antennas do not fit {region.min_spacing:g} wavelengths apart in a region of "
        f"{region.width:g} by {region.height:g} ({cause}); use fewer antennas, a larger region "
        "or a smaller min_spacing"
    )


def _capacity(region: Region) -> float:
    """Oler's upper bound on the number of points a unit apart in a convex region."""
    if region.min_spacing <= SLACK:
        return math.inf
    width, height = 2 * region.corner / (region.min_spacing - SLACK)
    return float(2 / math.sqrt(3) * width * height + width + height + 1)


def _packings(region: Region, antennas: int) -> Iterator[Real]:
    """Layouts to try: rows, staggered rows, and then discs pushed apart from random starts."""
    for rows in range(1, antennas + 1):
        yield lattice(region, math.ceil(antennas / rows), rows)[:antennas]
    for rows in range(2, antennas + 1):  # a chequerboard's black squares: hexagons and zigzags
        columns = math.ceil((2 * antennas - 1) / rows)
        black = np.indices((rows, columns)).sum(0).ravel() % 2 == 0
        yield lattice(region, columns, rows)[black][:antennas]
    rng, corner = np.random.default_rng(0), region.corner / region.min_spacing
    for _ in range(max(3, 400 // antennas)):
        start = rng.uniform(-corner, corner, (antennas, 2))
        yield _descended(_overlap, start, corner, maxiter=300, gtol=1e-8) * region.min_spacing


def _overlap(points: Real) -> tuple[float, Real]:
    """The squared overlap of discs, and its gradient. They are a hair wider than 1, to be safe."""
    from scipy.spatial import KDTree  # slow to import

    diameter = 1 + 1e-6
    i, j = KDTree(points).query_pairs(diameter, output_type="ndarray").T
    apart = points[i] - points[j]
    gaps = np.linalg.norm(apart, axis=1, keepdims=True)
    push = 2 * (diameter - gaps) * apart / np.maximum(gaps, 1e-12)
    gradient = np.zeros_like(points)
    np.add.at(gradient, i, -push)
    np.add.at(gradient, j, push)
    return float(((diameter - gaps) ** 2).sum()), gradient.ravel()


def _descended(cost: Callable[[Real], Any], start: Real, corner: Real, **options: Any) -> Real:
    """A layout within the corner, at a local minimum of a cost that comes with its gradient."""
    from scipy.optimize import minimize  # slow to import

    found = minimize(  # type: ignore[call-overload]
        lambda flat: cost(flat.reshape(-1, 2)),
        start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=np.outer(np.tile(corner, len(start)), [-1, 1]),
        options={"ftol": 1e-16, **options},
    )
    return np.asarray(found.x.reshape(-1, 2))


MARGIN = 1e-7  # of the spacing, so that what overlap remains at convergence is harmless


def _pushed_apart(region: Region, wanted: Real, start: Real) -> Real:
    """By the method of multipliers, with one for each pair of antennas."""
    spacing = region.min_spacing * (1 + MARGIN)
    forces: Real = np.zeros((len(start), len(start)))
    stiffness = 10.0

    def pressed(r: Real) -> tuple[Real, Real]:
        apart = r[:, None] - r
        gaps = np.linalg.norm(apart, axis=2) + spacing * np.eye(len(r))
        push = np.maximum(forces + stiffness * (spacing - gaps), 0)
        return push, np.einsum("ij,ija->ia", push / np.maximum(gaps, 1e-12), apart)

    def cost(r: Real) -> tuple[float, Real]:
        push, total = pressed(r)
        value = ((r - wanted) ** 2).sum() / 2 + (push**2).sum() / (4 * stiffness)
        return float(value), (r - wanted - total).ravel()

    r = start
    for _ in range(30):
        r, before = _descended(cost, r, region.corner, maxiter=500, gtol=1e-10), forces
        forces = pressed(r)[0]
        if abs(forces - before).max() < stiffness * MARGIN * spacing:
            break
        stiffness = min(3 * stiffness, 1e5)
    return r
