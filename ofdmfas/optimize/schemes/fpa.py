"""Fixed-position antennas."""

from collections.abc import Callable

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.aperture import Aperture, Sites
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.optimize.scheme import Solution, constrain_positions
from ofdmfas.optimize.search.attempt import Attempt


def across_region(region: Aperture, antennas: int) -> Sites:
    """The paper's fixed array."""
    return Sites(fixed_layout(region, antennas))


@constrain_positions(across_region)
def fpa(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """The fixed layout, with b and w converged. Of ``start`` it takes only the combiners."""
    return standing(across_region, problem, start, effort, rng)


def standing(
    array: Callable[[Aperture, int], Sites],
    problem: Problem,
    start: Design | None,
    effort: float,
    rng: np.random.Generator | None,
) -> Solution:
    """Converged b and w for an array that cannot move."""
    attempt = Attempt(problem, start, effort, rng, array)
    attempt.fit(array(problem.region, problem.antennas).points, start)
    return attempt.finish()
