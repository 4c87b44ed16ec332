"""Steps that keep the antennas feasible, and the paper's surrogate of the MSE that they climb."""

import math

import numpy as np

from ofdmfas.model import Region
from ofdmfas.model.channel import sum_paths
from ofdmfas.model.problem import alignment
from ofdmfas.model.region import SLACK
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import kernel


@kernel
def separate(positions: Real, corner: Real, spacing: float) -> bool:
    """Clip (M, 2) to the region and push close pairs apart, in place. False if that fails."""
    for _ in range(60):
        for m in range(len(positions)):
            for axis in range(2):
                positions[m, axis] = min(max(positions[m, axis], -corner[axis]), corner[axis])
        feasible = True
        for m in range(len(positions)):
            for other in range(m):
                x, y = positions[m, 0] - positions[other, 0], positions[m, 1] - positions[other, 1]
                if x * x + y * y < max(spacing - SLACK / 2, 0.0) ** 2:
                    gap, feasible = math.sqrt(x * x + y * y), False
                    if gap == 0:
                        x, y, gap = 1e-9, 1e-9, math.sqrt(2e-18)
                    # A little too far, or a pair against an edge would never quite get there.
                    push = (spacing * (1 + 1e-6) - gap) / (2 * gap)
                    positions[m, 0] += push * x
                    positions[m, 1] += push * y
                    positions[other, 0] -= push * x
                    positions[other, 1] -= push * y
        if feasible:
            return True
    return False


@kernel
def allowed_step(
    positions: Real, m: int, x: float, y: float, corner: Real, spacing: float
) -> tuple[float, float]:
    """The step nearest (x, y) that antenna m may take, with its spacing constraints linearised.

    Each constraint is a half-plane, normal . step <= room. They are added one by one, and
    whenever the step breaks the new one, it moves to the nearest allowed point of its edge.
    """
    sides = np.zeros((4 + len(positions), 3))
    for i in range(4):
        axis, sign = i // 2, 1 - 2 * (i % 2)
        sides[i, axis], sides[i, 2] = sign, max(0.0, corner[axis] - sign * positions[m, axis])
    for other in range(len(positions)):
        dx, dy = positions[other, 0] - positions[m, 0], positions[other, 1] - positions[m, 1]
        gap = math.sqrt(dx * dx + dy * dy)
        if gap > 0 and spacing > 0:
            sides[4 + other, 0], sides[4 + other, 1] = dx / gap, dy / gap
            sides[4 + other, 2] = max(0.0, gap - spacing)
    step_x, step_y = x, y
    for i in range(len(sides)):
        nx, ny, room = sides[i, 0], sides[i, 1], sides[i, 2]
        if nx * step_x + ny * step_y <= room:
            continue
        along = nx * y - ny * x
        for j in range(i):
            slope = nx * sides[j, 1] - ny * sides[j, 0]
            left = sides[j, 2] - room * (nx * sides[j, 0] + ny * sides[j, 1])
            if abs(slope) > 1e-12 and slope * along > left:
                along = left / slope
        step_x, step_y = room * nx - along * ny, room * ny + along * nx
    return step_x, step_y


@kernel
def accelerate(positions: Real, velocity: Real, slope: Real, corner: Real, reach: float) -> None:
    """Halve the velocity and add a step along ``slope``, in place.

    Its length is set, not scaled by the slope, so that unconverged sweeps cannot derail it.
    """
    total = 1e-300
    for m in range(len(positions)):
        for axis in range(2):
            blocked = abs(positions[m, axis]) >= corner[axis]
            if blocked and slope[m, axis] * positions[m, axis] >= 0:
                slope[m, axis] = 0.0
            total += slope[m, axis] ** 2
    length = reach / math.sqrt(total / len(positions))
    for m in range(len(positions)):
        for axis in range(2):
            velocity[m, axis] = 0.5 * velocity[m, axis] + length * slope[m, axis]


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
