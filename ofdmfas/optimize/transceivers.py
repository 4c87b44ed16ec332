"""The best precoders and combiners for antennas that stay where they are."""

import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.arrays import Complex, Real
from ofdmfas.model import Design, Numerology, Problem


def fit_transceivers(
    h: Complex,
    power: ArrayLike,
    *,
    uncertainty: ArrayLike = 0.0,
    start: Complex | None = None,
    restarts: int = 16,
    rng: np.random.Generator | None = None,
) -> tuple[Complex, Complex]:
    """b (K, n) and w (n, M) for the channel h (n, M, K), by alternating between them."""
    limit, u = np.sqrt(power), np.asarray(uncertainty, float)
    w = h.sum(2) if start is None else np.where(start.any(1)[:, None], start, h.sum(2))
    for _ in range(5 + 10 * restarts):
        e = (w.conj()[:, None] @ h)[:, 0]
        spread = abs(e) ** 2 + u * (abs(w) ** 2).sum(1, keepdims=True) + 1e-300
        b = np.minimum(limit, abs(e) / spread) * np.exp(-1j * np.angle(e))
        a = h * b[:, None]
        noise = (1 + (u * abs(b) ** 2).sum(1))[:, None, None] * np.eye(h.shape[1])
        w = np.linalg.solve(a @ a.conj().swapaxes(1, 2) + noise, a.sum(2)[..., None])[..., 0]
    return b.T, w


def with_guards(positions: Real, b: Complex, w: Complex, numerology: Numerology) -> Design:
    """The design whose active subcarriers carry b (K, n) and w (n, M), and whose guards are 0."""
    active = numerology.active
    full_b = np.zeros((len(b), len(active)), complex)
    full_w = np.zeros((len(active), len(positions)), complex)
    full_b[:, active], full_w[active] = b, w
    return Design(positions=positions, b=full_b, w=full_w)


def design_at(
    problem: Problem,
    positions: ArrayLike,
    *,
    start: Design | None = None,
    restarts: int = 16,
    rng: np.random.Generator | None = None,
) -> Design:
    """The design with antennas at ``positions`` (M, 2), and b and w converged there."""
    active = problem.numerology.active
    h = problem.paths.response(positions, problem.numerology)[active]
    warm = None if start is None else start.w[active]
    b, w = fit_transceivers(h, problem.power, start=warm, restarts=restarts, rng=rng)
    return with_guards(np.asarray(positions, float), b, w, problem.numerology)
