"""Branch and bound on the users' phases, for a subcarrier whose relaxation is loose.

If x_k = g_k^H w has its phase within delta_k of phi_k, then |x_k| <= Re(conj(u_k) x_k) with
u_k = exp(j phi_k) / cos(delta_k). That leaves a convex problem, and for any alpha >= 0 its MSE
is at least

    sum_k (2 alpha_k a_k - alpha_k^2) - |sum_k alpha_k u_k g_k|^2.
"""

import math

import numpy as np

from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import inner, kernel

SWEEPS = 24  # of coordinate ascent, in one box of phases
DEEPEST = 400  # boxes that wait


@kernel
def boxes_to_prove(g: Complex, weights: Real, target: float, most: int) -> int:
    """That no w has an MSE under ``target``, for g (K, M); 0 if ``most`` of them do not."""
    users, antennas = g.shape
    stack, waiting = np.zeros((DEEPEST, 3, users)), 1  # each box's phi, delta and alpha
    u, w, power = np.zeros(users, np.complex128), np.zeros(antennas, np.complex128), np.zeros(users)
    for k in range(users):
        stack[0, 1, k] = math.pi * (k > 0)  # the phase of w is free, so the first user's is 0
        for m in range(antennas):
            power[k] += g[k, m].real ** 2 + g[k, m].imag ** 2
    for done in range(1, most + 1):
        waiting -= 1
        box = stack[waiting]
        if _ascend(g, weights, power, box, target, u, w) < target:
            k, mse = _loosest(g, weights, box, w)
            # A box that hides nothing has only not converged, and goes back as it is.
            pieces = 1 if box[1, k] < 1e-3 else 3 if box[1, k] > 3 else 2
            if mse < target or waiting + pieces > DEEPEST:
                return 0
            centre, half = box[0, k], box[1, k] / pieces
            for piece in range(pieces):
                for row in range(3):
                    for j in range(users):
                        stack[waiting, row, j] = box[row, j]
                stack[waiting, 0, k] = centre + half * (2 * piece + 1 - pieces)
                stack[waiting, 1, k] = half
                waiting += 1
        if not waiting:
            return done
    return 0


@inner
def _ascend(
    g: Complex, weights: Real, power: Real, box: Real, target: float, u: Complex, w: Complex
) -> float:
    """The box's bound, raised no further than the target. Leaves its w."""
    alpha, bound = box[2], -math.inf
    for m in range(len(w)):
        w[m] = 0
    for k in range(len(g)):
        size = 0.0 if box[1, k] > 1.5 else 1 / math.cos(box[1, k])
        u[k] = complex(size * math.cos(box[0, k]), size * math.sin(box[0, k]))
        for m in range(len(w)):
            w[m] += alpha[k] * u[k] * g[k, m]
    for _ in range(SWEEPS):
        before, bound = bound, 0.0
        for k in range(len(g)):
            if u[k] != 0:
                own = power[k] * (u[k].real ** 2 + u[k].imag ** 2)
                rest = (u[k].conjugate() * _heard(g[k], w)).real - alpha[k] * own
                new = max((weights[k] - rest) / (1 + own), 0.0)
                for m in range(len(w)):
                    w[m] += (new - alpha[k]) * u[k] * g[k, m]
                alpha[k], bound = new, bound + new * (2 * weights[k] - new)
        bound -= _heard(w, w).real
        if bound >= target or bound - before < 0.01 * (target - bound):
            break
    return bound


@inner
def _loosest(g: Complex, weights: Real, box: Real, w: Complex) -> tuple[int, float]:
    """The user whose sector hides the most of its error, or else the first; and the MSE of w."""
    worst, most, mse = 0, 0.0, _heard(w, w).real
    for k in range(len(g)):
        error = max(weights[k] - abs(_heard(g[k], w)), 0.0) ** 2
        mse += error
        if box[1, k] >= 1e-3 and error - box[2, k] ** 2 > most:
            worst, most = k, error - box[2, k] ** 2
    return worst, mse


@inner
def _heard(g: Complex, w: Complex) -> complex:
    total = 0j
    for m in range(len(w)):
        total += g[m].conjugate() * w[m]
    return total
