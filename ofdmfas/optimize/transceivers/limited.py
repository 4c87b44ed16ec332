"""Combiners that suit a ``PowerLimit``, from those of the limit on each subcarrier.

Everywhere g (n, M, K) is the channel and u (K,) the variance of its error, both at unit power.
A ``price`` (K,) on each user's |b|^2 counts as part of the MSE.
``target`` (K,) holds the weights of the sum.
"""

import functools

import numpy as np

from ofdmfas.model.design import subcarrier_mse
from ofdmfas.model.power import PerSubcarrier, PowerLimit, TotalBudget
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize.transceivers.alternation import Alternation, Spring
from ofdmfas.optimize.transceivers.refine import refine

PRICINGS = 60


def precoders(
    limit: PowerLimit,
    g: Complex,
    u: Real | float,
    w: Complex,
    price: Real | float = 0.0,
    target: Real | float = 1.0,
) -> Complex:
    """The best b / sqrt(power), (n, K): it inverts w^H g as far as the limit allows."""
    gain, csi_error = _seen_through(w, g, u)
    size = np.maximum(np.abs(target), 1e-30)
    return np.asarray(np.sign(target) * limit.precoders(gain / size, (csi_error + price) / size**2))


@functools.singledispatch
def converge(
    limit: PowerLimit,
    g: Complex,
    u: Real,
    w: Complex,
    tolerance: float = 1e-6,
    restarts: int = 0,
    rng: np.random.Generator | None = None,
    *,
    price: Real | float = 0.0,
    target: Real | float = 1.0,
) -> tuple[Complex, float]:
    """Combiners no worse than w (n, M), and their mean MSE.

    Alternation serves any limit, but slowly at high SNR, so the built-in ones do better.
    """
    b = precoders(limit, g, u, w, price, target)
    w = Alternation(limit, g, u, target).settle(b, tolerance, on_b=Spring(price, 0.0)).w
    return w, expected_mse(limit, g, u, w, price, target)


@converge.register
def _each_alone(
    limit: PerSubcarrier,
    g: Complex,
    u: Real,
    w: Complex,
    tolerance: float = 1e-6,
    *_: object,
    price: Real | float = 0.0,
    target: Real | float = 1.0,
) -> tuple[Complex, float]:
    w, mse = refine(g, u, w, tolerance, price, target)
    return w, float(mse.mean())


@converge.register
def _by_prices(
    limit: TotalBudget,
    g: Complex,
    u: Real,
    w: Complex,
    tolerance: float = 1e-6,
    restarts: int = 0,
    rng: np.random.Generator | None = None,
    *,
    price: Real | float = 0.0,
    target: Real | float = 1.0,
) -> tuple[Complex, float]:
    """A price on each user's power frees the subcarriers of each other.

    It rises for those who overspend and falls for the rest, until each budget is met or it is
    down to the one given.
    """
    least, peak = price, len(g)  # no subcarrier can take more than all
    best, loud = (w, expected_mse(limit, g, u, w, least, target)), (g * np.sqrt(peak), u * peak)
    price = np.maximum(_prices(limit, g, u, w, best[1], target), least)
    for fresh in (0, restarts)[: 1 + bool(restarts)]:
        w, cost = refine(*loud, best[0], tolerance, price * peak, target)
        for _ in range(fresh):
            assert rng is not None
            start = rng.standard_normal((*w.shape, 2)) @ [1, 1j] * np.sqrt(best[1] / w.shape[1])
            other, its = refine(*loud, start, 1e-3, price * peak, target)
            w, cost = np.where((its < cost)[:, None], other, w), np.minimum(its, cost)
        pace, last = np.full(len(u), 2.0), np.zeros(len(u))
        for _ in range(PRICINGS):
            gain, csi_error = _seen_through(w, g, u)
            usage = limit.usage(
                np.minimum(abs(gain * target) / (abs(gain) ** 2 + csi_error + price), peak**0.5)
            )
            # At high SNR a budget missed by a hair costs far more than a combiner that long.
            trial = w * np.sqrt(max(usage.max(), 1)) if usage.max() > 1 + best[1] else w
            mse = expected_mse(limit, g, u, trial, least, target)
            best = (trial, mse) if mse < best[1] else best
            excess = np.log(np.maximum(usage, np.where(price > least, 1e-3, 1)))
            if price @ abs(excess) < np.sqrt(tolerance) * price.sum() > excess.max() * price.sum():
                break
            pace = np.clip(pace * np.where(excess * last < 0, 0.5, 1.2), 0.05, 16)
            floor = np.maximum(least, 1e-9 * price.max())
            price = np.maximum(price * np.exp(np.clip(pace * excess, -2, 2)), floor)
            w, last = refine(*loud, w, tolerance, price * peak, target)[0], excess
    return best


def _prices(
    limit: PowerLimit, g: Complex, u: Real, w: Complex, mse: float, target: Real | float
) -> Real:
    """Those at which w's own precoders are the best, held near what a minimum would have."""
    gain, csi_error = _seen_through(w, g, u)
    b = precoders(limit, g, u, w, target=target)
    implied = ((gain * b).real * target - (abs(gain) ** 2 + csi_error) * abs(b) ** 2).mean(0)
    # At a minimum the prices add up to the noise term, the mean of |w|^2.
    noise = max(float((abs(w) ** 2).sum(1).mean()), 1e-6 * mse)
    floored = np.maximum(implied, 0) + 0.02 * noise / len(u)
    return np.asarray(floored * noise / floored.sum())


def _seen_through(w: Complex, g: Complex, u: Real | float) -> tuple[Complex, Real]:
    """w^H g, and the variance of its error, both (n, K)."""
    return np.einsum("nm,nmk->nk", w, g.conj()).conj(), u * (abs(w) ** 2).sum(1, keepdims=True)


def expected_mse(
    limit: PowerLimit,
    g: Complex,
    u: Real,
    w: Complex,
    price: Real | float = 0.0,
    target: Real | float = 1.0,
) -> float:
    """The mean over the subcarriers, with the best precoders."""
    b = precoders(limit, g, u, w, price, target)
    errors = subcarrier_mse(g, b.T, w, weights=target, uncertainty=u)
    return float((errors + (abs(b) ** 2 * price).sum(1)).mean())
