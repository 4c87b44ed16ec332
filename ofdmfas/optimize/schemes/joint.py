"""Positions searched on the true objective."""

import itertools
import math

import attrs
import numpy as np

from ofdmfas.channel.coupling import coupled, uncoupled
from ofdmfas.channel.flat import ports_for
from ofdmfas.model import Design, Numerology, Problem
from ofdmfas.model.channel import box_of
from ofdmfas.model.ports import Ports
from ofdmfas.model.power import is_built_in
from ofdmfas.model.problem import own_terms
from ofdmfas.model.region import is_rectangle
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.schemes.mm import alternate, climb_each
from ofdmfas.optimize.search.attempt import Attempt
from ofdmfas.optimize.search.field import few_waves
from ofdmfas.optimize.search.landscape import (
    ApertureMover,
    Candidate,
    Landscape,
    Mover,
    PortMover,
    descend,
    hop,
    scattered,
)
from ofdmfas.optimize.transceivers.fitting import design_at

LAYOUTS = 48  # that enter the race at effort 1
MOVES = 160  # in each of its stages
STAGES = 3
SURVEYS = 12  # moves of each antenna in a survey at effort 1, and the layouts that it enters
SURVEYED_AREA = 20  # square wavelengths
SUBSETS = 2500  # of ports, up to which all are rated at effort 1
MOST_SUBSETS = 30_000
FINALISTS = 6  # of those
FEW_PORTS = 100  # up to which they stand too far apart for sliding to help
VARIATIONS = 27  # random values of the variables that enter a race of their own, at effort 1
FIRST_CALLS = 10  # of the objective, in the descent that each of them gets
HOPS = 256  # local searches on those at effort 1, times antennas
POLISH = 2**19  # at effort 1, in rounds times subcarriers, users and antennas


