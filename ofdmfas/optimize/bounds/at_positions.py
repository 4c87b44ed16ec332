"""How far a design can be from the best at its positions, and how to get closer."""

import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import as_positions
from ofdmfas.model.design import subcarrier_mse
from ofdmfas.model.interference import Whitening
from ofdmfas.model.power import TotalBudget, is_built_in
from ofdmfas.model.problem import active_covariance
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize.bounds.branching import boxes_to_prove
from ofdmfas.optimize.bounds.relaxation import dual_bounds, less_rounding
from ofdmfas.optimize.transceivers.fitting import with_guards
from ofdmfas.optimize.transceivers.limited import converge, precoders
from ofdmfas.optimize.transceivers.refine import refine
from ofdmfas.validation.checks import check_kind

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
