"""Means and paired differences, with Student's 95% intervals. NaN marks a failed trial."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ofdmfas.numerics.arrays import Real


class Interval(NamedTuple):
    """A mean of ``trials`` values, give or take ``margin``. What too few cannot give is NaN."""

    trials: int
    mean: float
    margin: float


def margin_of(variance: float, count: int) -> float:
    """Half the width of the interval on a mean."""
    return float(stdtrit(count - 1, 0.975)) * math.sqrt(variance / count)


def mean_of(values: Real) -> Interval:
    kept = values[~np.isnan(values)]
    count = len(kept)
    margin = margin_of(float(kept.var(ddof=1)), count) if count > 1 else math.nan
    return Interval(count, float(kept.mean()) if count else math.nan, margin)


def compare(values: Real, others: Real) -> tuple[Interval, Interval]:
    """The mean difference, and the ratio of the means in dB, over the trials that both have.

    The ratio's interval is the delta method's: to first order, the error of log(A / B) is the
    mean of a / A - b / B.
    """
    count = min(len(values), len(others))
    both = ~np.isnan(values[:count] + others[:count])
    a, b = values[:count][both], others[:count][both]
    if not (a.any() and b.any()):
        return mean_of(a - b), Interval(len(a), math.nan, math.nan)
    spread = mean_of(a / a.mean() - b / b.mean()).margin
    ratio = Interval(len(a), 10 * math.log10(a.mean() / b.mean()), 10 / math.log(10) * spread)
    return mean_of(a - b), ratio
