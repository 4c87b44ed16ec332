"""Truncated channel inversion (Zhu, Wang and Huang, arXiv 1812.11494)."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.design import subcarrier_mse
from ofdmfas.model.problem import active_covariance
from ofdmfas.optimize.scheme import OWN_TRANSCEIVERS, constrain_positions, stating
from ofdmfas.optimize.schemes.fpa import across_region, fpa
from ofdmfas.optimize.transceivers.fitting import with_guards
from ofdmfas.validation.checks import check_number

CUTOFFS = np.r_[0, np.geomspace(1e-4, 4, 96)]


@stating(OWN_TRANSCEIVERS, True)
@constrain_positions(across_region)
def tci(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
    cutoff: float | None = None,
) -> Design:
    """Users invert their channels to one common amplitude, and are silent where they fade.

    The amplitude is the largest that the power limit allows. The paper has one antenna; here its
    place is taken by the beam of ``fpa`` on each subcarrier, so only the power control differs.

    cutoff  the gain, against the user's mean, under which it is silent; by default the best
    """
    if cutoff is not None:
        check_number("cutoff", cutoff, 0)
    grid, fixed = problem.numerology, fpa(problem, start=start, effort=effort, rng=rng).design
    h = problem.channel.response(fixed.positions, grid)[grid.active] * np.sqrt(problem.power)
    w = fixed.w[grid.active]
    beam = w / np.maximum(np.linalg.norm(w, axis=1, keepdims=True), 1e-150)
    gain = np.einsum("nm,nmk->nk", beam.conj(), h)
    power, tried = abs(gain) ** 2, []
    for least in CUTOFFS if cutoff is None else [cutoff]:
        sends = (power >= least * power.mean(0)) & (power > 1e-100)
        b = np.divide(problem.weights, gain, out=np.zeros_like(gain), where=sends)
        over = np.sqrt(problem.limit.usage(b).max())
        tried.append((b.T / (over or 1), beam * over * sends.any(1, keepdims=True)))
    noise = active_covariance(problem, fixed.positions)
    b, w = min(
        tried, key=lambda pair: subcarrier_mse(h, pair[0], pair[1], noise, problem.weights).mean()
    )
    return with_guards(fixed.positions, b * np.sqrt(problem.power)[:, None], w, grid)
