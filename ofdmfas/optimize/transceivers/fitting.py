"""The best precoders and combiners for antennas that stay where they are."""

import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Numerology, Problem
from ofdmfas.model.channel import as_positions
from ofdmfas.model.design import checked_weights
from ofdmfas.model.interference import Whitening, checked_covariance
from ofdmfas.model.power import PowerLimit, power_limit
from ofdmfas.model.problem import active_covariance
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize.transceivers.limited import converge, expected_mse, precoders
from ofdmfas.optimize.transceivers.refine import refine
from ofdmfas.optimize.transceivers.sweeps import from_planes, search, to_planes
from ofdmfas.validation.checks import check_whole, finite_array, per_user

RESTARTS = 64
HEAT = 8  # restarts that compete on rough values, before their winner is refined


@one_blas_thread()
def fit_transceivers(
    h: ArrayLike,
    power: ArrayLike,
    *,
    uncertainty: ArrayLike = 0.0,
    start: ArrayLike | None = None,
    restarts: int = RESTARTS,
    rng: np.random.Generator | None = None,
    limit: str | PowerLimit = "subcarrier",
    weights: ArrayLike | None = None,
    noise_covariance: ArrayLike | None = None,
) -> tuple[Complex, Complex]:
    """Converged precoders b (K, n) and combiners w (n, M) for the channel h (n, M, K).

    On each subcarrier they minimize, with |b_k|^2 <= power_k,

        sum_k |w^H h_k b_k - 1|^2 + |w|^2 (1 + sum_k uncertainty_k |b_k|^2).

    power        one number, or one a user
    uncertainty  the error variance of each entry of h: one number, or one a user
    start        combiners (n, M) to go on from; no subcarrier ends worse than with them
    restarts     random starts a subcarrier, against its local minima
    limit        or "total": the bound, and "no worse", then hold for the mean over subcarriers
    weights      (K,), in place of that 1 in each user's error
    noise_covariance  (M, M) or (n, M, M), for w^H C w in place of |w|^2
    """
    channel = finite_array("h", h, complex)
    if channel.ndim != 3 or not channel.size:
        raise InputError(f"h must be (subcarriers, antennas, users), got shape {channel.shape}")
    bound, limit = _not_negative("power", power, channel.shape[2]), power_limit(limit)
    variance = _not_negative("uncertainty", uncertainty, channel.shape[2])
    warm = None if start is None else finite_array("start", start, complex)
    if warm is not None and warm.shape != channel.shape[:2]:
        raise InputError(f"start must be combiners of shape {channel.shape[:2]}, got {warm.shape}")
    check_whole("restarts", restarts, 0)
    target, noise = checked_weights(weights, len(bound)), noise_covariance
    white = Whitening(None if noise is None else checked_covariance(noise, *channel.shape[:2]))
    g, u = white.channel(channel) * np.sqrt(bound), variance * bound
    warm = None if warm is None else white.combiner(warm)
    if warm is not None and not restarts:
        w = converge(limit, g, u, warm, target=target)[0]
    else:
        rng = np.random.default_rng(0 if rng is None else rng)
        w, mse = converge(
            limit,
            g,
            u,
            _restarted(g, u, target, warm, restarts, rng),
            1e-6,
            restarts // 4,
            rng,
            target=target,
        )
        if warm is not None and expected_mse(limit, g, u, warm, target=target) < mse * (1 - 1e-9):
            w = converge(limit, g, u, warm, target=target)[0]
    return (precoders(limit, g, u, w, target=target) * np.sqrt(bound)).T, white.restored(w)


def _restarted(
    g: Complex,
    u: Real,
    target: Real,
    start: Complex | None,
    restarts: int,
    rng: np.random.Generator,
) -> Complex:
    """w (n, M) near each subcarrier's best minimum at unit power, for g and u scaled to that."""
    # The sweeps know no uncertainty: they take it as the noise that it adds at full power.
    shrink = 1 / np.sqrt(1 + u.sum())
    planes = to_planes(shrink * g.transpose(2, 1, 0))
    w, mse = 0 * g[..., 0], np.full(len(g), np.inf)
    if start is not None:
        w, mse = refine(g, u, start, target=target)
    for left in range(max(restarts, 1), 0, -HEAT):
        winner = search(planes, None, min(left, HEAT), rng, target)
        new_w, new_mse = refine(g, u, shrink * from_planes(winner.w).T, 1e-4, target=target)
        w, mse = np.where((new_mse < mse)[:, None], new_w, w), np.minimum(new_mse, mse)
    return w


def with_guards(positions: Real, b: Complex, w: Complex, numerology: Numerology) -> Design:
    """The design whose active subcarriers carry b (K, n) and w (n, M), and whose guards are 0."""
    active = numerology.active
    full_b = np.zeros((len(b), len(active)), complex)
    full_w = np.zeros((len(active), len(positions)), complex)
    full_b[:, active], full_w[active] = b, w
    return Design(positions=positions, b=full_b, w=full_w)


@one_blas_thread()
def design_at(
    problem: Problem,
    positions: ArrayLike,
    *,
    start: Design | None = None,
    restarts: int = RESTARTS,
    rng: np.random.Generator | None = None,
) -> Design:
    """The design with antennas at ``positions`` (M, 2), and b and w converged there.

    >>> from ofdmfas import random_paths
    >>> design = design_at(Problem(random_paths(0), antennas=2), [[-1, 0], [1, 0]])
    >>> design.b.shape, design.w.shape
    ((5, 64), (64, 2))
    """
    active = problem.numerology.active
    if start is not None and len(start.w) != len(active):
        raise InputError(f"start must have {len(active)} subcarriers, got {len(start.w)}")
    h = problem.channel.response(positions, problem.numerology)[active]
    warm = None if start is None else start.w[active]
    b, w = fit_transceivers(
        h,
        problem.power,
        start=warm,
        restarts=restarts,
        rng=rng,
        limit=problem.limit,
        weights=problem.weights,
        noise_covariance=active_covariance(problem, positions),
    )
    return with_guards(as_positions(positions), b, w, problem.numerology)


def _not_negative(name: str, value: ArrayLike, users: int) -> Real:
    values = per_user(name, value, users)
    if (values < 0).any():
        raise InputError(f"{name} cannot be negative, got {values.min():g}")
    return values
