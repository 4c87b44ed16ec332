"""The best of all layouts of ports, with a proof."""

import functools
import itertools
import math
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np

from ofdmfas.errors import InputError, ResultWarning
from ofdmfas.model import Design, Problem
from ofdmfas.model.interference import Interference
from ofdmfas.model.ports import Ports
from ofdmfas.numerics.arrays import Real
from ofdmfas.numerics.compiled import cores, one_blas_thread
from ofdmfas.optimize.bounds.at_positions import CLOSE, TIGHT, Relaxation, why_unbounded
from ofdmfas.optimize.bounds.on_ports import PortBounds
from ofdmfas.optimize.registry import solve
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.transceivers.fitting import design_at
from ofdmfas.output.progress import progress_bar
from ofdmfas.validation.checks import check_kind, check_number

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
