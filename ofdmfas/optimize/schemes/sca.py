"""The paper's surrogate, raised by successive convex approximation."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.optimize.scheme import PLANE_WAVES, Solution, stating
from ofdmfas.optimize.search.alternation import alternate, climb_each
from ofdmfas.optimize.search.attempt import Attempt, require_plane_waves


@stating(PLANE_WAVES, True)
def sca(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Alternating optimization in which each antenna climbs a quadratic bound on the surrogate."""
    attempt = Attempt(problem, start, effort, rng)
    require_plane_waves("sca", problem.region, problem.channel)
    first = attempt.fit(attempt.fixed if start is None else start.positions, start)
    alternate(attempt, first, climb_each, attempt.scaled(300))
    return attempt.finish()
