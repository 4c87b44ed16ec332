"""Positions searched on the true objective."""

import time

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.layouts import random_layout
from ofdmfas.optimize.fpa import fpa
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.transceivers import design_at


def joint(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """The best of the fixed layout, the start and random layouts."""
    began, rng = time.perf_counter(), rng or np.random.default_rng(0)
    designs = [fpa(problem, rng=rng).design, *([start] if start else [])]
    for _ in range(round(20 * effort)):
        positions = random_layout(problem.region, problem.antennas, rng)
        designs.append(design_at(problem, positions, restarts=4, rng=rng))
    design = min(designs, key=problem.mse)
    mse, seconds = problem.mse(design), time.perf_counter() - began
    return Solution(design=design, mse=mse, trace=np.array([[seconds, mse]]), seconds=seconds)
