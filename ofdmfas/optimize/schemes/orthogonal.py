"""Orthogonal access: each user sends its own values, and the receiver adds them up."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.interference import Whitening
from ofdmfas.model.layouts import fixed_layout
from ofdmfas.model.power import is_built_in
from ofdmfas.model.problem import active_covariance
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize.scheme import OWN_MSE, constrain_positions, stating
from ofdmfas.optimize.schemes.fpa import across_region
from ofdmfas.optimize.transceivers.fitting import with_guards


def _distortion(problem: Problem) -> float:
    """sum_k a_k^2 2^-R_k, with R_k = mean_n log2(1 + |b_k|^2 |h_nk|^2) / K bits for each value."""
    (positions, h, _), users = _share(problem), len(problem.power)
    h = Whitening(active_covariance(problem, positions)).channel(h)
    # A limit of the user's own may differ by subcarrier, so each turn of the hop must keep it.
    turns, rows = (1, users) if is_built_in(problem.limit) else (users, len(h))
    combs = (
        np.eye(users, dtype=complex)[(np.arange(rows) + turn) % users] for turn in range(turns)
    )
    power = problem.power / np.max([problem.limit.usage(comb) for comb in combs], axis=0)
    rate = np.log2(1 + power * (abs(h) ** 2).sum(1)).mean(0) / users
    return float(problem.weights**2 @ np.exp2(-rate))


@stating(OWN_MSE, _distortion)
@constrain_positions(across_region)
def orthogonal(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Design:
    """OFDMA to the antennas of ``fpa``, at the same power limit and in the same airtime.

    Each user hops over 1 / K of the subcarriers, at an even power, and is combined by maximum
    ratio. Its MSE is that of ideal codes on Gaussian values, so no real system does better. The
    design shows one symbol's share-out, and does not itself have that MSE.
    """
    positions, h, b = _share(problem)
    heard = np.einsum("nmk,nk->nm", h, b)
    w = heard / (1 + (abs(heard) ** 2).sum(1, keepdims=True))
    return with_guards(positions, b.T, w, problem.numerology)


def _share(problem: Problem) -> tuple[Real, Complex, Complex]:
    """The positions, their channel (n, M, K), and b (n, K) as loud as the limit allows."""
    grid, users = problem.numerology, len(problem.power)
    positions = fixed_layout(problem.region, problem.antennas)
    h = problem.channel.response(positions, grid)[grid.active]
    comb = np.eye(users, dtype=complex)[np.arange(len(h)) % users]
    usage = problem.limit.usage(comb)
    return positions, h, comb * np.sqrt(problem.power / np.where(usage, usage, 1))
