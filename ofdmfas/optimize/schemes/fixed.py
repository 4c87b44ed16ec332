"""Antennas placed without regard to the channel: the paper's line, arrays, corners, at random."""

import math
from collections.abc import Callable

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.aperture import Aperture, Sites
from ofdmfas.model.layouts import fixed_layout, frame_of
from ofdmfas.model.ports import ScanPorts
from ofdmfas.model.region import lattice
from ofdmfas.optimize.scheme import Solution, constrain_positions
from ofdmfas.optimize.search.attempt import Attempt


def across_region(region: Aperture, antennas: int) -> Sites:
    """The paper's fixed array."""
    return Sites(fixed_layout(region, antennas))


@constrain_positions(across_region)
def fpa(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Fit b and w to the fixed-position array of ``fixed_layout``, which is the paper's baseline.

    Args:
        problem: The channel, the limits and the objective.
        start: A design whose combiners to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import fpa
        >>> fpa(Problem(random_paths(0))).design.positions[:, 0].tolist()
        [-1.5, -0.5, 0.5, 1.5]
    """
    return standing(across_region, problem, start, effort, rng)


def standing(
    array: Callable[[Aperture, int], Sites],
    problem: Problem,
    start: Design | None,
    effort: float,
    rng: np.random.Generator | None,
) -> Solution:
    """Converged b and w for an array that cannot move."""
    attempt = Attempt(problem, start, effort, rng, array)
    attempt.fit(array(problem.region, problem.antennas).points, start)
    return attempt.finish()


def _rows(region: Aperture, antennas: int, rows: int) -> Sites:
    y, x = np.divmod(np.arange(antennas), math.ceil(antennas / rows))
    points = np.stack([x - x.max() / 2, y - y.max() / 2], axis=1) / 2
    return Sites(region.nearest(points) if isinstance(region, ScanPorts) else points)


def _line(region: Aperture, antennas: int) -> Sites:
    return _rows(region, antennas, 1)


def _panel(region: Aperture, antennas: int) -> Sites:
    rows = max(rows for rows in range(1, math.isqrt(antennas) + 1) if antennas % rows == 0)
    return _rows(region, antennas, rows if rows > 1 else math.isqrt(antennas + 1))


@constrain_positions(_line)
def ula(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Fit b and w to a uniform linear array along x.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import ula
        >>> ula(Problem(random_paths(0))).design.positions[:, 0].tolist()
        [-0.75, -0.25, 0.25, 0.75]
    """
    return standing(_line, problem, start, effort, rng)


@constrain_positions(_panel)
def upa(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Fit b and w to the squarest uniform planar array.

    With a prime number of antennas its last row is short.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import upa
        >>> abs(upa(Problem(random_paths(0))).design.positions).max().item()
        0.25
    """
    return standing(_panel, problem, start, effort, rng)


def _far_apart(region: Aperture, antennas: int) -> Sites:
    frame = frame_of(region, antennas)
    spots = lattice(frame, 33, 33)
    taken = (frame.corner * np.array([[-1, -1], [1, 1], [1, -1], [-1, 1]]))[:antennas]
    while len(taken) < antennas:
        clearance = np.linalg.norm(spots[:, None] - taken, axis=2).min(1)
        taken = np.vstack([taken, spots[clearance.argmax()]])
    return Sites(region.nearest(taken) if isinstance(region, ScanPorts) else taken)


@constrain_positions(_far_apart)
def corners(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Put the antennas in the region's corners, and any others as far from the rest as can be.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution, with b and w converged.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import corners
        >>> abs(corners(Problem(random_paths(0))).design.positions).min().item()
        1.5
    """
    return standing(_far_apart, problem, start, effort, rng)


def random_positions(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """One random layout, or that of ``start``, with b and w converged."""
    attempt = Attempt(problem, start, effort, rng)
    drawn = problem.region.sample(problem.antennas, attempt.rng)
    attempt.fit(drawn if start is None else start.positions, start)
    return attempt.finish()
