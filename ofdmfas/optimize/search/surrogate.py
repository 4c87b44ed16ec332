"""The paper's surrogate of the MSE in the positions, and a local way to raise it."""

import math

import numpy as np

from ofdmfas.model import Region
from ofdmfas.model.channel import sum_paths
from ofdmfas.model.design import alignment
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import kernel
from ofdmfas.optimize.search.geometry import allowed_step


def surrogate(
    spectrum: Complex, field: Complex, b: Complex, w: Complex, target: Real | float = 1.0
) -> Complex:
    """T (M, K, L): with b and w held, the summed MSE falls by at least twice the rise of

        Re sum_mkl conj(T[m, k, l]) exp(-j 2 pi r_m . u_kl).

    ``spectrum`` (n, K, L) and ``field`` (M, K, L) are the two factors of h at today's positions.
    """
    error = target - alignment(sum_paths(spectrum, field), b, w)
    # The paper's Kronecker product has rank-one factors, so its top eigenvalue is a product.
    energy = (abs(spectrum[0]) ** 2).sum(1)
    beta = (abs(w) ** 2).sum(1) @ (abs(b.T) ** 2 * energy).max(1)
    weighted = (error.conj() * b.T)[..., None] * spectrum
    pull = w.T @ weighted.reshape(len(w), -1).conj()
    return np.asarray(beta * field + pull.reshape(field.shape))


def climb(weights: Complex, direction: Real, positions: Real, m: int, region: Region) -> float:
    """Move antenna m, in place, up its term ``weights`` = T[m]. Returns the height reached.

    Each step maximizes a quadratic lower bound, within the linearised spacing constraints.
    """
    spacing = float(region.min_spacing)
    return _climb(weights.ravel(), direction.reshape(-1, 2), positions, m, region.corner, spacing)


@kernel
def _climb(
    weights: Complex, direction: Real, positions: Real, m: int, corner: Real, spacing: float
) -> float:
    # The Hessian is at most (2 pi)^2 sum |T| u u^T: take that matrix's larger eigenvalue.
    xx = xy = yy = 0.0
    for p in range(len(weights)):
        size, u, v = abs(weights[p]), direction[p, 0], direction[p, 1]
        xx, xy, yy = xx + size * u * u, xy + size * u * v, yy + size * v * v
    curvature = 2 * math.pi**2 * (xx + yy + math.hypot(xx - yy, 2 * xy)) + 1e-300
    travelled = 0.0
    for steps_left in range(50, -1, -1):
        value = x = y = 0.0
        for p in range(len(weights)):
            u, v = 2 * math.pi * direction[p, 0], 2 * math.pi * direction[p, 1]
            phase = positions[m, 0] * u + positions[m, 1] * v
            term = weights[p] * complex(math.cos(phase), math.sin(phase))
            value, x, y = value + term.real, x - term.imag * u, y - term.imag * v
        x, y = allowed_step(positions, m, x / curvature, y / curvature, corner, spacing)
        if math.hypot(x, y) <= 1e-3 * travelled or not steps_left:
            break
        positions[m, 0] += x
        positions[m, 1] += y
        travelled += math.hypot(x, y)
    return value
