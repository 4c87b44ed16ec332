"""The controller's judgements, apart from its timetable."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ofdmfas.arrays import Complex, Real
from ofdmfas.estimate import Estimate
from ofdmfas.model import Design, Problem, Region
from ofdmfas.model.design import alignment, subcarrier_mse
from ofdmfas.model.travel import assign
from ofdmfas.optimize import fit_transceivers, solve
from ofdmfas.optimize.transceivers.fitting import with_guards

STALENESS = 0.02  # the share of the MSE that holding b and w still may add


@attrs.frozen(eq=False)
class Setting:
    """Positions, their b (K, n) and w (n, M) on the active subcarriers, and the MSE expected."""

    r: Real
    b: Complex
    w: Complex
    mse: float


@attrs.frozen(eq=False)
class Planner:
    """Designs for an estimate of the channel. ``robust`` allows for the estimate's error."""

    power: Real
    antennas: int
    region: Region
    scheme: str | Callable[..., Any]
    robust: bool
    rng: np.random.Generator

    def search(
        self, estimate: Estimate, tick: float, effort: float, start: Setting | None = None
    ) -> Setting:
        """Run the scheme on the paths as they are expected at ``tick``."""
        grid = estimate.numerology
        problem = Problem(
            estimate.paths.at(grid.centre(tick)),
            power=self.power,
            antennas=self.antennas,
            region=self.region,
            numerology=grid,
        )
        warm = self.design(start, estimate) if start else None
        solution = solve(problem, self.scheme, start=warm, effort=effort, rng=self.rng)
        found = solution.design
        return Setting(found.positions, found.b[:, grid.active], found.w[grid.active], solution.mse)

    def refit(
        self, setting: Setting, estimate: Estimate, tick: float, restarts: int, age: float = 0.0
    ) -> Setting:
        """New b and w for the same positions, to be used ``age`` ticks after the pilots."""
        b, w = setting.b, setting.w
        if restarts or not self.robust:
            h = _response(estimate, setting.r, tick)
            b, w = fit_transceivers(h, self.power, start=w, restarts=restarts, rng=self.rng)
        if self.robust:  # a small correction, which stays in the minimum found above
            expected = estimate.expected(age)
            h = _response(expected, setting.r, tick)
            b, w = fit_transceivers(
                h, self.power, uncertainty=expected.uncertainty, start=w, restarts=0
            )
        return Setting(setting.r, b, w, float(subcarrier_mse(h, b, w).mean()))

    def mse_over(self, setting: Setting, estimate: Estimate, start: int, ticks: int) -> float:
        """The mean MSE expected at these positions over a stay, with b and w kept fresh."""
        moments = start + ticks * np.array([1, 3, 5]) / 6
        return float(np.mean([self.refit(setting, estimate, tick, 2).mse for tick in moments]))

    @staticmethod
    def design(setting: Setting, estimate: Estimate) -> Design:
        """The setting over all subcarriers."""
        return with_guards(setting.r, setting.b, setting.w, estimate.numerology)


def reached_from(start: Real, setting: Setting) -> Setting:
    """The same setting with its antennas numbered for the shortest trip from ``start``."""
    order = assign(start, setting.r)
    return Setting(setting.r[order], setting.b, setting.w[:, order], setting.mse)


def shared_rates(estimate: Estimate) -> Real:
    """Each user's mean frequency, weighted by power: what its transmitter can undo."""
    return np.asarray((estimate.weights * estimate.paths.doppler).sum(1))


def hold_ticks(setting: Setting, estimate: Estimate, tick: int, undone: Real) -> float:
    """How long b and w may stand while the paths turn, beyond the rates that are ``undone``."""
    paths, grid = estimate.paths, estimate.numerology
    if (abs(paths.doppler - undone[:, None]) * estimate.weights < 1e-12).all():
        return math.inf
    turn = np.exp(-2j * np.pi * undone * grid.symbol_samples / grid.fft_size)
    step = _response(estimate, setting.r, tick + 1) * turn - _response(estimate, setting.r, tick)
    # The error grows evenly from the middle of the hold, so its mean square is length^2 / 12.
    return math.sqrt(12 * STALENESS / max(_cost(step, setting), 1e-300))


def surprise(setting: Setting, before: Estimate, after: Estimate, tick: int) -> float:
    """By what share of the MSE the older estimate had gone wrong, as the newer one shows."""
    return _cost(_response(after, setting.r, tick) - _response(before, setting.r, tick), setting)


def drift(estimate: Estimate, since: float, tick: float) -> float:
    """From 0 to 1, how far each user's paths have turned against each other, on average."""
    paths, grid = estimate.paths, estimate.numerology
    turn = np.exp(2j * np.pi * paths.doppler * (grid.centre(tick) - grid.centre(since)))
    return float(1 - abs((estimate.weights * turn).sum(1)).mean())


def _response(estimate: Estimate, r: Real, tick: float) -> Complex:
    return estimate.response(r, tick)[estimate.numerology.active]


def _cost(change: Complex, setting: Setting) -> float:
    """The misalignment that a change of h brings, as a share of the MSE."""
    added = (abs(alignment(change, setting.b, setting.w)) ** 2).sum(1).mean()
    return float(added / max(setting.mse, 1e-300))
