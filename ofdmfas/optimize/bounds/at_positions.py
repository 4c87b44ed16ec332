"""How far a design can be from the best at its positions, and how to get closer.

If x_k = g_k^H w has its phase within delta_k of phi_k, then |x_k| <= Re(conj(u_k) x_k) with
u_k = exp(j phi_k) / cos(delta_k). That leaves a convex problem, and for any alpha >= 0 its MSE
is at least

    sum_k (2 alpha_k a_k - alpha_k^2) - |sum_k alpha_k u_k g_k|^2.
"""

import math

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import as_positions
from ofdmfas.model.design import subcarrier_mse
from ofdmfas.model.interference import Whitening
from ofdmfas.model.power import TotalBudget, is_built_in
from ofdmfas.model.problem import active_covariance, own_terms
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.numerics.compiled import inner, kernel, one_blas_thread
from ofdmfas.optimize.bounds.relaxation import dual_bounds, less_rounding
from ofdmfas.optimize.transceivers.fitting import with_guards
from ofdmfas.optimize.transceivers.limited import converge, precoders
from ofdmfas.optimize.transceivers.refine import refine
from ofdmfas.validation.checks import check_kind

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


TIGHT = 1e-4  # the share over its bound within which a design counts as the best
CLOSE = 2e-3  # the share of a subcarrier's MSE that branching leaves unproved
BOXES = 25_000  # of phases, that it may look into
DRAWS = 24  # from the relaxed solution, for a subcarrier that is not


def lower_bound(problem: Problem, at: Design | ArrayLike) -> float:
    """An MSE that no b and w can beat, at a design's positions or at positions (M, 2).

    It is the dual of the semidefinite relaxation, and holds under weights, interference and
    either built-in power limit. Given a design, branching raises it further towards that.

    >>> from ofdmfas import random_paths
    >>> from ofdmfas.optimize import solve
    >>> problem = Problem(random_paths(0))
    >>> solution = solve(problem, "joint", effort=0.1)
    >>> 0.99 * solution.mse < lower_bound(problem, solution.design) < solution.mse
    True
    """
    check_kind("problem", problem, Problem, "a Problem")
    with one_blas_thread():
        if isinstance(at, Design):
            return Relaxation(problem, at.positions).tightened(at)
        return Relaxation(problem, at).bound


def why_unbounded(problem: Problem) -> str | None:
    """Why the bound does not hold for a problem, if it does not."""
    if terms := own_terms(problem):
        return f"it is not proved for a problem with {terms}"
    return None if is_built_in(problem.limit) else "it is not proved for a power limit of your own"


class Relaxation:
    """A problem at given positions, with w w^H replaced by any positive semidefinite matrix."""

    def __init__(self, problem: Problem, positions: ArrayLike) -> None:
        if reason := why_unbounded(problem):
            raise InputError(f"there is no lower bound: {reason}")
        self._problem, self._positions, grid = problem, as_positions(positions), problem.numerology
        covariance = active_covariance(problem, self._positions)
        self._whitening, self._shared = Whitening(covariance), type(problem.limit) is TotalBudget
        h = problem.channel.response(self._positions, grid)[grid.active]
        self._g = self._whitening.channel(h) * np.sqrt(problem.power)
        bound, self._multipliers = relax(self._g, problem.weights, shared=self._shared)
        condition = 1.0 if covariance is None else float(np.linalg.cond(covariance).max())
        self._safely = less_rounding(1.0, condition)
        self.bound = bound * self._safely

    def tightened(self, design: Design, boxes: int = BOXES) -> float:
        """The bound, raised towards a design's MSE by branching, until a subcarrier resists."""
        if self._shared or self._problem.mse(design) < self.bound * (1 + CLOSE):
            return self.bound
        problem, own, weights = self._problem, self._multipliers, abs(self._problem.weights)
        active, wanted = problem.numerology.active, weights > 0
        b = design.b[:, active] / np.sqrt(np.maximum(problem.power, 1e-300))[:, None]
        w = self._whitening.combiner(design.w[active])
        targets = subcarrier_mse(self._g, b, w, weights=problem.weights) * (1 - CLOSE)
        bounds = own / (1 + own) @ weights**2
        for n in np.argsort(bounds - targets)[: np.count_nonzero(bounds < targets)]:
            g = np.ascontiguousarray(self._g[n].T[wanted])
            if not (used := boxes_to_prove(g, weights[wanted], targets[n], boxes)):
                break
            bounds[n], boxes = targets[n], boxes - used
        return float(bounds.mean() * self._safely)

    def improved(self, design: Design, rng: np.random.Generator) -> Design:
        """The design, or a better one by Gaussian randomization where it is off the bound."""
        problem, g, active = self._problem, self._g, self._problem.numerology.active
        if (mse := problem.mse(design)) < self.bound * (1 + TIGHT):
            return design
        target, exact, own = problem.weights, np.zeros(g.shape[2]), self._multipliers
        peak, price = len(g) if self._shared else 1, self._prices()
        loud, start = g * np.sqrt(peak), self._whitening.combiner(design.w[active])
        w, cost = refine(loud, exact, start, price=price * peak, target=target)
        off = np.flatnonzero(self._shared | (cost > own / (1 + own) @ target**2 * (1 + TIGHT)))
        # On the central path, the relaxed solution is in proportion to the inverse of this.
        slack = np.eye(g.shape[1]) - (g[off] * own[off, None]) @ g[off].conj().swapaxes(1, 2)
        values, vectors = np.linalg.eigh(slack)
        spread = np.sqrt(cost[off, None] * abs(values[:, :1] / (values + 1e-300)))
        for _ in range(DRAWS):
            normal = rng.standard_normal((*spread.shape, 2)) @ [1, 1j]
            drawn = (vectors @ (spread * normal)[..., None])[..., 0]
            other, its = refine(loud[off], exact, drawn, 1e-5, price * peak, target)
            better = its < cost[off]
            w[off[better]], cost[off[better]] = other[better], its[better]
        w = converge(problem.limit, g, exact, w, target=target)[0]
        b = precoders(problem.limit, g, exact, w, target=target) * np.sqrt(problem.power)
        found = with_guards(self._positions, b.T, self._whitening.restored(w), problem.numerology)
        return found if problem.mse(found) < mse * (1 - TIGHT / 10) else design

    def _prices(self) -> Real:
        """On each user's power, where the subcarriers share it."""
        own = self._multipliers
        root = self._problem.weights * np.sqrt(own).mean(0) / (1 + own.mean(0))
        return np.asarray(root**2 * self._shared)


def relax(g: Complex, weights: Real, *, shared: bool) -> tuple[float, Real]:
    """The bound before rounding, and its multipliers (n, K), for g (n, M, K) in white noise."""
    wanted, multipliers = weights != 0, np.zeros((len(g), len(weights)))
    g = g[..., wanted]
    if g.shape[1] > g.shape[2]:  # only the users' span counts
        g = np.linalg.qr(g).R
    ports, own = np.ascontiguousarray(g.swapaxes(1, 2)), np.empty((len(g), g.shape[2]))
    layout, largest = np.arange(g.shape[1])[None], abs(weights).max()
    bound = dual_bounds(ports, layout, weights[wanted] / largest, shared, np.inf, own)[0]
    multipliers[:, wanted] = own
    return float(bound * largest**2), multipliers
