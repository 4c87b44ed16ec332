"""From any offset and scale to unit power, and back."""

import math

import attrs
import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.functions import Recipe
from ofdmfas.flows.aggregation.user_data import LARGEST, UserData


@attrs.frozen(eq=False)
class Scaling:
    """The side information: each user's mean, and one scale for all.

    A mean is held as ``first + shift``, (K, 1) each, which keeps the digits of 1e9 + tiny.

    scale  the largest standard deviation of any user's share of the total
    peak   the largest exact result, for the score alone
    """

    recipe: Recipe
    first: Real
    shift: Real
    scale: float
    peak: float

    def normalize(self, terms: Real) -> Real:
        """Each user's share, of mean 0 and a mean square of at most 1 over its whole vector."""
        shares = self.recipe.weights[:, None] / self.recipe.divisor
        return np.asarray(shares * (terms - self.first - self.shift) / self.scale)

    def restore(self, received: Real) -> Real:
        """The total, from a sum of normalized shares."""
        total = self.recipe.total
        return np.asarray(total(self.first) + (total(self.shift) + self.scale * received))


def survey(data: UserData, recipe: Recipe) -> Scaling:
    """Find the scaling in one pass, and refuse data that the function cannot take."""
    first, mean, deviation = np.zeros((3, data.users, 1))
    peak = 0.0
    for start, values in data.slices():
        terms = recipe.pre(values)
        data.require(abs(terms) <= LARGEST, start, values, "pre gives no finite number for it")
        peak = max(peak, float(abs(results(recipe, recipe.total(terms), start)).max()))
        if not start:
            first[:] = terms[:, :1]
        new_mean, new_deviation = _mean_and_deviation(terms - first)
        # Pooled by hypot, since the squares of 1e200 and 1e-200 do not fit a float.
        part, step = values.shape[1] / (start + values.shape[1]), new_mean - mean
        within = np.hypot(math.sqrt(1 - part) * deviation, math.sqrt(part) * new_deviation)
        deviation = np.hypot(within, math.sqrt(part * (1 - part)) * step)
        mean = mean + part * step
    scale = float((recipe.weights * deviation[:, 0]).max() / recipe.divisor)
    return Scaling(recipe, first, mean, scale, peak)


def results(recipe: Recipe, total: Real, start: int) -> Real:
    """Post-process a slice's totals, all of which must give a finite number."""
    found = recipe.post(total)
    if not np.isfinite(found).all():
        column = int(np.argmin(np.isfinite(found)))
        raise InputError(
            f"post gives {found[column]} for the sum {total[column]:g} in column {start + column} "
            "(counted from 0); make it finite for any sum, as noise can move a sum anywhere"
        )
    return found


def _mean_and_deviation(values: Real) -> tuple[Real, Real]:
    peak = abs(values).max(1, keepdims=True)
    unit = values / np.where(peak, peak, 1)
    return peak * unit.mean(1, keepdims=True), peak * unit.std(1, keepdims=True)
