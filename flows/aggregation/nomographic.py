"""Functions that are one sum, between a step at each user and one at the receiver."""

import math
from collections.abc import Iterator

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.functions import Recipe, Vote
from ofdmfas.flows.aggregation.scaling import (
    Scaling,
    integer_range,
    range_of,
    results,
    survey,
    within,
)
from ofdmfas.flows.aggregation.summation import Summation, Sums
from ofdmfas.flows.aggregation.task import DEFAULT_BITS, NUMBER, Score, Task
from ofdmfas.flows.aggregation.transport import Transport
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.model.design import alignment, noise_power
from ofdmfas.model.power import power_limit
from ofdmfas.model.problem import active_covariance
from ofdmfas.modems import AnalogModem, Modem
from ofdmfas.modems.settings import AggregateKeys
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import fit_transceivers
from ofdmfas.theory.check import ROUNDINGS
from ofdmfas.validation.checks import check_whole

SIZE_BITS = 12  # of a column's power of two


class Nomographic(Task):
    def __init__(self, rows: UserData, recipe: Recipe, modem: Modem, keys: AggregateKeys) -> None:
        super().__init__(rows)
        self.name, self._levels = recipe.function.name, 2
        self.scaling = scaling = self._scaling(recipe, modem, keys)
        self.spread = scaling.spread if type(modem) is AnalogModem else self.spread
        self.score = Score(scaling.scale if recipe.linear else scaling.peak)

    def _scaling(self, recipe: Recipe, modem: Modem, keys: AggregateKeys) -> Scaling:
        rows, ends = self.rows, keys.range and range_of(self.rows, keys.range)
        if isinstance(recipe, Vote) and (ends or type(modem) is not AnalogModem):
            ends, self._levels = (0 if recipe.binary else -1, 1), 2 if recipe.binary else 3
            self.bits, self.side_bits = self._levels - 1, self.side_bits + 2 * rows.users
        elif modem.integers:
            self.bits = keys.bits or DEFAULT_BITS
            self.side_bits += rows.users * (ends is None)  # whether any value is negative
            ends, self._levels = ends or integer_range(rows, self.bits), 2**self.bits
        if ends:
            return within(rows, recipe, ends, self._levels if modem.integers else None)
        scaling = survey(rows, recipe)
        self.side_bits += NUMBER * ((2 + (self.name == "norm")) * rows.users + 1)
        self.side_bits += SIZE_BITS * rows.length * (scaling.sizes is not None)
        return scaling

    def results(self, summation: Summation) -> Iterator[tuple[Real, Real]]:
        scaling, recipe = self.scaling, self.scaling.recipe
        for start, values in self.rows.slices(2 * summation.subcarriers):
            terms = recipe.pre(values)
            exact = recipe.post(recipe.total(terms))
            if not scaling.scale:  # every user's mean says it all
                self.score.add(0 * exact, 0, 0)
                yield exact, exact
                continue
            units = scaling.units(terms)
            sums = summation(shares := scaling.normalize(terms, units), levels=self._levels)
            estimate = results(recipe, scaling.restore(sums.estimate, units), start)
            self._add_to_score(estimate, exact, shares.sum(0), sums, units)
            yield estimate, exact

    def _add_to_score(
        self, estimate: Real, exact: Real, sent: Real, sums: Sums, units: Real
    ) -> None:
        scaling, recipe, score = self.scaling, self.scaling.recipe, self.score
        total = scaling.restore(sums.mean, units)
        deviation = scaling.scale * units * np.sqrt(sums.variance)
        expected: Real
        variance: Real
        if recipe.linear:
            bias, noise = (sums.mean - sent) * units, sums.variance * units**2
            bias = bias if sums.wrong is None else (total - exact) / score.unit  # with quantization
            expected, variance = bias**2 + noise, 4 * bias**2 * noise + 2 * noise**2
        else:
            with np.errstate(all="ignore"):
                expected, variance = recipe.moments(total, deviation, exact, score.unit)
        if sums.wrong is not None:  # rare, and so large
            variance = variance + recipe.linear * sums.variance**2 / (sums.wrong + 1e-300)
            score.add_wrong(sums.estimate != sent, sums.wrong)
        elif isinstance(recipe, Vote):
            score.add_wrong(estimate != exact, recipe.wrong(total, deviation, exact))
        score.add(estimate - exact, expected, variance)

    def caveats(self, mse: float) -> tuple[str, ...]:
        """Where the rounding of the data, which the formula leaves out, rivals the error."""
        scaling, error = self.scaling, math.sqrt(mse) / ROUNDINGS
        if error * scaling.scale < np.spacing(scaling.recipe.total(abs(scaling.first))[0]):
            return ("the error is near the rounding of the values themselves",)
        return ()


