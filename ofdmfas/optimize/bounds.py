"""Lower bounds on the MSE: at given positions, and over all layouts of ports."""

import functools
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, islice

import attrs
import numpy as np

from ofdmfas.channel.coupling import uncoupled
from ofdmfas.errors import InputError, ResultWarning, notify
from ofdmfas.model import Design, Numerology, Problem
from ofdmfas.model.channel import Channel, as_positions
from ofdmfas.model.interference import Interference, Whitening
from ofdmfas.model.ports import Ports
from ofdmfas.model.power import TotalBudget, is_built_in
from ofdmfas.model.problem import active_covariance, own_terms, subcarrier_mse
from ofdmfas.model.region import SLACK
from ofdmfas.numerics.arrays import ArrayLike, Complex, Integers, Real
from ofdmfas.numerics.compiled import cores, one_blas_thread
from ofdmfas.optimize.duals import boxes_to_prove, dual_bounds, less_rounding
from ofdmfas.optimize.registry import solve
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.transceivers.fitting import design_at, with_guards
from ofdmfas.optimize.transceivers.refine import refine
from ofdmfas.optimize.transceivers.sweeps import is_easy
from ofdmfas.optimize.transceivers.uplink import Uplink
from ofdmfas.output.progress import progress_bar
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, check_number

TIGHT = 1e-4  # the share over its bound within which a design counts as the best
CLOSE = 2e-3  # the share of a subcarrier's MSE that branching leaves unproved
BOXES = 25_000  # of phases, that it may look into
DRAWS = 24  # from the relaxed solution, for a subcarrier that is not


def lower_bound(problem: Problem, at: Design | ArrayLike) -> float:
    """Compute an MSE that no b and w can beat at given positions.

    It is the dual of the semidefinite relaxation, and holds under weights, interference and
    either built-in power limit. Given a design, branching raises it further towards that.

    Args:
        problem: The channel, the limits and the objective.
        at: A design, or positions (M, 2) in wavelengths.

    Returns:
        The bound.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import lower_bound, solve
        >>> problem = Problem(random_paths(0))
        >>> solution = solve(problem, "joint", effort=0.1)
        >>> 0.99 * solution.mse < lower_bound(problem, solution.design) < solution.mse
        True
    """
    check_kind("problem", problem, Problem, "a Problem")
    with one_blas_thread():
        if not isinstance(at, Design):
            return Relaxation(problem, at).bound
        relaxation = Relaxation(problem, at.positions)
        return relaxation.proof(at) or relaxation.tightened(at)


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
        condition = 1.0 if covariance is None else float(np.linalg.cond(covariance).max())
        self._safely = less_rounding(1.0, condition)

    @functools.cached_property
    def _dual(self) -> tuple[float, Real]:
        return relax(self._g, self._problem.weights, shared=self._shared)

    @property
    def bound(self) -> float:
        return self._dual[0] * self._safely

    def proof(self, design: Design) -> float | None:
        """A bound that is close under a design on every subcarrier, if branching finds one.

        It needs no barrier method. Each user's multiplier at a minimum is its shortfall over its
        gain, and where the relaxation is tight those are feasible as they are.
        """
        g, weights = self._g, abs(self._problem.weights)
        if self._shared or not is_easy(*g.shape[1:]):
            return None
        start = self._whitening.combiner(design.w[self._problem.numerology.active])
        w = refine(g, 0 * weights, start, 1e-13, target=weights)[0]
        gain = abs(w[:, None].conj() @ g) + 1e-100
        own = np.maximum(weights - gain, 0) / gain
        largest = np.linalg.eigvalsh((g * own) @ g.conj().swapaxes(1, 2))[:, -1:]
        bound, proved = self._branched(design, own[:, 0] / np.maximum(largest, 1), BOXES)
        return bound if proved else None

    def tightened(self, design: Design, boxes: int = BOXES) -> float:
        """The bound, raised towards a design's MSE by branching, until a subcarrier resists."""
        if self._shared or self._problem.mse(design) < self.bound * (1 + CLOSE):
            return self.bound
        return self._branched(design, self._dual[1], boxes)[0]

    def _branched(self, design: Design, own: Real, boxes: int) -> tuple[float, bool]:
        """From these multipliers; and whether every subcarrier has come close."""
        problem, weights = self._problem, abs(self._problem.weights)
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
        return float(bounds.mean() * self._safely), bool((bounds >= targets).all())

    def improved(self, design: Design, rng: np.random.Generator) -> Design:
        """The design, or a better one by Gaussian randomization where it is off the bound."""
        problem, g, active = self._problem, self._g, self._problem.numerology.active
        if (mse := problem.mse(design)) < self.bound * (1 + TIGHT):
            return design
        target, exact, own = problem.weights, np.zeros(g.shape[2]), self._dual[1]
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
        uplink = Uplink(problem.limit, g, exact, target)
        w = uplink.converge(w)[0]
        b = uplink.precoders(w) * np.sqrt(problem.power)
        found = with_guards(self._positions, b.T, self._whitening.restored(w), problem.numerology)
        return found if problem.mse(found) < mse * (1 - TIGHT / 10) else design

    def _prices(self) -> Real:
        """On each user's power, where the subcarriers share it."""
        own = self._dual[1]
        root = self._problem.weights * np.sqrt(own).mean(0) / (1 + own.mean(0))
        return np.asarray(root**2 * self._shared)


