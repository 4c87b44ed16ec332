"""The dual of the semidefinite relaxation of the design at given positions.

With g_k = sqrt(P_k) h_k in white noise, take multipliers l[n, k] >= 0 with
sum_k l[n, k] g_k g_k^H <= I on every subcarrier. Then no design has a mean MSE under

    mean over groups of  sum_k a_k^2 (mean_n sqrt(l[n, k]))^2 / (1 + mean_n l[n, k]),

where a is the weights and a group is the subcarriers that share one limit on power: each alone,
or all. A barrier method raises that, a subcarrier at a time. It takes a step only once a Cholesky
factorization has shown it feasible, so the bound holds wherever it stops.

Branching on phases raises it further. If x_k = g_k^H w has its phase within delta_k of phi_k, then
|x_k| <= Re(conj(u_k) x_k) with u_k = exp(j phi_k) / cos(delta_k). That leaves a convex problem,
and for any alpha >= 0 its MSE is at least

    sum_k (2 alpha_k a_k - alpha_k^2) - |sum_k alpha_k u_k g_k|^2.
"""

import math

import numpy as np

from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.numerics.compiled import inner, kernel
from ofdmfas.optimize.transceivers.refine import solve_positive

GAP = 2e-5  # the barrier's share of the bound in the end
REDUCTION = 8.0  # of the barrier, from one pass over the subcarriers to the next
MOST_PASSES = 60
MOST_STEPS = 30  # of Newton's, on one subcarrier in one pass


def less_rounding(bound: float, condition: float) -> float:
    """Less what rounding may have added, in noise whose covariance has that condition number.

    A Cholesky factorization that succeeds proves I (1 + 1e-11) at our largest sizes, and scaling
    the multipliers by 1 - x lowers the bound by at most that factor.
    """
    return bound * max(1 - 1e-8 - 1e-13 * condition, 0.0)


@kernel
def dual_bounds(
    ports: Complex,
    layouts: Integers,
    weights: Real,
    shared: bool,
    enough: float,
    multipliers: Real,
) -> Real:
    """The bound of each layout (L, M) of ``ports`` (n, K + J, S): users, then interferers.

    shared       whether one limit holds for all subcarriers
    enough       a bound is raised no further than this
    multipliers  (n, K), left as the last layout's
    """
    (subcarriers, sources, _), users, antennas = ports.shape, len(weights), layouts.shape[1]
    bounds, g = np.empty(len(layouts)), np.empty((subcarriers, sources, antennas), np.complex128)
    root, z = np.empty((antennas, antennas), np.complex128), np.empty_like(g[0])
    hessian = np.empty((min(users, antennas**2), min(users, antennas**2)))
    vectors, sums = np.empty((6, users)), np.empty((2, users))
    interferers = np.empty(sources)
    for k in range(sources):
        interferers[k] = 0.0 if k < users else -1.0
    for i in range(len(layouts)):
        for n in range(subcarriers):
            for k in range(sources):
                for m in range(antennas):
                    g[n, k, m] = ports[n, k, layouts[i, m]]
            if sources > users:
                _factorize(g[n], interferers, root)
                _whiten(g[n], root, g[n])
            _start(g[n], weights, multipliers[n])
        bound, barrier, before = _bound(multipliers, weights, shared, sums), 1.0, 1.0
        for _ in range(MOST_PASSES):
            last = bound
            for n in range(subcarriers):
                if bound >= enough:
                    break
                own = multipliers[n]
                _others(own, subcarriers, shared, -1.0, sums)
                value = _objective(own, weights, sums)
                tau = (bound if shared else value) * barrier / (users + antennas)
                _center(g[n], own, weights, sums, tau, before / barrier, root, z, hessian, vectors)
                bound += (_objective(own, weights, sums) - value) / subcarriers
                _others(own, subcarriers, shared, 1.0, sums)
            # Subcarriers that share a limit move each other's optimum, and must settle first.
            settled = not shared or abs(bound - last) < 0.02 * max(barrier, 5 * GAP) * bound
            if bound >= enough or (settled and barrier <= GAP):
                break
            before, barrier = barrier, barrier / REDUCTION if settled else barrier
        bounds[i] = _bound(multipliers, weights, shared, sums)
    return bounds


@inner
def _start(g: Complex, weights: Real, own: Real) -> None:
    """Multipliers that favour weak users, and are feasible since their matrix's trace is."""
    trace = 0.0
    for k in range(len(own)):
        power = 1e-12
        for m in range(g.shape[1]):
            power += g[k, m].real ** 2 + g[k, m].imag ** 2
        own[k] = weights[k] ** 2 / (power * (1 + power))
        trace += own[k] * power
    for k in range(len(own)):
        own[k] *= 0.9 / trace


@inner
def _bound(multipliers: Real, weights: Real, shared: bool, sums: Real) -> float:
    """Also leaves a shared limit's sums of sqrt(l) and of 1 + l in ``sums`` (2, K)."""
    subcarriers, total = len(multipliers), 0.0
    for k in range(len(weights)):
        roots, sizes, alone = 0.0, 0.0, 0.0
        for n in range(subcarriers):
            own = multipliers[n, k]
            roots, sizes, alone = roots + math.sqrt(own), sizes + 1 + own, alone + own / (1 + own)
        sums[0, k], sums[1, k] = (roots, sizes) if shared else (0.0, 1.0)
        total += weights[k] ** 2 * (roots**2 / sizes if shared else alone)
    return total / subcarriers