def joint(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Search the positions, b and w together on the true objective. This is the default scheme.

    Layouts race each other, and improve by moving one antenna far, then all of them downhill.

    It never ends worse than ``start``, nor than ``fpa`` with the same arguments unless it must
    stand on ports. On few of those it hops from port to port, or rates all layouts. A channel's
    variables are searched after that, and then the layout and the variables once more.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import fpa, joint
        >>> problem = Problem(random_paths(0))
        >>> joint(problem, effort=0.1).mse < fpa(problem).mse
        True
    """
    attempt, region = Attempt(problem, start, effort, rng), problem.region
    first = region.project(attempt.fixed)
    attempt.fit(first, start)
    if start is not None:
        _polish(attempt, attempt.fit(first := start.positions, start, start.variables))
        attempt.variables = attempt.best.variables
    if ports := ports_for(problem.channel, region):
        attempt.problem, first = attrs.evolve(problem, region=ports), ports.project(first)
    _place(attempt, first)
    for share in (1, 0.25) if len(box_of(problem.channel).low) else ():
        for design in _vary(attempt, share):
            attempt.variables = attempt.fit(design.positions, design, design.variables).variables
            _place(attempt, design.positions)
    return attempt.finish()


def _place(attempt: Attempt, first: Real) -> None:
    """Search the layout, with the variables held."""
    region, landscape = attempt.problem.region, attempt.landscape()
    if isinstance(region, Ports):
        finalists = _rate_all(attempt, landscape, region) or (
            _hop_about(attempt, landscape, region, first)
            if len(region.points) <= FEW_PORTS and not landscape.is_flat(first)
            else _race(attempt, PortMover(landscape), first)
        )
    else:
        mover = Mover if is_rectangle(region) else ApertureMover
        finalists = _race(attempt, mover(landscape), first)
    for positions in finalists:
        _polish(attempt, attempt.fit(positions))


def _vary(attempt: Attempt, share: float) -> list[Design]:
    """The winners of a race of descents, from the best design with that share of it redrawn."""
    problem, rng, box = attempt.problem, attempt.rng, box_of(attempt.problem.channel)
    best, field = attempt.best, []
    for layout in attempt.layouts(best.positions, attempt.scaled(VARIATIONS, 3)):
        redrawn = rng.random(len(box.low)) < max(share, 1.5 / len(box.low))
        values = np.where(redrawn, rng.uniform(box.low, box.high), box.vector(best.variables))
        positions = layout if share == 1 else best.positions
        field.append(
            design_at(problem, positions, variables=box.named(values), restarts=4, rng=rng)
        )
    for calls in FIRST_CALLS * np.array([1, 2, 4]):
        field = sorted((descend(problem, one, calls) for one in field), key=problem.objective)
        field = field[: math.ceil(len(field) / 2.5)]
    return field


def _race(attempt: Attempt, mover: Mover, first: Real) -> list[Real]:
    """On one subcarrier a survey takes the place of the moves, if its spots lie close enough."""
    antennas, field, layouts = attempt.problem.antennas, [], []
    dense = mover.frame.width * mover.frame.height <= SURVEYED_AREA
    if dense and type(mover) is not ApertureMover and mover.landscape.is_flat(first):
        layouts = mover.survey(antennas * attempt.scaled(SURVEYS, 2))[: attempt.scaled(SURVEYS)]
    entrants = min(LAYOUTS, 4 * LAYOUTS // antennas)  # or few antennas would move
    for positions in layouts or attempt.layouts(first, attempt.scaled(entrants)):
        field.append(mover.settle(mover.landscape.rate(positions, restarts=2)))
        attempt.note(field[-1].mse)
    for _ in range(STAGES):
        for move in range(0 if layouts else attempt.scaled(MOVES)):
            turn, i = divmod(move, len(field))
            field[i] = mover.relocate(field[i], turn % antennas)
            attempt.note(field[i].mse)
        field = sorted(field, key=lambda candidate: candidate.mse)[: math.ceil(len(field) / 3)]
    return mover.finish(field)


def _hop_about(attempt: Attempt, landscape: Landscape, ports: Ports, first: Real) -> list[Real]:
    """Iterated local search: half from random layouts, and half from the best, disturbed."""
    found: list[Candidate] = []
    count = attempt.scaled(HOPS // attempt.problem.antennas // 2, 2)
    disturbed = (scattered(ports, found[0].positions, attempt.rng) for _ in range(count))
    for start in itertools.chain(attempt.layouts(first, count), disturbed):
        found.append(hop(landscape, ports, landscape.rate(start, restarts=2), len(ports.points)))
        found.sort(key=lambda candidate: candidate.mse)
        attempt.note(found[0].mse)
    distinct = {frozenset(map(tuple, one.positions)): one.positions for one in found}
    return list(distinct.values())[: FINALISTS // 2]


def _rate_all(attempt: Attempt, landscape: Landscape, ports: Ports) -> list[Real]:
    """The best few of all layouts; none if there are too many."""
    most = min(attempt.scaled(SUBSETS, 70), MOST_SUBSETS)
    subsets = list(itertools.islice(ports.layouts(attempt.problem.antennas), most + 1))
    if len(subsets) > most:
        return []
    rated = []
    for subset in subsets:
        one = landscape.rate(ports.points[subset], restarts=4)
        rated.append((one.mse, one.positions))
        attempt.note(one.mse)
    return [positions for _, positions in sorted(rated, key=lambda one: one[0])[:FINALISTS]]


def _polish(attempt: Attempt, design: Design) -> None:
    """The last thousandths, where the paper's steps are cheap; or a descent on the own terms."""
    problem = attempt.problem
    if own_terms(problem):
        found = descend(problem, design)
        attempt.fit(found.positions, found, found.variables)
    elif few_waves(problem.channel) and is_rectangle(problem.region):
        size = design.b.size * problem.antennas
        alternate(attempt, design, climb_each, min(attempt.scaled(POLISH) // size, 30))


DRAWS = 256  # of the fading
EFFORT = 0.1  # of joint's, since a mean over draws has few and broad minima


def statistical(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Place the antennas for the least mean MSE over the paths' phases.

    Then b and w are fitted to the present phases.

    It is what antennas too slow for the fading can have. It is placed without the interference.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import statistical
        >>> statistical(Problem(random_paths(0), antennas=2), effort=0.1).design.positions.shape
        (2, 2)
    """
    attempt = Attempt(problem, start, effort, rng)
    landscape = attempt.landscape()
    alone, coupling = uncoupled(problem.channel)
    paths, limit = alone.as_paths(), problem.limit if is_built_in(problem.limit) else "subcarrier"
    # Under delays as long as the symbol, each subcarrier is a draw of its own.
    phases, delay = attempt.rng.random((2, *paths.gain.shape))
    gain = abs(paths.gain) * np.exp(2j * np.pi * phases)
    faded = coupled(attrs.evolve(paths, gain=gain, delay=DRAWS * delay), coupling)
    grid = Numerology(subcarriers=DRAWS)
    draws = attrs.evolve(problem, paths=faded, numerology=grid, limit=limit, noise_covariance=None)
    if problem.penalty:  # which is given this problem's b and w
        draws = attrs.evolve(draws, penalty=lambda design: landscape.penalty(design.positions))
    attempt.fit(joint(draws, effort=EFFORT * effort, rng=attempt.rng).design.positions)
    return attempt.finish()
