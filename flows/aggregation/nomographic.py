"""Functions that are one sum, between a step at each user and one at the receiver."""

import math
from collections.abc import Iterator

import numpy as np

from ofdmfas.flows.aggregation.functions import Recipe, Vote
from ofdmfas.flows.aggregation.ranges import integer_range, range_of, within
from ofdmfas.flows.aggregation.scaling import Scaling, results, survey
from ofdmfas.flows.aggregation.summation import Summation, Sums
from ofdmfas.flows.aggregation.task import DEFAULT_BITS, NUMBER, Score, Task
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.metrics.check import ROUNDINGS
from ofdmfas.modems import AnalogModem, Modem
from ofdmfas.modems.settings import AggregateKeys
from ofdmfas.numerics.arrays import Real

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
