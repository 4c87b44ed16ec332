"""The usual aperture, a rectangle: packing antennas into it, and projecting layouts onto it."""

import functools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.channel import as_positions
from ofdmfas.model.travel import assign
from ofdmfas.numerics.arrays import ArrayLike, Mask, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole, number

SLACK = 1e-10  # wavelengths of rounding forgiven in a constraint


@attrs.frozen
class Rectangle:
    """Centred on the origin, with a spacing that antennas must keep."""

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

    def allows(self, positions: ArrayLike) -> bool:
        """Whether antennas at (M, 2) are all inside, and ``min_spacing`` apart."""
        r = as_positions(positions)
        gaps = np.linalg.norm(r[:, None] - r, axis=2)[np.triu_indices(len(r), 1)]
        inside = (abs(r) <= self.corner + SLACK).all()
        return bool(inside and (gaps >= self.min_spacing - SLACK).all())


def packed_layout(region: Rectangle, antennas: int) -> Real:
    """Evenly spaced along y = 0, or else in rows, in staggered rows, or packed numerically."""
    check_whole("antennas", antennas, 1, limits.ANTENNAS)
    plain = Rectangle(region.width, region.height, min_spacing=region.min_spacing)
    return _fitted(plain, antennas).copy()


def shaken_layout(region: Rectangle, antennas: int, rng: np.random.Generator) -> Real:
    """Anywhere in a rectangle: uniform where there is room, shaken where there is not."""
    positions = packed_layout(region, antennas)
    corner = region.corner
    # Each antenna takes the first free spot of these: anywhere at first, then ever nearer.
    reach = 2 * corner.max() * np.r_[np.ones(16), np.geomspace(1, 1e-4, 32)][:, None]
    for m in np.tile(rng.permutation(antennas), 3):
        low = np.maximum(positions[m] - reach, -corner)
        high = np.minimum(positions[m] + reach, corner)
        spots = low + (high - low) * rng.random(low.shape)
        free = clear_of(spots, np.delete(positions, m, axis=0), region)
        if free.any():
            positions[m] = spots[free.argmax()]
    return positions


def random_spots(region: Rectangle, count: int, rng: np.random.Generator) -> Real:
    """Places to try an antenna at, (count, 2), at any distance from each other."""
    # Drawn a little wide and clipped, since the best places are often on an edge.
    return np.asarray(np.clip(rng.uniform(-1.08, 1.08, (count, 2)), -1, 1) * region.corner)


def clear_of(spots: Real, others: Real, region: Rectangle) -> Mask:
    """Which of ``spots`` (G, 2) keep the region's spacing from all of ``others`` (M, 2)."""
    gaps = np.hypot(spots[:, 0] - others[:, :1], spots[:, 1] - others[:, 1:])
    return np.asarray((gaps >= region.min_spacing - SLACK / 2).all(0))


def lattice(region: Rectangle, columns: int, rows: int) -> Real:
    """Evenly spaced points from edge to edge, row by row: (rows * columns, 2)."""
    x, y = np.meshgrid(_spread(region.width, columns), _spread(region.height, rows))
    return np.stack([x.ravel(), y.ravel()], axis=1)


def _spread(length: float, count: int) -> Real:
    return np.linspace(-length / 2, length / 2, count) if count > 1 else np.zeros(1)


@functools.lru_cache(maxsize=64)
def _fitted(region: Rectangle, antennas: int) -> Real:
    most = _capacity(region)
    if antennas <= most:
        for family in (_rows, _staggered_rows, _packings):
            for positions in family(region, antennas):
                if region.allows(positions):
                    return positions
    cause = (
        f"any packing holds fewer than {int(most) + 1}"
        if antennas > most
        else "no packing was found"
    )
    raise InputError(
        f"{antennas} antennas do not fit {region.min_spacing:g} wavelengths apart in a region of "
        f"{region.width:g} by {region.height:g} ({cause}); use fewer antennas, a larger region "
        "or a smaller min_spacing"
    )


def _capacity(region: Rectangle) -> float:
    """Oler's upper bound on the number of points a unit apart in a convex region."""
    if region.min_spacing <= SLACK:
        return math.inf
    width, height = 2 * region.corner / (region.min_spacing - SLACK)
    return float(2 / math.sqrt(3) * width * height + width + height + 1)


def _rows(region: Rectangle, antennas: int) -> Iterator[Real]:
    for rows in range(1, antennas + 1):
        yield lattice(region, math.ceil(antennas / rows), rows)[:antennas]


def _staggered_rows(region: Rectangle, antennas: int) -> Iterator[Real]:
    """The black squares of a chequerboard: hexagonal packings and zigzags."""
    for rows in range(2, antennas + 1):
        columns = math.ceil((2 * antennas - 1) / rows)
        black = np.indices((rows, columns)).sum(0).ravel() % 2 == 0
        yield lattice(region, columns, rows)[black][:antennas]


