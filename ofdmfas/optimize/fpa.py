"""Fixed-position antennas."""

import time

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.transceivers import design_at


def fpa(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """The fixed layout, with b and w converged."""
    began = time.perf_counter()
    design = design_at(
        problem, fixed_layout(problem.region, problem.antennas), start=start, rng=rng
    )
    mse, seconds = problem.mse(design), time.perf_counter() - began
    return Solution(design=design, mse=mse, trace=np.array([[seconds, mse]]), seconds=seconds)
