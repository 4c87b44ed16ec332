"""Particle swarm optimization of the positions."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.layouts import frame_of, nearest_allowed
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.search.attempt import Attempt
from ofdmfas.optimize.search.geometry import separate
from ofdmfas.optimize.search.landscape import Landscape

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
    """A swarm of layouts, each rated by the MSE that b and w reach there."""
    attempt = Attempt(problem, start, effort, rng)
    region, frame = problem.region, frame_of(problem.region, problem.antennas)
    first = attempt.fit(region.project(attempt.fixed) if start is None else start.positions, start)
    landscape = Landscape(problem, attempt.rng)
    particles, generations = (max(4, round(count * effort**0.5)) for count in (40, 80))
    swarm = []
    for positions in attempt.layouts(first.positions, particles):
        swarm.append(landscape.rate(positions, restarts=2))
        attempt.note(swarm[-1].mse)
    records = swarm.copy()
    leader = min(records, key=lambda record: record.mse)
    limit = 2 * TOP_SPEED * frame.corner
    velocity = attempt.rng.uniform(-limit, limit, (particles, problem.antennas, 2))
    for inertia in np.linspace(*INERTIA, generations):
        here = np.array([particle.positions for particle in swarm])
        own, common = ATTRACTION * attempt.rng.random((2, *here.shape))
        velocity = inertia * velocity + common * (leader.positions - here)
        velocity += own * (np.array([record.positions for record in records]) - here)
        velocity = np.clip(velocity, -limit, limit)
        for i, positions in enumerate(here + velocity):
            if not separate(positions, frame.corner, float(frame.min_spacing)):
                continue
            allowed = positions if frame is region else nearest_allowed(region, positions)
            if allowed is not None:
                swarm[i] = landscape.rate(allowed, near=swarm[i], restarts=1)
                records[i] = min(records[i], swarm[i], key=lambda record: record.mse)
        leader = min(records, key=lambda record: record.mse)
        attempt.note(leader.mse)
    attempt.fit(leader.positions)
    return attempt.finish()
