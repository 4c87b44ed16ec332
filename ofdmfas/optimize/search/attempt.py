"""What every built-in scheme does around its search."""

import time
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from ofdmfas.errors import InputError, blaming
from ofdmfas.model import Design, Problem
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.channel import Channel, box_of
from ofdmfas.model.layouts import fixed_layout, random_layout
from ofdmfas.model.ports import Ports
from ofdmfas.model.region import is_rectangle
from ofdmfas.model.variables import Values
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.search.landscape import Landscape
from ofdmfas.optimize.search.warm_up import compile_kernels
from ofdmfas.optimize.transceivers.fitting import RESTARTS, design_at
from ofdmfas.validation.checks import check_kind, check_number

MAX_EFFORT = 1000.0


class Attempt:
    """One call of a scheme: its checked arguments, its clock, and its best design so far.

    variables  the channel's, as ``fit`` and ``landscape`` hold them; at first in the middle
    """

    def __init__(
        self,
        problem: Problem,
        start: Design | None,
        effort: float,
        rng: np.random.Generator | None,
        sites: Callable[[Aperture, int], Aperture] | None = None,
    ) -> None:
        check_kind("problem", problem, Problem, "a Problem")
        check_arguments(problem, start, effort, sites and sites(problem.region, problem.antennas))
        self.fixed = fixed_layout(problem.region, problem.antennas)
        self.problem, self.effort = problem, effort
        self.rng = np.random.default_rng(0 if rng is None else rng)
        self._best: tuple[float, Design] | None = None
        self.variables: Values = box_of(problem.channel).filled({})
        self._trace: list[tuple[float, float, int]] = []
        self._iteration = 0
        compile_kernels()
        self._began = time.perf_counter()

    def scaled(self, count: int, least: int = 1) -> int:
        """A count meant for effort 1, at this attempt's effort."""
        return max(least, round(count * self.effort))

    def layouts(self, first: Real, count: int) -> Iterator[Real]:
        """``first``, then random layouts, ``count`` in all."""
        yield first
        for _ in range(count - 1):
            yield random_layout(self.problem.region, self.problem.antennas, self.rng)

    @property
    def best(self) -> Design:
        """The design of the least objective so far."""
        assert self._best is not None
        return self._best[1]

    def landscape(self) -> Landscape:
        """For a search over layouts."""
        return Landscape(self.problem, self.rng, self.variables)

    def fit(
        self, positions: Real, start: Design | None = None, variables: Values | None = None
    ) -> Design:
        """Converge b and w at ``positions``, and keep the design if it is the best so far."""
        design = design_at(
            self.problem,
            positions,
            variables=variables or self.variables,
            start=start,
            restarts=self.scaled(RESTARTS, 8),
            rng=self.rng,
        )
        value = self.problem.objective(design)
        if self._best is None or value < self._best[0] - 1e-12 * abs(value):
            self._best = value, design
        self.note(self._best[0])
        return design

    def note(self, mse: float) -> None:
        """Count an iteration, and record the MSE that it reached if that is the lowest so far."""
        if not self._trace or mse < self._trace[-1][1]:
            self._trace.append((time.perf_counter() - self._began, mse, self._iteration))
        self._iteration += 1

    def finish(self) -> Solution:
        """Stop the clock and return the best design."""
        least = self.problem.objective(self.best)
        seconds = time.perf_counter() - self._began
        # A value from a sample of the subcarriers may promise more than the design delivers.
        rows = [(at, max(value, least), iteration) for at, value, iteration in self._trace]
        trace = np.array([*rows, (seconds, least, self._iteration - 1)])
        return Solution(
            design=self.best,
            mse=self.problem.mse(self.best),
            trace=trace[:, :2],
            seconds=seconds,
            iterations=trace[:, 2].astype(int),
        )


def require_plane_waves(scheme: str, region: Aperture, channel: Channel | None) -> None:
    """Refuse all but a rectangle, and a channel that is made of anything but plane waves."""
    if not is_rectangle(region):
        what = "ports" if isinstance(region, Ports) else "an aperture of your own"
        raise InputError(
            f"the scheme {scheme} slides antennas, so it cannot serve {what}; use joint"
        )
    try:
        if channel is not None:
            channel.as_paths()
    except InputError as error:
        raise InputError(f"the scheme {scheme} needs plane waves: {error}; use joint") from None


def check_arguments(
    problem: Problem, start: Design | None, effort: float, own: Aperture | None
) -> None:
    """Refuse what no scheme can use. A start may come from another power limit.

    It stands in the region, or on the scheme's ``own`` aperture.
    """
    check_number("effort", effort, 0, MAX_EFFORT)
    if start is None:
        return
    if not isinstance(start, Design):
        raise InputError(
            f"start must be a Design, such as a solution's .design; got {type(start).__name__}"
        )
    with blaming("start does not suit this problem: "):
        aperture = own if own and own.allows(start.positions) else None
        problem.check(attrs.evolve(start, b=0 * start.b), aperture=aperture)