WORTHWHILE = 0.95
COUNTS, SUBCARRIERS = 16, 32  # that are tried, at most


def check_leave_out(leave_out: int | str, task: Task, modem: Modem) -> None:
    if leave_out and not (isinstance(task, Nomographic) and task.scaling.recipe.averages):
        raise InputError(f"users can be left out of a mean, not of {task.name}")
    if leave_out and type(modem) is not AnalogModem:
        raise InputError("only the analog modem can leave users out")
    if leave_out != "auto":
        most = np.count_nonzero(task.scaling.recipe.weights) if isinstance(task, Nomographic) else 1
        check_whole('leave_out, unless it is "auto",', leave_out, 0, int(most) - 1)


def choose_users(
    transport: Transport, rows: UserData, scaling: Scaling, leave_out: int | str
) -> tuple[Integers, Real]:
    """The rows to leave out, by the CSI, and the factor (K,) on each user's share.

    "auto" takes the count of least predicted error, which the users' covariance decides. Where
    the shares cancel, all factors shrink as a Wiener filter would have them.
    """
    if not (scaling.scale and (leave_out or (scaling.cancels and transport.weighs))):
        return np.zeros(0, int), np.ones(rows.users)
    problem, r = transport.sounded()
    grid, shares, spread = problem.numerology, scaling.recipe.weights, scaling.spread
    some = np.s_[:: -(-int(grid.active.sum()) // SUBCARRIERS)]
    h, noise = problem.channel.response(r, grid)[grid.active][some], active_covariance(problem, r)
    noise = None if noise is None else noise[some]
    limit = power_limit(problem.limit, grid.indices[grid.active][some])
    counted = np.flatnonzero(shares)
    strength = problem.power * (abs(h) ** 2).mean((0, 1)) / np.maximum(spread, 1e-100) ** 2
    weakest = counted[np.argsort(strength[counted])]

    def factors(count: int) -> Real:
        kept = ~np.isin(np.arange(len(shares)), weakest[:count])
        return np.asarray(kept * shares.sum() / (shares @ kept))

    def predicted(count: int) -> tuple[float, float]:
        """The error, and the common factor that gives it."""
        if not (wanted := spread * factors(count)).any():
            return np.inf, 1.0
        b, w = fit_transceivers(
            h, problem.power, restarts=8, limit=limit, weights=wanted, noise_covariance=noise
        )
        e = alignment(h, b, w) / np.where(spread, spread, np.inf)
        power = (((e @ covariance) * e.conj()).real.sum(1) + noise_power(w, noise)).mean()
        wanted_part = (e @ covariance).real.sum(1).mean()
        shrink = float(np.clip(wanted_part / (power or 1), 1e-6, 1))
        shrink = shrink if shrink < WORTHWHILE else 1.0
        return shrink**2 * power - 2 * shrink * wanted_part + covariance.sum(), shrink

    covariance = _covariance(rows, scaling)
    tried = np.unique(np.linspace(0, len(counted) - 1, COUNTS).astype(int)).tolist()
    with one_blas_thread():
        found = {
            count: predicted(count)
            for count in (tried if leave_out == "auto" else [int(leave_out)])
        }
    count = min(found, key=found.__getitem__)
    return np.sort(weakest[:count]), found[count][1] * factors(count)


def _covariance(rows: UserData, scaling: Scaling) -> Real:
    """(K, K), of the normalized shares."""
    total = np.zeros((rows.users, rows.users))
    for _, values in rows.slices():
        terms = scaling.recipe.pre(values)
        shares = scaling.normalize(terms, scaling.units(terms))
        total += shares @ shares.T
    return total / rows.length
