"""Descent of each subcarrier's combiner to a local minimum of the expected MSE.

With g_k = sqrt(P_k) h_k, its error variance u_k an entry, and t_k = |b_k| / sqrt(P_k), that is

    |w|^2 + sum_k min over t_k <= 1 of (target_k - t_k |g_k^H w|)^2 + t_k^2 (u_k |w|^2 + price_k),

where a price on power stands for a limit that ties the subcarriers together.

A round freezes the phase of each g_k^H w and solves the convex problem that is left. Unlike
alternation between b and w, it lets the users below full power follow w for free, so the
number of rounds does not grow with the SNR.
"""

import math

import numpy as np

from ofdmfas.numerics.arrays import Complex, Mask, Real
from ofdmfas.numerics.compiled import inner, kernel

ROUNDS = 200


def refine(
    g: Complex,
    u: Real,
    w: Complex,
    tolerance: float = 1e-6,
    price: Real | float = 0.0,
    target: Real | float = 1.0,
) -> tuple[Complex, Real]:
    """Better combiners than w (n, M), and their MSE (n,), for g (n, M, K) and u (K,).

    A subcarrier stops once a round gains less than ``tolerance`` of its MSE.
    """
    if g.shape[2] < g.shape[1]:
        # Only the span of the users' channels matters, and a round is cubic in its dimension.
        basis, inside = np.linalg.qr(g)
        start = (np.ascontiguousarray(w)[:, None] @ basis.conj())[:, 0]
        w, mse = refine(inside, u, start, tolerance, price, target)
        return (basis @ w[..., None])[..., 0], mse
    by_user = np.array(g.transpose(0, 2, 1), complex, order="C").view(float)
    pairs = np.array(w, complex, order="C").view(float)
    mse = _refine(
        by_user, np.array(np.broadcast_arrays(u, price, np.abs(target)), float), pairs, tolerance
    )
    return pairs.view(complex), mse


@kernel
def _refine(g: Real, u: Real, w: Real, tolerance: float) -> Real:
    """On real and imaginary parts side by side: g (n, K, 2M), and w (n, 2M) in place.

    ``u`` (3, K) holds the uncertainties, the prices and the targets.
    """
    subcarriers, users, size = g.shape
    mse, goal, trial = np.empty(subcarriers), np.empty(size), np.empty(size)
    aligned, model, system = np.empty((users, size)), np.empty((users, 4)), np.empty((size, size))
    full = np.empty(users, np.bool_)
    for n in range(subcarriers):
        mse[n], noise = _expand(g[n], u, w[n], aligned, model)
        for k in range(users):
            full[k] = model[k, 0] < 1.02 * model[k, 1]
        for _ in range(ROUNDS):
            _minimize_model(aligned, model, noise, full, system, goal)
            before = mse[n]
            for halvings in range(12):
                for i in range(size):
                    trial[i] = w[n, i] + (goal[i] - w[n, i]) / (1 << halvings)
                value, noise = _expand(g[n], u, trial, aligned, model)
                if value <= before:
                    mse[n] = value
                    for i in range(size):
                        w[n, i] = trial[i]
                    break
            if not before - mse[n] > tolerance * before:
                break
    return mse


@inner
def _expand(g: Real, u: Real, w: Real, aligned: Real, model: Real) -> tuple[float, float]:
    """The MSE at w and the weight of |w|^2 in it. Fills in a convex model around w.

    ``aligned[k]`` is g_k turned so that x = aligned[k] . w is |g_k^H w|. ``model[k]`` holds
    (x, knee, pull, stiffness): user k's error falls with x at twice
    max(0, knee - x) + pull - stiffness x. The last two are zero without uncertainty or a price.
    """
    length = 0.0
    for i in range(len(w)):
        length += w[i] ** 2
    mse, noise = length, 1.0
    for k in range(len(g)):
        re, im = 1e-100, 0.0  # the offset gives w = 0 a phase
        for i in range(0, len(w), 2):
            re += g[k, i] * w[i] + g[k, i + 1] * w[i + 1]
            im += g[k, i] * w[i + 1] - g[k, i + 1] * w[i]
        x = math.sqrt(re * re + im * im) + 1e-150
        for i in range(0, len(w), 2):
            aligned[k, i] = (g[k, i] * re - g[k, i + 1] * im) / x
            aligned[k, i + 1] = (g[k, i] * im + g[k, i + 1] * re) / x
        csi_error = u[0, k] * length + u[1, k]
        spread = x * x + csi_error
        goal = u[2, k]
        t = min(1.0, goal * x / spread)
        mse += (goal - t * x) ** 2 + t * t * csi_error
        noise += t * t * u[0, k]
        free = goal * goal * x / spread * csi_error / spread
        pull = min(t * (goal - t * x), free) if csi_error > 0 else 0.0
        stiffness = 3 * max(0.0, pull) * x / spread
        model[k, 0], model[k, 1] = x, goal - pull if t == 1 else min(x, goal - pull)
        model[k, 2], model[k, 3] = pull + stiffness * x, stiffness
    return mse, noise


@inner
def _minimize_model(
    aligned: Real, model: Real, noise: float, full: Mask, system: Real, w: Real
) -> None:
    """Guess which users are at ``full`` power, solve for w, and mend the guess until it holds."""
    users, size = aligned.shape
    for attempt in range(50 * size):
        for i in range(size):
            w[i] = 0.0
            for j in range(size):
                system[i, j] = noise if i == j else 0.0
        for k in range(users):
            weight, target = model[k, 3] + full[k], model[k, 2] + full[k] * model[k, 1]
            if weight > 0:
                for i in range(size):
                    w[i] += target * aligned[k, i]
                    factor = weight * aligned[k, i]
                    for j in range(size):
                        system[i, j] += factor * aligned[k, j]
        solve_positive(system, w)
        # Change all wrong guesses, later the worst, at last the first: ever slower, ever surer.
        worst, most = -1, 0.0
        for k in range(users):
            excess = -model[k, 1]
            for i in range(size):
                excess += aligned[k, i] * w[i]
            wrong = excess if full[k] else -excess
            if wrong > most and (worst < 0 or attempt < 3 * size):
                worst, most = k, wrong
            if wrong > 0 and attempt < 2:
                full[k] = not full[k]
        if worst < 0:
            return
        if attempt >= 2:
            full[worst] = not full[worst]


@inner
def solve_positive(matrix: Real, x: Real) -> None:
    """Overwrite x with matrix^-1 x by elimination, which needs no pivoting here."""
    size = len(x)
    for i in range(size):
        matrix[i, i] = 1 / matrix[i, i]
        for row in range(i + 1, size):
            factor = matrix[i, row] * matrix[i, i]
            x[row] -= factor * x[i]
            for j in range(row, size):
                matrix[row, j] -= factor * matrix[i, j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            x[i] -= matrix[i, j] * x[j]
        x[i] *= matrix[i, i]