@inner
def _others(own: Real, subcarriers: int, shared: bool, sign: float, sums: Real) -> None:
    """Take a subcarrier out of the sums, or put it back."""
    for k in range(len(own) if shared else 0):
        sums[0, k] = max(sums[0, k] + sign * math.sqrt(own[k]), 0.0)
        sums[1, k] = max(sums[1, k] + sign * own[k], subcarriers)


@inner
def _objective(own: Real, weights: Real, others: Real) -> float:
    """A group's summed bound, by one subcarrier's multipliers."""
    total = 0.0
    for k in range(len(own)):
        total += (weights[k] * (others[0, k] + math.sqrt(own[k]))) ** 2 / (others[1, k] + own[k])
    return total


@inner
def _center(
    g: Complex,
    own: Real,
    weights: Real,
    others: Real,
    tau: float,
    reduced: float,
    root: Complex,
    z: Complex,
    hessian: Real,
    vectors: Real,
) -> None:
    """Newton's method on the objective plus ``tau`` times the barrier.

    The first step has the Hessian of before tau was ``reduced``, and so follows the central path.
    """
    users, step, diagonal, slope, trial = len(own), vectors[0], vectors[1], vectors[4], vectors[5]
    merit = _objective(own, weights, others) + tau * _barrier(g, own, root)
    for done in range(MOST_STEPS):
        _whiten(g[:users], root, z)
        curving = tau if done else tau * reduced
        for k in range(users):
            y, size, square = math.sqrt(own[k]), others[1, k] + own[k], weights[k] ** 2
            u, inside = (others[0, k] + y) / size, 1 / (own[k] * (1 + own[k]))
            slope[k] = step[k] = square * u * (1 / y - u) + tau * (inside - _heard(z[k], z[k]).real)
            diagonal[k] = square * max(u / y**3 - (1 / y - 2 * u) ** 2 / size, 0.0) / 2
            diagonal[k] += curving * inside**2 * (1 + 2 * own[k])
        _newton_step(z, curving, hessian, vectors)
        gain, length = 0.0, 1.0
        for k in range(users):
            gain += slope[k] * step[k]
            length = min(length, -0.95 * own[k] / step[k]) if step[k] < 0 else length
        for _ in range(40):
            for k in range(users):
                trial[k] = own[k] + length * step[k]
            reached = _objective(trial, weights, others) + tau * _barrier(g, trial, root)
            if reached >= merit:
                break
            length /= 2
        if not reached >= merit:
            return
        merit = reached
        for k in range(users):
            own[k] = trial[k]
        if gain < tau and (done or reduced == 1):
            return


@inner
def _newton_step(z: Complex, curving: float, matrix: Real, vectors: Real) -> None:
    """Divide ``vectors[0]`` by the Hessian, curving |z_j^H z_k|^2 + diag ``vectors[1]``.

    That first part has a rank of M^2 at most. For more users, Woodbury's identity uses that.
    """
    step, diagonal, size = vectors[0], vectors[1], len(matrix)
    outer, inner_step, few = vectors[2], vectors[3, :size], size == len(step)
    for i in range(size):
        inner_step[i] = step[i] if few else 0.0
        for j in range(i + 1):
            product = _heard(z[i], z[j]) if few else 0j
            matrix[i, j] = matrix[j, i] = curving * (product.real**2 + product.imag**2)
        matrix[i, i] += diagonal[i] if few else 1 / curving
    for k in range(0 if few else len(step)):
        _outer(z[k], outer)
        for i in range(size):
            factor = outer[i] / diagonal[k]
            inner_step[i] += factor * step[k]
            for j in range(size):
                matrix[i, j] += factor * outer[j]
    solve_positive(matrix, inner_step)
    for k in range(len(step)):
        if few:
            step[k] = inner_step[k]
            continue
        _outer(z[k], outer)
        for i in range(size):
            step[k] -= outer[i] * inner_step[i]
        step[k] /= diagonal[k]


@inner
def _outer(z: Complex, outer: Real) -> None:
    """z z^H as M^2 real numbers, whose dot products are those of such matrices."""
    for i in range(len(z)):
        for j in range(len(z)):
            product = z[i] * z[j].conjugate()
            outer[i * len(z) + j] = product.real + product.imag


@inner
def _barrier(g: Complex, own: Real, root: Complex) -> float:
    """log det(I - sum_k l_k g_k g_k^H) + sum_k log(l_k / (1 + l_k)); minus infinity outside."""
    if not _factorize(g, own, root):
        return -math.inf
    total, product = 0.0, 1.0
    for i in range(len(own) + len(root)):
        m = i - len(own)
        product *= own[i] / (1 + own[i]) if m < 0 else 1 / root[m, m].real ** 2
        if product < 1e-150:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@inner
def _factorize(g: Complex, own: Real, root: Complex) -> bool:
    """Cholesky's of I - sum_k l_k g_k g_k^H, with its diagonal inverted. False if there is none."""
    for i in range(len(root)):
        for j in range(i + 1):
            entry = 1.0 + 0j if i == j else 0j
            for k in range(len(own)):
                entry -= _scaled(g[k, i] * g[k, j].conjugate(), own[k])
            for m in range(j):
                entry -= root[i, m] * root[j, m].conjugate()
            if i == j and not entry.real > 0:
                return False
            root[i, j] = 1 / math.sqrt(entry.real) if i == j else _scaled(entry, root[j, j].real)
    return True


@inner
def _whiten(g: Complex, root: Complex, z: Complex) -> None:
    """z_k = root^-1 g_k."""
    for i in range(len(root)):
        for k in range(len(g)):
            entry = g[k, i]
            for m in range(i):
                entry -= root[i, m] * z[k, m]
            z[k, i] = _scaled(entry, root[i, i].real)


@inner
def _scaled(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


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