def relax(g: Complex, weights: Real, *, shared: bool) -> tuple[float, Real]:
    """The bound before rounding, and its multipliers (n, K), for g (n, M, K) in white noise."""
    wanted, multipliers = weights != 0, np.zeros((len(g), len(weights)))
    g = g[..., wanted]
    if g.shape[1] > g.shape[2]:  # only the users' span counts
        g = np.linalg.qr(g).R
    ports, layout = np.ascontiguousarray(g.swapaxes(1, 2)), np.arange(g.shape[1])[None]
    (bound,), multipliers[:, wanted] = _duals(ports, layout, weights[wanted], shared, math.inf)
    return float(bound), multipliers


def _duals(
    g: Complex, layouts: Integers, weights: Real, shared: bool, enough: float
) -> tuple[Real, Real]:
    """``dual_bounds`` for weights of any size, with the last layout's multipliers."""
    unit, own = abs(weights).max(), np.empty((len(g), len(weights)))
    return unit**2 * dual_bounds(g, layouts, weights / unit, shared, enough / unit**2, own), own


BATCH = 2**21  # entries of h that are rated between two looks at the clock


class PortBounds:
    """Layouts are rows of port numbers, (L, M). Users of weight 0 are left out."""

    def __init__(self, problem: Problem, ports: Ports) -> None:
        self._ports, self._antennas, grid = ports, problem.antennas, problem.numerology
        self._wanted = problem.weights != 0
        self._weights = problem.weights[self._wanted]
        self._shared = type(problem.limit) is TotalBudget
        self._sources = [_Sources(problem.channel, problem.power, ports.points, grid)]
        if isinstance(noise := problem.noise_covariance, Interference):
            self._sources.append(_Sources(noise.channel, noise.power, ports.points, grid))
        self._alone = self._joined([sources.alone for sources in self._sources])
        self._separable = all(sources.separable for sources in self._sources)

    def batches(self) -> Iterator[tuple[Integers, int]]:
        """Every allowed layout, and beside each batch how many choices of ports it stands for."""
        points, antennas = self._ports.points, self._antennas
        choices = combinations(range(len(points)), antennas)
        size = max(BATCH // (self._alone[..., 0].size * antennas), 1)
        first, second = np.triu_indices(antennas, 1)
        while len(layouts := np.array(list(islice(choices, size)))):
            gaps = np.linalg.norm(points[layouts[:, first]] - points[layouts[:, second]], axis=2)
            yield layouts[(gaps >= self._ports.min_spacing - SLACK).all(1)], len(layouts)

    def of(self, layouts: Integers, enough: float) -> Real:
        """Their bounds, each raised no further than ``enough``."""
        if not len(layouts):
            return np.zeros(0)
        g, users = self._alone, len(self._weights)
        if not self._separable:
            g = self._joined([sources.at(layouts) for sources in self._sources])
            layouts = np.arange(layouts.size).reshape(layouts.shape)
        condition = 1 + self._antennas * (abs(g[:, users:]) ** 2).sum(1).max()
        bounds = _duals(g, layouts, self._weights, self._shared, enough)[0]
        return bounds * less_rounding(1.0, condition)

    def of_all(self) -> float:
        """A weaker one that holds for every layout at once; 0 where antennas affect each other.

        More antennas and less interference never hurt, so it is that of all ports in white noise,
        or of one user alone on the M ports that suit it best on each subcarrier.
        """
        if not self._separable:
            return 0.0
        g, weights = self._alone[:, : len(self._weights)], self._weights
        strongest = np.sqrt(np.sort(abs(g) ** 2)[..., -self._antennas :].sum(2)) + 0j
        cases = [(strongest[:, k, None, None], weights[k, None]) for k in range(len(weights))]
        cases.append((g.swapaxes(1, 2), weights))
        return less_rounding(max(relax(*case, shared=self._shared)[0] for case in cases), len(g.T))

    def _joined(self, parts: list[Complex]) -> Complex:
        return np.ascontiguousarray(np.concatenate([parts[0][:, self._wanted], *parts[1:]], 1))


class _Sources:
    """Users or interferers at their powers, as (n, sources, antennas).

    alone      on each port, with no other antenna near
    separable  whether that is also what a port receives in any layout
    """

    def __init__(self, channel: Channel, power: Real, points: Real, grid: Numerology) -> None:
        limits.check_elements(subcarriers=grid.subcarriers, users=len(power), ports=len(points))
        self._bare, self._coupling = uncoupled(channel)
        self._power, self._points, self._grid = power, points, grid
        self.alone = self._asked(np.arange(len(points))[:, None])
        neighbours = np.array_split(np.arange(len(points)), -(-len(points) // limits.ANTENNAS))
        together = np.concatenate([self._asked(some[None]) for some in neighbours], 2)
        self._tabled = abs(together - self.alone).max() <= 1e-12 * abs(self.alone).max()
        self.separable = self._tabled and self._coupling is None

    def at(self, layouts: Integers) -> Complex:
        """One layout's antennas after another's."""
        g = self.alone[..., layouts.ravel()] if self._tabled else self._asked(layouts)
        if self._coupling is None:
            return g
        mixing = np.array([self._coupling.matrix(self._points[layout]) for layout in layouts])
        mixed = mixing @ g.reshape(-1, *layouts.shape).transpose(1, 2, 0)
        return np.asarray(mixed.transpose(2, 0, 1).reshape(g.shape))

    def _asked(self, layouts: Integers) -> Complex:
        grid = self._grid
        each = [self._bare.response(self._points[layout], grid)[grid.active] for layout in layouts]
        return np.asarray((np.concatenate(each, 1) * np.sqrt(self._power)).swapaxes(1, 2))


BUDGET = 180.0  # seconds
MOST_BOXES = 10**6  # for branching on one layout


def certify(
    problem: Problem,
    solution: Solution | None = None,
    *,
    budget: float = BUDGET,
    progress: bool = False,
) -> Solution:
    """Search all layouts of a problem's ports, and prove a bound on the best.

    No layout of the ports, with any b and w, has an MSE under the ``global_bound``. Every layout is
    bounded, and fitted if it might win.

    Args:
        problem: The channel, the limits and the objective.
        solution: The solution to beat; by default that of ``joint``.
        budget: In seconds. After that it warns, and gives a weaker bound that also holds for the
            layouts not yet seen.
        progress: Whether to show a progress bar.

    Returns:
        That solution or a better one, with its ``global_bound``.

    Example:
        >>> from ofdmfas import Ports, Problem, Region, random_paths
        >>> from ofdmfas.optimize import certify
        >>> problem = Problem(random_paths(0, users=3), antennas=2, region=Ports.on(Region(), 3))
        >>> best = certify(problem)
        >>> 0.99 * best.mse < best.global_bound < best.mse
        True
    """
    ports = ports_to_certify(problem, budget)
    solution = solve(problem) if solution is None else solution
    check_kind("solution", solution, Solution, "a Solution, such as solve gives")
    began = time.perf_counter()
    with one_blas_thread():
        search = _Search(problem, ports, solution.design)
        total = math.comb(len(ports.points), problem.antennas)
        seen = search.run(began + budget, total, progress=progress)
        if seen < total:
            search.least = min(search.least, search.bounds.of_all())
            notify(
                f"the budget of {budget:g} s ran out after {seen:,} of {total:,} choices of ports, "
                "so the global bound is a weak one; raise the budget, or use fewer ports",
                ResultWarning,
            )
        local = Relaxation(problem, search.design.positions).tightened(search.design, MOST_BOXES)
    seconds = solution.seconds + time.perf_counter() - began
    return attrs.evolve(
        solution,
        design=search.design,
        mse=search.mse,
        trace=np.vstack([solution.trace, [seconds, search.mse]]),
        iterations=np.r_[solution.iterations, solution.iterations[-1] + 1],
        seconds=seconds,
        lower_bound=local,
        no_bound_reason=None,
        global_bound=min(search.least, local),
    )


def ports_to_certify(problem: Problem, budget: float = BUDGET) -> Ports:
    """Refuses a problem that cannot be certified."""
    check_kind("problem", problem, Problem, "a Problem")
    check_number("budget", budget, 0)
    if not isinstance(problem.region, Ports):
        raise InputError(
            "only layouts of ports can be certified, since no bound over a continuous region is "
            "known; set array.ports"
        )
    if reason := why_unbounded(problem):
        raise InputError(f"there is no global bound: {reason}")
    if not isinstance(problem.noise_covariance, Interference | None):
        raise InputError(
            "there is no global bound: a noise covariance may depend on the antennas' order; "
            "give an Interference"
        )
    problem.region.can_move(problem.antennas)  # refuses antennas that do not fit
    return problem.region


class _Search:
    """The best ``design`` so far, its ``mse``, and the ``least`` bound of any layout so far."""

    def __init__(self, problem: Problem, ports: Ports, design: Design) -> None:
        self._problem, self._points, self.bounds = problem, ports.points, PortBounds(problem, ports)
        self.design, self.mse, self.least = design, math.inf, math.inf
        if ports.allows(design.positions):
            problem.check(design)
            self.mse = problem.mse(design)
        self._fit(ports.project(design.positions))

    def run(self, deadline: float, total: int, *, progress: bool) -> int:
        """Returns how many choices of ports were seen."""
        batches, seen = self.bounds.batches(), 0
        bar = progress_bar(total, "layouts", shown=progress)
        with bar, ThreadPoolExecutor(cores()) as pool:
            while time.perf_counter() < deadline and (wave := [*islice(batches, cores())]):
                layouts, counts = zip(*wave, strict=True)
                rate = functools.partial(self.bounds.of, enough=self.mse)
                bounds, joined = np.concatenate([*pool.map(rate, layouts)]), np.concatenate(layouts)
                for index in np.argsort(bounds):
                    if bounds[index] > self.mse * (1 - TIGHT) or time.perf_counter() > deadline:
                        break
                    bounds[index] = max(bounds[index], self._fit(self._points[joined[index]]))
                self.least = float(bounds.min(initial=self.least))
                seen += sum(counts)
                bar.update(sum(counts))
        return seen

    def _fit(self, positions: Real) -> float:
        """Returns a bound for those positions."""
        problem, relaxation = self._problem, Relaxation(self._problem, positions)
        design = relaxation.improved(design_at(problem, positions), np.random.default_rng(0))
        if (mse := problem.mse(design)) < self.mse * (1 - TIGHT / 10):
            self.design, self.mse = design, mse
        loose = relaxation.bound < self.mse * (1 - CLOSE)
        return relaxation.tightened(design, MOST_BOXES) if loose else relaxation.bound
