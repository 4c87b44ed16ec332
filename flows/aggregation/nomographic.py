"""Functions that are one sum, between a step at each user and one at the receiver."""

import math
from collections.abc import Iterator

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.exact import ExactSums
from ofdmfas.flows.aggregation.functions import Recipe, Vote
from ofdmfas.flows.aggregation.rough import RoughSums
from ofdmfas.flows.aggregation.scaling import (
    Scaling,
    integer_range,
    range_of,
    results,
    survey,
    within,
)
from ofdmfas.flows.aggregation.summation import NUMBER, Summation, Sums
from ofdmfas.flows.aggregation.task import DEFAULT_BITS, Score, Task
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.modems import AnalogModem, Modem
from ofdmfas.modems.settings import AggregateKeys
from ofdmfas.numerics.arrays import Real
from ofdmfas.theory.check import ROUNDINGS
from ofdmfas.validation.checks import check_whole

SIZE_BITS = 12  # of a column's power of two


class Nomographic(Task):
    def __init__(
        self,
        rows: UserData,
        recipe: Recipe,
        modem: Modem,
        keys: AggregateKeys,
        leave_out: int | str,
    ) -> None:
        super().__init__(rows)
        self.name, self._levels, self._leave_out = recipe.function.name, 2, leave_out
        if leave_out and type(modem) is not AnalogModem:
            raise InputError("only the analog modem can leave users out")
        if leave_out != "auto":
            most = int(np.count_nonzero(recipe.weights)) - 1
            check_whole('leave_out, unless it is "auto",', leave_out, 0, most)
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
        told = NUMBER * (2 * rows.users + 1) if scaling.centred else SIZE_BITS * (rows.users + 1)
        self.side_bits += told + NUMBER * rows.users * (self.name == "norm")
        self.side_bits += SIZE_BITS * rows.length * (scaling.sizes is not None)
        return scaling

    def results(self, summation: Summation) -> Iterator[tuple[Real, Real]]:
        scaling, recipe, votes = (
            self.scaling,
            self.scaling.recipe,
            isinstance(self.scaling.recipe, Vote),
        )
        integers, losses = ExactSums(summation), np.zeros(2)
        rough = (
            None if summation.modem.integers else RoughSums(summation, scaling, self.rows.length)
        )
        for start, values in self.rows.slices(2 * summation.subcarriers):
            terms = recipe.pre(values)
            exact, units = recipe.post(recipe.total(terms)), scaling.units(terms)
            sent = (shares := scaling.normalize(terms, units)).sum(0)
            if rough and not start:
                self.left_out = rough.choose_users(shares, self._leave_out)
            sums = (
                rough(shares, first=not start) if rough else integers.integers(shares, self._levels)
            )
            estimate = results(recipe, scaling.restore(sums.estimate, units), start)
            self._add_to_score(estimate, exact, sent, sums, units)
            blank = recipe.post(scaling.restore(0 * sent, units)) if votes else exact
            errors = [estimate != exact, blank != exact] if votes else [sums.estimate - sent, sent]
            losses += np.sum(np.square(errors, dtype=float), axis=1)
            yield estimate, exact
        if rough:
            # A few values may be near the blank answer by chance, and then the probes must tell.
            usual = 0.5 if votes else scaling.spread @ scaling.spread or math.inf
            nothing = min(max(losses[1], usual), self.rows.length / 2 if votes else math.inf)
            self.share = max(losses[0] / nothing, rough.hopeless and losses[1] < usual)
            self.gain = rough.gain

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
