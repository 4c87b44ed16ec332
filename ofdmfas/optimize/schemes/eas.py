"""Exhaustive antenna selection: the best M of 2M fixed positions."""

import bisect
import contextlib
import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem, Region
from ofdmfas.model.aperture import Aperture, Sites
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.model.ports import ScanPorts
from ofdmfas.model.region import lattice
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize.scheme import Solution, constrain_positions
from ofdmfas.optimize.search.attempt import Attempt
from ofdmfas.validation import limits

Subset: TypeAlias = tuple[int, ...]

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
    landscape = attempt.landscape()
    rated: dict[Subset, float] = {}

    def rate(subset: Subset) -> float:
        if subset not in rated:
            rated[subset] = landscape.rate(spots[list(subset)], restarts=4).mse
            attempt.note(rated[subset])
        return rated[subset]

    budget = attempt.scaled(SUBSETS, LEAST)
    if math.comb(len(spots), problem.antennas) <= budget:
        for subset in itertools.combinations(range(len(spots)), problem.antennas):
            rate(subset)
    else:
        while len(rated) < budget:
            _swap(
                rate,
                attempt.rng.permutation(len(spots)).tolist(),
                attempt,
                lambda: len(rated) >= budget,
            )
    order, excess = sorted(rated, key=rate)[:LEAST], 0.0
    # Among many users a rating is far too high, so all are fitted that twice the largest error
    # seen could have hidden. The best-rated err the least, so one from the middle goes along.
    for rank, subset in enumerate([*order[:FINALISTS], order[len(order) // 2], *order[FINALISTS:]]):
        if rank <= FINALISTS or rated[subset] - 2 * excess < problem.objective(attempt.best):
            excess = max(
                excess, rated[subset] - problem.objective(attempt.fit(spots[list(subset)]))
            )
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


def _swap(
    rate: Callable[[Subset], float], order: list[int], attempt: Attempt, spent: Callable[[], bool]
) -> None:
    """Swap one of the first M of ``order`` for one of the rest, until no swap helps."""
    size = attempt.problem.antennas
    swaps = attempt.rng.permutation(list(itertools.product(range(size), range(size, len(order)))))
    best, failures = rate(tuple(sorted(order[:size]))), 0
    for i, j in itertools.cycle(swaps):
        if failures == len(swaps) or spent():
            return
        trial = order.copy()
        trial[i], trial[j] = order[j], order[i]
        mse = rate(tuple(sorted(trial[:size])))
        best, order, failures = (mse, trial, 0) if mse < best else (best, order, failures + 1)
