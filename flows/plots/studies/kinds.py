"""What each kind of figure makes of a cell's trials, with 95% intervals."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ofdmfas.flows.studies.intervals import compare, mean_of
from ofdmfas.numerics.arrays import Real

STEPS = 400  # of a curve; more cannot be seen


def mean(values: Real) -> tuple[float, float, float]:
    """The mean, and the ends of Student's interval: of its logarithm, if all values are over 0."""
    _, centre, margin = mean_of(values)
    if len(values) and values.min() > 0:
        return centre, centre * math.exp(-margin / centre), centre * math.exp(margin / centre)
    return centre, centre - margin, centre + margin


def gain(pairs: Real) -> tuple[float, float, float]:
    """The ratio of two columns' means in dB, and the ends of its paired interval."""
    _, centre, margin = compare(*pairs.T)[1]
    return centre, centre - margin, centre + margin


def outage(values: Real, threshold: float) -> tuple[float, float, float]:
    """The share of values over the threshold, and the ends of Wilson's interval."""
    if not len(values):
        return math.nan, math.nan, math.nan
    share = float((values > threshold).mean())
    low, high = wilson(np.array(share), len(values)).tolist()
    return share, low, high


def wilson(share: Real, count: int) -> Real:
    """(2, ...): the ends of Wilson's interval on shares of so many trials."""
    pull = ndtri(0.975) ** 2 / count
    margin = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return np.asarray((share + pull / 2 + np.array([-margin, margin])) / (1 + pull)).clip(0, 1)


def cdf(values: Real) -> Real:
    """(2, points): x, and from there on the share of values at or under it."""
    ordered = np.sort(values)
    kept = np.arange(len(values))
    if len(values) > 10 * STEPS:  # every one in the tails, which a logarithmic axis spreads out
        inner = np.linspace(STEPS, len(values) - STEPS, 8 * STEPS).astype(int)
        kept = np.unique(np.r_[kept[:STEPS], inner, kept[-STEPS:]])
    return np.array([np.r_[ordered[0], ordered[kept]], np.r_[0, (kept + 1) / len(values)]])


def convergence(traces: Sequence[Real], last: float) -> Real:
    """(4, points): the iteration from 1, the mean of the best MSE by then, and its interval."""
    at = np.unique(np.r_[np.linspace(0, last, STEPS), np.geomspace(1, last + 1, STEPS) - 1].round())
    held = [mse[np.maximum(np.searchsorted(steps, at, "right") - 1, 0)] for steps, mse in traces]
    return np.array([at + 1, *np.transpose([mean(column) for column in np.transpose(held)])])
