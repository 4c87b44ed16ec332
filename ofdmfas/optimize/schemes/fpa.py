"""Fixed-position antennas."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.aperture import Sites
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.optimize.scheme import Solution, stands_on
from ofdmfas.optimize.search.attempt import Attempt


@stands_on(lambda region, antennas: Sites(fixed_layout(region, antennas)))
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
