"""Functions that a sum over the air can compute, and their terms scaled to unit power and back."""

import math
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtr

from ofdmfas.errors import InputError, suggest
from ofdmfas.flows.aggregation.user_data import LARGEST, Range, UserData
from ofdmfas.numerics.arrays import ArrayLike, Integers, Real
from ofdmfas.validation.checks import check_number, finite_array

SPELLINGS = {
    "sum": ("total",),
    "mean": ("average", "avg", "arithmetic-mean"),
    "weighted-mean": ("weighted", "weighted-average", "wmean"),
    "geometric-mean": ("geometric", "geomean", "gmean"),
    "norm": ("euclidean-norm", "euclidean", "l2", "l2-norm"),
    "majority": ("majority-vote", "vote"),
    "max": ("maximum",),
    "min": ("minimum",),
    "median": (),
    "histogram": ("hist",),
}
QUANTILES = {"min": 0.0, "median": 0.5, "max": 1.0}

_NODES, _CHANCES = np.polynomial.hermite_e.hermegauss(16)
_CHANCES = _CHANCES / _CHANCES.sum()


def _callable(_: Any, field: Any, value: Any) -> None:
    if not callable(value):
        raise InputError(f"{field.name} must be a function of an array, got {value!r}")


@attrs.frozen
class Function:
    r"""A function of your own for ``aggregate``, computed on each column of the data.

    $$f(x_1, \ldots, x_K) = \mathrm{post}\left( \sum_k \mathrm{pre}(x_k) \right)$$

    Both see a slice of the columns at a time, some more than once, so each must treat every
    column alike and keep no state.

    Args:
        pre: What each user applies: from values (K, n) to (K, n).
        post: What the receiver applies: from sums (n,) to (n,). They are noisy, so it must accept
            any real number.
        name: What summaries call it.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import flows
        >>> energy = flows.Function(np.square, lambda total: total, name="energy")
        >>> keys = {"snr_db": 50, "control.scheme": "fpa"}
        >>> flows.aggregate([[3, 1], [4, 2]], energy, scenario=keys).estimate.round()
        array([25.,  5.])
    """

    pre: Callable[[Real], ArrayLike] = attrs.field(validator=_callable)
    post: Callable[[Real], ArrayLike] = attrs.field(validator=_callable)
    name: str = attrs.field(default="own function", kw_only=True)


@attrs.frozen(eq=False)
class Recipe:
    """A function fitted to some data: post(sum_k weights[k] pre(x_k) / divisor)."""

    function: Function
    weights: Real
    divisor: float = 1.0
    averages: bool = False

    def pre(self, values: Real) -> Real:
        """A user adds nothing where its value is NaN, and in a mean the others make up for it."""
        if not (absent := np.isnan(values)).any():
            return _apply("pre", self.function.pre, values)
        terms = np.where(absent, 0, _apply("pre", self.function.pre, np.where(absent, 1, values)))
        present = self.weights @ ~absent
        return terms * self.divisor / np.where(present, present, 1) if self.averages else terms

    def total(self, terms: Real) -> Real:
        return np.asarray((self.weights[:, None] * terms).sum(0) / self.divisor)

    def post(self, total: Real) -> Real:
        return _apply("post", self.function.post, total)

    def results(self, total: Real, start: int) -> Real:
        """Post-process a slice's totals, all of which must give a finite number."""
        if not np.isfinite(found := self.post(total)).all():
            column = int(np.argmin(np.isfinite(found)))
            raise InputError(
                f"post gives {found[column]} for the sum {total[column]:g} in column "
                f"{start + column} (counted from 0); make it finite for any sum, as noise can move "
                "a sum anywhere"
            )
        return found

    def moments(self, mean: Real, deviation: Real, exact: Real, unit: float) -> tuple[Real, Real]:
        """The mean and variance of ((post(total) - exact) / unit)^2 for a Gaussian total."""
        second, fourth = np.zeros((2, len(mean)))
        for chance, result in self._outcomes(mean, deviation):
            squared = ((result - exact) / unit) ** 2
            second += chance * squared
            fourth += chance * squared**2
        return second, np.maximum(fourth - second**2, 0)

    def _outcomes(self, mean: Real, deviation: Real) -> list[tuple[Any, Any]]:
        """Results and their chances, by Gauss-Hermite quadrature."""
        results = (self.post(mean + node * deviation) for node in _NODES)
        return list(zip(_CHANCES, results, strict=True))

    @property
    def linear(self) -> bool:
        """Whether the total itself is the result."""
        return self.function.post is _unchanged


