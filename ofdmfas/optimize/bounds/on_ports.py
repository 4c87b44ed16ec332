"""The bounds of many layouts of ports, from one table of the channel."""

import itertools
from collections.abc import Iterator

import numpy as np

from ofdmfas.channel.coupling import uncoupled
from ofdmfas.model import Numerology, Problem
from ofdmfas.model.channel import Channel
from ofdmfas.model.interference import Interference
from ofdmfas.model.ports import Ports
from ofdmfas.model.power import TotalBudget
from ofdmfas.model.rectangle import SLACK
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.optimize.bounds.at_positions import relax
from ofdmfas.optimize.bounds.relaxation import dual_bounds, less_rounding
from ofdmfas.validation import limits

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
