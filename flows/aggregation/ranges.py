"""Data within a range that all parties know, and so needs no side information."""

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.functions import Recipe
from ofdmfas.flows.aggregation.scaling import Scaling, results
from ofdmfas.flows.aggregation.user_data import LARGEST, UserData
from ofdmfas.numerics.arrays import Real

PROBES = 1025  # values of a range, at which pre is tried
Range = tuple[float, float]


def range_of(rows: UserData, stated: Range | None) -> Range:
    """The stated one, outside which no value may lie, or else the data's own."""
    low, high = np.inf, -np.inf
    for start, values in rows.slices():
        rows.require_numbers(start, values)
        if stated:
            inside = (values >= stated[0]) & (values <= stated[1])
            rows.require(inside, start, values, "the range is {:g} to {:g}".format(*stated))
        low, high = (
            np.fmin.reduce(values, None, initial=low),
            np.fmax.reduce(values, None, initial=high),
        )
    return stated or (float(low), float(high))


def integer_range(rows: UserData, bits: int) -> Range:
    """That of integers of so many bits: signed, if any value is negative."""
    low = -(2 ** (bits - 1)) * (range_of(rows, None)[0] < 0)
    high = low + 2**bits - 1
    rule = (
        f"{bits} bits hold the whole numbers from {low} to {high}; raise the bits, or state a "
        "range to quantize over"
    )
    for start, values in rows.slices():
        rows.require(values == np.rint(values).clip(low, high), start, values, rule)
    return low, high


@attrs.frozen(eq=False)
class Quantization(Scaling):
    """Shares as whole numbers of a ``step``, from ``first`` on."""

    step: float

    def normalize(self, terms: Real, units: Real) -> Real:
        return np.rint(self.recipe.weights[:, None] * (terms - self.first) / self.step)

    def restore(self, received: Real, units: Real) -> Real:
        recipe = self.recipe
        return np.asarray((recipe.weights @ self.first + self.step * received) / recipe.divisor)


def within(rows: UserData, recipe: Recipe, ends: Range, levels: int | None) -> Scaling:
    """For values in a range: to -1 and 1 at its ends, or else to so many ``levels``."""
    probes = np.append(np.linspace(*ends, PROBES), np.clip(0, *ends))
    if not (abs(terms := recipe.pre(np.tile(probes, (rows.users, 1)))) <= LARGEST).all():
        name = recipe.function.name
        raise InputError("{} cannot take all of the range from {:g} to {:g}".format(name, *ends))
    low, high, peak = float(terms.min()), float(terms.max()), 0.0
    span, ones = high - low or 1.0, np.ones((rows.users, 1))
    for start, values in rows.slices():
        rows.require(
            np.isfinite(values),
            start,
            values,
            "a range or a modem for it takes no gaps",
            gaps=False,
        )
        terms = recipe.pre(values)
        inside = abs(terms - (low + high) / 2) <= span * (0.5 + 1e-3)
        rows.require(inside, start, values, "pre takes it beyond what it gives over the range")
        peak = max(peak, float(abs(results(recipe, recipe.total(terms), start)).max()))
    if levels is None:
        middle, scale = ones * (low + high) / 2, span / 2 / recipe.divisor
        return Scaling(recipe, middle, 0 * ones, scale, peak, None, recipe.weights, False)
    step = span / (levels - 1)
    return Quantization(
        recipe, low * ones, 0 * ones, step / recipe.divisor, peak, None, ones[:, 0], False, step
    )