@attrs.frozen(eq=False, kw_only=True)
class Vote(Recipe):
    """The result is 1 above ``high``, -1 below ``low``, and 0 between."""

    low: float
    high: float
    binary: bool  # whether the votes are 0 and 1

    def wrong(self, mean: Real, deviation: Real, exact: Real) -> Real:
        """The chance of another result, for a Gaussian total."""
        outcomes = self._outcomes(mean, deviation + 1e-100)
        return np.asarray(sum(chance * (result != exact) for chance, result in outcomes))

    def _outcomes(self, mean: Real, deviation: Real) -> list[tuple[Any, Any]]:
        below, above = ndtr((self.low - mean) / deviation), ndtr((mean - self.high) / deviation)
        return [(below, -1), (np.maximum(1 - below - above, 0), 0), (above, 1)]


def fit(function: str | Function, weights: ArrayLike | None, data: UserData) -> Recipe:
    """The recipe of a known function for this data, every value of which is checked on the way."""
    shares, peak, binary, zeros = _shares(function, weights, data.users), 0.0, True, False
    for start, values in data.slices():
        data.require_numbers(start, values)
        if function == "geometric-mean":
            data.require(values > 0, start, values, "a geometric mean needs positive values")
        peak, blank = max(peak, float(np.nanmax(abs(values)))), (values == 0) | np.isnan(values)
        binary, zeros = binary and bool((blank | (values == 1)).all()), zeros or bool(blank.any())
    if isinstance(function, Function):
        return Recipe(function, shares)
    if function == "sum":
        return Recipe(Function(_unchanged, _unchanged, name=function), shares)
    if function == "norm":
        return Recipe(_norm(peak or 1.0), shares)
    if function == "majority":
        return _vote(data.users, binary=binary, zeros=zeros)
    if function == "geometric-mean":
        return Recipe(Function(np.log, _bounded_exp, name=function), shares, data.users, True)
    name = "mean" if weights is None else "weighted-mean"
    return Recipe(Function(_unchanged, _unchanged, name=name), shares, float(shares.sum()), True)


def quantile_of(name: str) -> float | None:
    """The share of users under it, for a known name."""
    return float(name[9:]) if name.startswith("quantile:") else QUANTILES.get(name)


def known_name(given: Any) -> str:
    """A function's own, from any of its spellings."""
    if not isinstance(given, str):
        raise InputError(f"the function must be a name or a Function(pre, post), got {given!r}")
    if found := re.fullmatch(r"(q|quantile|p|percentile)[:=\s]*(\d*\.?\d+)", given.lower()):
        share = float(found[2]) / (100 if found[1].startswith("p") else 1)
        check_number(f"the quantile of {given}", share, 0, 1)
        return f"quantile:{share:.12g}"
    letters = re.sub(r"[-_\s]", "", given.lower())
    for name, others in SPELLINGS.items():
        if letters in (spelling.replace("-", "") for spelling in (name, *others)):
            return name
    near = suggest(
        given.lower(), [*SPELLINGS, "euclidean-norm", "majority-vote", "geomean", "quantile:0.9"]
    )
    raise InputError(f"unknown function {given!r}; {near}")


def _shares(function: str | Function, weights: ArrayLike | None, users: int) -> Real:
    """Each user's weight, the largest being 1."""
    if weights is None:
        if function == "weighted-mean":
            raise InputError(f"a weighted mean needs weights, one for each of {users} users")
        return np.ones(users)
    shares = finite_array("weights", weights)
    if shares.shape != (users,):
        raise InputError(f"give one weight for each of {users} users, not {shares.size}")
    if shares.min() < 0 or not shares.any():
        raise InputError("weights cannot be negative, nor all zero")
    return np.asarray(shares / shares.max())


def _unchanged(values: Real) -> Real:
    return values


def _bounded_exp(total: Real) -> Real:
    return np.asarray(np.exp(np.minimum(total, np.log(LARGEST))))


def _norm(peak: float) -> Function:
    """In units of the peak, where squares neither overflow nor all vanish."""
    return Function(
        lambda x: (x / peak) ** 2, lambda total: peak * np.sqrt(np.maximum(total, 0)), name="norm"
    )


def _vote(users: int, *, binary: bool, zeros: bool) -> Recipe:
    """Thresholds lie midway between the counts that can occur."""
    if binary:
        low, high = -np.inf, users // 2 + 0.5
    else:
        high = 0.5 if zeros else 1.0 - users % 2
        low = -high
    function = Function(np.sign, lambda s: 1.0 * (s > high) - (s < low), name="majority")
    return Vote(function, np.ones(users), low=low, high=high, binary=binary)


def _apply(name: str, step: Callable[[Real], ArrayLike], values: Real) -> Real:
    with np.errstate(all="ignore"):  # callers name the value that gave NaN
        result = np.asarray(step(values if step is _unchanged else values.copy()))
    if result.shape != values.shape or result.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must return real numbers in the shape that it is given, {values.shape}; "
            f"got {result.dtype} in shape {result.shape}"
        )
    return result.astype(float, copy=False)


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
