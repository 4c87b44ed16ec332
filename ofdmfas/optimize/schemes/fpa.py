"""Fixed-position antennas."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.search.attempt import Attempt


def fpa(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """The fixed layout, with b and w converged. Of ``start`` it takes only the combiners."""
    attempt = Attempt(problem, start, effort, rng)
    attempt.fit(attempt.fixed, start)
    return attempt.finish()
