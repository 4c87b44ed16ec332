"""Antennas packed into a rectangle, evenly or at random."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.rectangle import SLACK, Rectangle
from ofdmfas.numerics.arrays import Mask, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole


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