def _packings(region: Rectangle, antennas: int) -> Iterator[Real]:
    """Discs pushed apart from random starts, until none overlap or they jam."""
    from scipy.optimize import Bounds, minimize
    from scipy.spatial import KDTree

    # A hair over the spacing, so that what overlap remains at convergence is harmless.
    diameter = 1 + 1e-6

    def overlap(flat: Real) -> tuple[float, Real]:
        points = flat.reshape(-1, 2)
        i, j = KDTree(points).query_pairs(diameter, output_type="ndarray").T
        apart = points[i] - points[j]
        gaps = np.linalg.norm(apart, axis=1, keepdims=True)
        push = 2 * (diameter - gaps) * apart / np.maximum(gaps, 1e-12)
        gradient = np.zeros_like(points)
        np.add.at(gradient, i, -push)
        np.add.at(gradient, j, push)
        return float(((diameter - gaps) ** 2).sum()), gradient.ravel()

    rng = np.random.default_rng(0)
    edge = np.tile(region.corner / region.min_spacing, antennas)
    for _ in range(max(3, 400 // antennas)):
        found = minimize(
            overlap,
            rng.uniform(-edge, edge),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(-edge, edge),
            options={"maxiter": 300, "ftol": 1e-16, "gtol": 1e-8},
        )
        yield found.x.reshape(-1, 2) * region.min_spacing


MARGIN = 1e-7  # of the spacing, so that what overlap remains at convergence is harmless


def nearest_layout(region: Rectangle, wanted: Real) -> Real:
    """A local minimum of the summed squared distance to ``wanted`` (M, 2), in its numbering."""
    clipped = np.clip(wanted, -region.corner, region.corner)
    if region.allows(clipped):
        return clipped
    fixed = packed_layout(region, len(wanted))
    fixed = fixed[assign(clipped, fixed)]
    # The shake parts antennas that coincide. If they jam even so, start from where they fit.
    shaken = clipped + 1e-6 * np.random.default_rng(0).standard_normal(wanted.shape)
    found = (_pushed_apart(region, wanted, start) for start in (shaken, fixed))
    return next(filter(region.allows, found), fixed)


def _pushed_apart(region: Rectangle, wanted: Real, start: Real) -> Real:
    """By the method of multipliers, with one for each pair of antennas."""
    from scipy.optimize import Bounds, minimize  # slow to import

    spacing, edge = region.min_spacing * (1 + MARGIN), np.tile(region.corner, len(start))
    forces: Real = np.zeros((len(start), len(start)))
    stiffness = 10.0

    def pressed(r: Real) -> tuple[Real, Real]:
        apart = r[:, None] - r
        gaps = np.linalg.norm(apart, axis=2) + spacing * np.eye(len(r))
        push = np.maximum(forces + stiffness * (spacing - gaps), 0)
        return push, np.einsum("ij,ija->ia", push / np.maximum(gaps, 1e-12), apart)

    def cost(flat: Real) -> tuple[float, Real]:
        r = flat.reshape(-1, 2)
        push, total = pressed(r)
        value = ((r - wanted) ** 2).sum() / 2 + (push**2).sum() / (4 * stiffness)
        return float(value), (r - wanted - total).ravel()

    r = start
    for _ in range(30):
        options = {"ftol": 1e-16, "gtol": 1e-10, "maxiter": 500}
        found = minimize(  # type: ignore[call-overload]
            cost,
            r.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(-edge, edge),
            options=options,
        )
        r, before = found.x.reshape(-1, 2), forces
        forces = pressed(r)[0]
        if abs(forces - before).max() < stiffness * MARGIN * spacing:
            break
        stiffness = min(3 * stiffness, 1e5)
    return r


@attrs.frozen
class Region(Rectangle):
    """A rectangle centred on the origin, in wavelengths. Without a height it is a square.

    >>> Region(4, 2).allows([[-2, 1], [0, 0]]), Region(4, 2).project([[3, 0]]).tolist()
    (True, [[2.0, 0.0]])
    """

    @property
    def frame(self) -> "Region":
        """The whole rectangle, which for a plain region is itself."""
        plain = is_rectangle(self)
        return self if plain else Region(self.width, self.height, min_spacing=self.min_spacing)

    def project(self, positions: ArrayLike) -> Real:
        """The allowed layout nearest to (M, 2). Where antennas crowd, it is a local optimum."""
        return nearest_layout(self, as_positions(positions))

    def sample(self, antennas: int, rng: np.random.Generator) -> Real:
        """A random layout that it allows, (M, 2)."""
        return shaken_layout(self, antennas, rng)

    def can_move(self, antennas: int) -> bool:
        """Whether the region is more than a point."""
        return bool(self.corner.any())


def is_rectangle(aperture: object) -> bool:
    """Whether antennas may stand anywhere in a ``Region``."""
    return isinstance(aperture, Region) and type(aperture).allows is Region.allows
