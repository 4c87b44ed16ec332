"""The users' values scaled to unit power and back, by their statistics or by a stated range."""

import math
from collections import Counter

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.functions import Recipe
from ofdmfas.flows.aggregation.user_data import LARGEST, UserData
from ofdmfas.numerics.arrays import Integers, Real

FEW_COLUMNS = 64
LONG_MARGIN = 3  # powers of two


@attrs.frozen(eq=False)
class Scaling:
    """The side information: each user's mean, and one scale for all.

    A mean is held as ``first + shift``, (K, 1) each, which keeps the digits of 1e9 + tiny.

    scale  the largest standard deviation of any user's share of the total
    peak   the largest exact result, for the score alone
    sizes  the least and the greatest power of two that a column is divided by, if they differ
    spread  (K,): each user's standard deviation, against ``scale``
    centred  whether the users tell those, and not just bounds on their values
    """

    recipe: Recipe
    first: Real
    scale: float
    peak: float
    spread: Real
    shift: Real = np.zeros((1, 1))
    sizes: tuple[int, int] | None = None
    centred: bool = False

    def normalize(self, terms: Real, units: Real) -> Real:
        """Each user's share, of mean 0 and a mean square of at most 1 over its whole vector."""
        shares = self.recipe.weights[:, None] / self.recipe.divisor
        return np.asarray(shares * (terms / units - self.first - self.shift) / self.scale)

    def restore(self, received: Real, units: Real) -> Real:
        """The total, from a sum of normalized shares."""
        total = self.recipe.total
        return np.asarray(units * (total(self.first) + (total(self.shift) + self.scale * received)))


def survey(data: UserData, recipe: Recipe) -> Scaling:
    """Find the scaling, and refuse data that the function cannot take.

    Where large columns would drown the others, a second pass brings all to a like size.
    """
    common, counts = _pass(data, recipe, None)
    if not common.scale:
        return _by_size(common)
    ordered = sorted(counts)
    middle = ordered[np.searchsorted(np.cumsum([counts[e] for e in ordered]), counts.total() / 2)]
    # In a long vector some columns are small by chance, so it is held against its middle ones.
    least = ordered[0] if data.length <= FEW_COLUMNS else middle + LONG_MARGIN
    harmless = least - 2 * (data.length <= FEW_COLUMNS)  # a spread under half the smallest column
    spread = common.scale * recipe.divisor
    if least >= ordered[-1] or math.log2(spread) <= harmless:
        return common
    return _pass(data, recipe, (max(least, ordered[-1] - 900), ordered[-1]))[0]


def _by_size(constant: Scaling) -> Scaling:
    """Scale constant vectors by their powers of two, since their means would give them away."""
    recipe, values = constant.recipe, abs(constant.first[:, 0])
    bounds = np.ldexp(values > 0.0, np.frexp(np.nextafter(values, 0))[1], dtype=float)
    scale, spread = _scale_and_spread(recipe, bounds)
    return Scaling(recipe, 0 * constant.first, scale or 1 / LARGEST, constant.peak, spread)


def _scale_and_spread(recipe: Recipe, sizes: Real) -> tuple[float, Real]:
    each = recipe.weights * sizes
    return float(each.max() / recipe.divisor), each / (each.max() or 1)


def _pass(
    data: UserData, recipe: Recipe, sizes: tuple[int, int] | None
) -> tuple[Scaling, Counter[int]]:
    """Without ``sizes``, it also counts how many columns have each."""
    first, (mean, deviation) = np.zeros((data.users, 1)), np.zeros((2, data.users, 1))
    peak, counts = 0.0, Counter[int]()
    for start, values in data.slices():
        terms = recipe.pre(values)
        data.require(abs(terms) <= LARGEST, start, values, "pre gives no finite number for it")
        peak = max(peak, float(abs(recipe.results(recipe.total(terms), start)).max()))
        if sizes is None:
            exponents, many = np.unique(_sizes(terms)[terms.any(0)], return_counts=True)
            counts.update(dict(zip(exponents.tolist(), many.tolist(), strict=True)))
        terms = terms / units_of(terms, sizes)
        if not start:
            first[:] = terms[:, :1]
        new_mean, new_deviation = _mean_and_deviation(terms - first)
        # Pooled by hypot, since the squares of 1e200 and 1e-200 do not fit a float.
        part, step = values.shape[1] / (start + values.shape[1]), new_mean - mean
        within = np.hypot(math.sqrt(1 - part) * deviation, math.sqrt(part) * new_deviation)
        deviation = np.hypot(within, math.sqrt(part * (1 - part)) * step)
        mean = mean + part * step
    scale, spread = _scale_and_spread(recipe, deviation[:, 0])
    return Scaling(recipe, first, scale, peak, spread, mean, sizes, centred=True), counts


def _sizes(terms: Real) -> Integers:
    """The power of two above each column's largest magnitude."""
    return np.asarray(np.frexp(abs(terms).max(0))[1])


def units_of(terms: Real, sizes: tuple[int, int] | None) -> Real:
    """Each column's power of two, against the greatest. All parties are told these too."""
    if sizes is None:
        return np.ones(terms.shape[1])
    own = np.where(terms.any(0), _sizes(terms), sizes[0]).clip(*sizes)
    return np.asarray(np.ldexp(1.0, own - sizes[1]))


def _mean_and_deviation(values: Real) -> tuple[Real, Real]:
    peak = abs(values).max(1, keepdims=True)
    unit = values / np.where(peak, peak, 1)
    return peak * unit.mean(1, keepdims=True), peak * unit.std(1, keepdims=True)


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
        low = np.fmin.reduce(values, None, initial=low)
        high = np.fmax.reduce(values, None, initial=high)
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

    step: float = attrs.field(kw_only=True)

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
        rule = "a range or a modem for it takes no gaps"
        rows.require(np.isfinite(values), start, values, rule, gaps=False)
        terms = recipe.pre(values)
        inside = abs(terms - (low + high) / 2) <= span * (0.5 + 1e-3)
        rows.require(inside, start, values, "pre takes it beyond what it gives over the range")
        peak = max(peak, float(abs(recipe.results(recipe.total(terms), start)).max()))
    if levels is None:
        middle, scale = ones * (low + high) / 2, span / 2 / recipe.divisor
        return Scaling(recipe, middle, scale, peak, recipe.weights)
    step = span / (levels - 1)
    return Quantization(recipe, low * ones, step / recipe.divisor, peak, ones[:, 0], step=step)
