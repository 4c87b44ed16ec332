"""Positions for a channel's angles and powers, and not for its fading (arXiv 2410.05912)."""

import attrs
import numpy as np

from ofdmfas.channel.coupling import coupled, uncoupled
from ofdmfas.model import Design, Numerology, Problem
from ofdmfas.model.power import is_built_in
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.schemes.joint import joint
from ofdmfas.optimize.search.attempt import Attempt

DRAWS = 256  # of the fading
EFFORT = 0.1  # of joint's, since a mean over draws has few and broad minima


def statistical(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """The layout of least mean MSE over the paths' phases; b and w follow the present ones.

    It is what antennas too slow for the fading can have. It is placed without the interference.
    """
    attempt = Attempt(problem, start, effort, rng)
    alone, coupling = uncoupled(problem.channel)
    paths, limit = alone.as_paths(), problem.limit if is_built_in(problem.limit) else "subcarrier"
    # Under delays as long as the symbol, each subcarrier is a draw of its own.
    phases, delay = attempt.rng.random((2, *paths.gain.shape))
    gain = abs(paths.gain) * np.exp(2j * np.pi * phases)
    faded = coupled(attrs.evolve(paths, gain=gain, delay=DRAWS * delay), coupling)
    grid = Numerology(subcarriers=DRAWS)
    draws = attrs.evolve(problem, paths=faded, numerology=grid, limit=limit, noise_covariance=None)
    attempt.fit(joint(draws, effort=EFFORT * effort, rng=attempt.rng).design.positions)
    return attempt.finish()
