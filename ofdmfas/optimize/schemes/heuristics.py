"""Searches that only rate layouts: antenna selection, and a particle swarm."""

import bisect
import contextlib
import itertools
import math
from collections.abc import Iterable

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem, Region
from ofdmfas.model.aperture import Aperture, Sites
from ofdmfas.model.channel import box_of
from ofdmfas.model.layouts import fixed_layout, frame_of, nearest_allowed
from ofdmfas.model.ports import ScanPorts
from ofdmfas.model.region import lattice
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize.scheme import Solution, constrain_positions
from ofdmfas.optimize.search.attempt import Attempt
from ofdmfas.optimize.search.steps import separate
from ofdmfas.validation import limits

SUBSETS = 1000  # rated at effort 1: all of them up to M = 6
LEAST = 70  # at any effort: all of them for M = 4
FINALISTS = 4


def _sites(region: Aperture, antennas: int) -> Sites:
    return Sites(candidates(region, antennas))


@constrain_positions(_sites)
def eas(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Select the best M of 2 M candidate positions (exhaustive antenna selection).

    Where the subsets are too many, it takes the best that swaps find.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from. It counts if its antennas stand on candidate positions.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import eas
        >>> eas(Problem(random_paths(0), antennas=2)).design.positions.shape
        (2, 2)
    """
    attempt = Attempt(problem, start, effort, rng, _sites)
    spots = candidates(problem.region, problem.antennas)
    if start is not None and Sites(spots).allows(start.positions):
        attempt.fit(start.positions, start)
    landscape, rng, size = attempt.landscape(), attempt.rng, problem.antennas
    rated: dict[tuple[int, ...], float] = {}

    def rate(chosen: Iterable[int]) -> float:
        if (subset := tuple(sorted(chosen))) not in rated:
            rated[subset] = landscape.rate(spots[list(subset)], restarts=4).mse
            attempt.note(rated[subset])
        return rated[subset]

    def swap(order: list[int]) -> None:
        """Swap one of the first M of ``order`` for one of the rest, until no swap helps."""
        swaps = rng.permutation(list(itertools.product(range(size), range(size, len(order)))))
        best, failures = rate(order[:size]), 0
        for i, j in itertools.cycle(swaps):
            if failures == len(swaps) or len(rated) >= budget:
                return
            trial = order.copy()
            trial[i], trial[j] = order[j], order[i]
            mse = rate(trial[:size])
            best, order, failures = (mse, trial, 0) if mse < best else (best, order, failures + 1)

    if (budget := attempt.scaled(SUBSETS, LEAST)) >= math.comb(len(spots), size):
        for subset in itertools.combinations(range(len(spots)), size):
            rate(subset)
    else:
        while len(rated) < budget:
            swap(rng.permutation(len(spots)).tolist())
    order, excess = sorted(rated, key=rate)[:LEAST], 0.0
    # Among many users a rating is far too high, so all are fitted that twice the largest error
    # seen could have hidden. The best-rated err the least, so one from the middle goes along.
    for rank, subset in enumerate([*order[:FINALISTS], order[len(order) // 2], *order[FINALISTS:]]):
        if rank <= FINALISTS or rated[subset] - 2 * excess < problem.objective(attempt.best):
            fitted = attempt.fit(spots[list(subset)])
            excess = max(excess, rated[subset] - problem.objective(fitted))
    return attempt.finish()


def candidates(region: Aperture, antennas: int) -> Real:
    """The paper's 2M positions: two rows across the region, a third of its height apart.

    Where those are too tight, the fixed layout of 2M antennas, or of as many as fit.
    """
    if not isinstance(region, Region):
        raise InputError("the scheme eas has its candidates in a rectangle; use joint")
    if isinstance(region, ScanPorts):
        return _on_scan(region, antennas)
    region = region.frame
    band = Region(width=region.width, height=region.height / 3)
    count = min(2 * antennas, limits.ANTENNAS)
    if count == 2 * antennas and region.allows(spots := lattice(band, antennas, 2)):
        return spots
    if _too_many(region, count):
        more = range(antennas + 1, count)
        count = antennas + bisect.bisect(more, False, key=lambda n: _too_many(region, n))
    return fixed_layout(region, count)


def _on_scan(scan: ScanPorts, antennas: int) -> Real:
    """The nearest points to the candidates, or to as many as keep their spacing there."""
    spots = candidates(scan.frame, antennas)
    for count in range(min(len(spots), len(scan.points)), antennas, -1):
        with contextlib.suppress(InputError):
            whole = count == len(spots)
            return scan.nearest_spaced(spots) if whole else fixed_layout(scan, count)
    return fixed_layout(scan, antennas)


def _too_many(region: Region, antennas: int) -> bool:
    try:
        fixed_layout(region, antennas)
    except InputError:
        return True
    return False


INERTIA = (0.9, 0.4)  # at the first and the last generation
ATTRACTION = 1.5
TOP_SPEED = 0.25  # of the region's side, in a generation


def pso(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Search the positions, and any variables of the channel, by particle swarm optimization.

    Each particle is rated by the MSE that b and w reach at its layout.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import pso
        >>> pso(Problem(random_paths(0)), effort=0.1).design.positions.shape
        (4, 2)
    """
    attempt = Attempt(problem, start, effort, rng)
    region, frame = problem.region, frame_of(problem.region, problem.antennas)
    box, rng, size = box_of(problem.channel), attempt.rng, 2 * problem.antennas
    begin = region.project(attempt.fixed) if start is None else start.positions
    first = attempt.fit(begin, start, start.variables if start else None)
    landscape = attempt.landscape()
    particles, generations = (max(4, round(count * effort**0.5)) for count in (40, 80))
    values = np.vstack(
        [box.vector(first.variables), rng.uniform(box.low, box.high, (particles - 1, len(box.low)))]
    )
    swarm = []
    for positions, its in zip(attempt.layouts(first.positions, particles), values, strict=True):
        swarm.append(landscape.rate(positions, restarts=2, variables=box.named(its)))
        attempt.note(swarm[-1].mse)
    here = np.hstack([[one.positions.ravel() for one in swarm], values])
    records, least = here.copy(), np.array([one.mse for one in swarm])
    limit = TOP_SPEED * np.r_[np.tile(2 * abs(frame.corner), problem.antennas), box.high - box.low]
    velocity = rng.uniform(-limit, limit, here.shape)
    for inertia in np.linspace(*INERTIA, generations):
        own, common = ATTRACTION * rng.random((2, *here.shape))
        velocity = inertia * velocity + common * (records[least.argmin()] - here)
        velocity = np.clip(velocity + own * (records - here), -limit, limit)
        for i, point in enumerate(here + velocity):
            positions, its = point[:size].reshape(-1, 2), point[size:].clip(box.low, box.high)
            if not separate(positions, frame.corner, float(frame.min_spacing)):
                continue
            allowed = positions if frame is region else nearest_allowed(region, positions)
            if allowed is not None:
                swarm[i] = landscape.rate(
                    allowed, near=swarm[i], restarts=1, variables=box.named(its)
                )
                here[i] = np.concatenate([swarm[i].positions.ravel(), its])
                if swarm[i].mse < least[i]:
                    records[i], least[i] = here[i], swarm[i].mse
        attempt.note(least.min())
    best = records[least.argmin()]
    attempt.fit(best[:size].reshape(-1, 2), variables=box.named(best[size:]))
    return attempt.finish()
