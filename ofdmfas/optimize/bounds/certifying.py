"""The best of all layouts of ports, with a proof."""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np

from ofdmfas.channel.coupling import uncoupled
from ofdmfas.errors import InputError, ResultWarning
from ofdmfas.model import Design, Numerology, Problem
from ofdmfas.model.channel import Channel
from ofdmfas.model.interference import Interference
from ofdmfas.model.ports import Ports
from ofdmfas.model.power import TotalBudget
from ofdmfas.model.region import SLACK
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.numerics.compiled import cores, one_blas_thread
from ofdmfas.optimize.bounds.at_positions import CLOSE, TIGHT, Relaxation, relax, why_unbounded
from ofdmfas.optimize.bounds.relaxation import dual_bounds, less_rounding
from ofdmfas.optimize.registry import solve
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.transceivers.fitting import design_at
from ofdmfas.output.progress import progress_bar
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, check_number

BATCH = 2**21  # entries of h that are rated between two looks at the clock


class PortBounds:
    """Layouts are rows of port numbers, (L, M). Users of weight 0 are left out."""

    def __init__(self, problem: Problem, ports: Ports) -> None:
        self._ports, self._antennas, grid = ports, problem.antennas, problem.numerology
        self._wanted = problem.weights != 0
        self._largest = abs(problem.weights).max()
        self._weights = problem.weights[self._wanted] / self._largest
        self._shared = type(problem.limit) is TotalBudget
        self._sources = [_Sources(problem.channel, problem.power, ports.points, grid)]
        if isinstance(noise := problem.noise_covariance, Interference):
            self._sources.append(_Sources(noise.channel, noise.power, ports.points, grid))
        self._alone = self._joined([sources.alone for sources in self._sources])
        self._separable = all(sources.separable for sources in self._sources)

    def batches(self) -> Iterator[tuple[Integers, int]]:
        """Every allowed layout, and beside each batch how many choices of ports it stands for."""
        points, antennas = self._ports.points, self._antennas
        choices = itertools.combinations(range(len(points)), antennas)
        size = max(BATCH // (self._alone[..., 0].size * antennas), 1)
        first, second = np.triu_indices(antennas, 1)
        while len(layouts := np.array(list(itertools.islice(choices, size)))):
            gaps = np.linalg.norm(points[layouts[:, first]] - points[layouts[:, second]], axis=2)
            yield layouts[(gaps >= self._ports.min_spacing - SLACK).all(1)], len(layouts)

    def of(self, layouts: Integers, enough: float) -> Real:
        """Their bounds, each raised no further than ``enough``."""
        if not len(layouts):
            return np.zeros(0)
        g, users, scale = self._alone, len(self._weights), self._largest**2
        if not self._separable:
            g = self._joined([sources.at(layouts) for sources in self._sources])
            layouts = np.arange(layouts.size).reshape(layouts.shape)
        condition = 1 + self._antennas * (abs(g[:, users:]) ** 2).sum(1).max()
        room = np.empty((len(g), users))
        bounds = dual_bounds(g, layouts, self._weights, self._shared, enough / scale, room)
        return np.asarray(bounds * less_rounding(scale, condition))

    def of_all(self) -> float:
        """A weaker one that holds for every layout at once; 0 where antennas affect each other.

        More antennas and less interference never hurt, so it is that of all ports in white noise,
        or of one user alone on the M ports that suit it best on each subcarrier.
        """
        if not self._separable:
            return 0.0
        g, weights = self._alone[:, : len(self._weights)], self._weights * self._largest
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
BOXES = 10**6  # for branching on one layout


def certify(
    problem: Problem,
    solution: Solution | None = None,
    *,
    budget: float = BUDGET,
    progress: bool = False,
) -> Solution:
    """The solution (by default ``joint``'s) or a better one, with its ``global_bound``.

    No layout of the problem's ports, with any b and w, has an MSE under that. Every layout is
    bounded, and fitted if it might win. After ``budget`` seconds it warns, and gives a weaker
    bound that holds for those not yet seen too.

    >>> from ofdmfas import Ports, Region, random_paths
    >>> best = certify(Problem(random_paths(0, users=3), antennas=2, region=Ports.on(Region(), 3)))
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
            warnings.warn(
                f"the budget of {budget:g} s ran out after {seen:,} of {total:,} choices of ports, "
                "so the global bound is a weak one; raise the budget, or use fewer ports",
                ResultWarning,
                stacklevel=2,
            )
        local = Relaxation(problem, search.design.positions).tightened(search.design, BOXES)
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
            while time.perf_counter() < deadline and (
                wave := [*itertools.islice(batches, cores())]
            ):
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
        return relaxation.tightened(design, BOXES) if loose else relaxation.bound
