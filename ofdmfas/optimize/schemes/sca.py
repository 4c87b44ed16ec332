"""The paper's surrogate, raised by successive convex approximation."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.search.alternation import alternate, climb_each
from ofdmfas.optimize.search.attempt import Run


def sca(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Alternating optimization in which each antenna climbs a quadratic bound on the surrogate."""
    run = Run(problem, start, effort, rng)
    first = run.fit(run.fixed if start is None else start.positions, start)
    alternate(run, first, climb_each, run.scaled(300))
    return run.finish()
