"""Particle swarm optimization of the positions."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import box_of
from ofdmfas.model.layouts import frame_of, nearest_allowed
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.search.attempt import Attempt
from ofdmfas.optimize.search.geometry import separate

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
