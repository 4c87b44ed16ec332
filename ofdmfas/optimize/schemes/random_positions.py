"""Antennas placed without regard to the channel."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.search.attempt import Attempt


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
