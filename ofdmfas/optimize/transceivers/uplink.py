"""The descent of b and w on one channel, under any power limit and any covariance.

Alternation between them, with momentum, serves them all. With G = g diag(b), and the
correlation R of the users' symbols, the best combiner is

    w = (G R G^H + I)^-1 G R target.

Given w, the MSE is bounded by one in which R is its largest eigenvalue times I. That frees the
users of each other, so that the limit's own ``precoders`` give the next b.
"""

import itertools
from typing import Any, NamedTuple

import attrs
import numpy as np

from ofdmfas.model.power import PerSubcarrier, PowerLimit, TotalBudget
from ofdmfas.model.problem import correlated, subcarrier_mse
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize.transceivers.refine import refine

ROUNDS = 3000
ROUGH, FINE = 3e-4, 3e-6  # gains of a round, as shares of the MSE, that end a descent
ROUNDING = 1e-9  # an MSE that is as good as none
PRICINGS = 60
STRIDE = 5  # rounds between two looks at the cost


class Spring(NamedTuple):
    """A further cost, sum stiffness |z - rest|^2, on the entries z of b or of w."""

    stiffness: Real | float
    rest: Complex | float

    def cost(self, z: Complex) -> Real:
        return np.asarray((self.stiffness * abs(z - self.rest) ** 2).sum(1))


SLACK = Spring(0.0, 0.0)


class Pair(NamedTuple):
    """b (n, K) at unit power, w (n, M), their MSE (n,), and that with the springs' cost."""

    b: Complex
    w: Complex
    mse: Real
    cost: Real


@attrs.frozen(eq=False)
class Uplink:
    """A channel g (n, M, K) and the variance u (K,) of its error, at unit power and in white noise.

    target       (K,), the weights of the sum
    price        (K,) on each user's |b|^2, which counts as part of the MSE
    correlation  (K, K) of the symbols, with a unit diagonal; None is the identity
    largest      its largest eigenvalue

    ``precoders``, ``mse`` and ``converge`` go from w, and take the symbols as independent.
    ``settle`` and ``search`` alternate from b, and take springs in the place of the price.
    """

    limit: PowerLimit
    g: Complex
    u: Real
    target: Real | float = 1.0
    price: Real | float = 0.0
    correlation: Complex | None = None
    largest: float = 1.0

    def independent(self, g: Complex) -> "Uplink":
        """The same on another channel, with independent symbols."""
        return Uplink(self.limit, g, self.u, self.target)

    def precoders(self, w: Complex) -> Complex:
        """The best b / sqrt(power), (n, K): it inverts w^H g as far as the limit allows."""
        gain, csi_error = self._seen_through(w)
        size = np.maximum(np.abs(self.target), 1e-30)
        b = self.limit.precoders(gain / size, (csi_error + self.price) / size**2)
        return np.asarray(np.sign(self.target) * b)

    def mse(self, w: Complex) -> float:
        """The mean over the subcarriers, with the best precoders."""
        b = self.precoders(w)
        errors = subcarrier_mse(self.g, b.T, w, weights=self.target, uncertainty=self.u)
        return float((errors + (abs(b) ** 2 * self.price).sum(1)).mean())

    def converge(
        self, w: Complex, tolerance: float = 1e-6, restarts: int = 0, rng: Any = None
    ) -> tuple[Complex, float]:
        """Combiners no worse than w (n, M), and their mean MSE.

        Alternation is slow at high SNR, so the built-in limits do better. A total budget has
        minima of its own, for which it also tries so many random starts.
        """
        if isinstance(self.limit, PerSubcarrier):
            w, mse = refine(self.g, self.u, w, tolerance, self.price, self.target)
            return w, float(mse.mean())
        if isinstance(self.limit, TotalBudget):
            return self._by_prices(w, tolerance, restarts, rng)
        w = self.settle(self.precoders(w), tolerance, on_b=Spring(self.price, 0.0)).w
        return w, self.mse(w)

    def settle(
        self, b: Complex, tolerance: float, on_b: Spring = SLACK, on_w: Spring = SLACK
    ) -> Pair:
        """Go on from b until a round gains less than ``tolerance`` of the MSE."""
        best, ahead, age = self._rated(b, on_b, on_w), b, np.zeros((len(b), 1))
        for done in itertools.count(1):
            new = self._bounded(ahead, self._combiners(ahead, on_w), on_b)
            # A subcarrier loses its momentum once that carries it uphill.
            downhill = np.vecdot(new - ahead, new - b)[:, None].real > 0
            age = (age + 1) * downhill
            b, ahead = new, new + age / (age + 3) * (new - b)
            if done % STRIDE == 0:
                before, best = best, self.better(best, self._rated(b, on_b, on_w))
                gain = (before.cost - best.cost).sum()
                if gain <= STRIDE * tolerance * max(best.mse.sum(), ROUNDING) or done >= ROUNDS:
                    break
        return best

    def search(
        self, start: Pair, restarts: int, rng: np.random.Generator, *springs: Spring
    ) -> Pair:
        """The best of ``start`` and of so many descents from random combiners."""
        for _ in range(restarts):
            w = rng.standard_normal((*start.w.shape, 2)) @ [1, 1j] * abs(start.w).mean()
            b = self.limit.precoders((w.conj()[:, None] @ self.g)[:, 0], 0.0) * np.sign(self.target)
            start = self.better(start, self.settle(b, ROUGH, *springs))
        return self.settle(start.b, FINE, *springs)

    def better(self, one: Pair, other: Pair) -> Pair:
        """Subcarrier by subcarrier, unless the limit ties them together."""
        if not isinstance(self.limit, PerSubcarrier):
            return other if other.cost.sum() < one.cost.sum() else one
        wins = other.cost < one.cost
        return Pair(*(np.where(wins, y.T, x.T).T for x, y in zip(one, other, strict=True)))

    def _by_prices(
        self, w: Complex, tolerance: float, restarts: int, rng: np.random.Generator
    ) -> tuple[Complex, float]:
        """A price on each user's power frees the subcarriers of each other.

        It rises for those who overspend and falls for the rest, until each budget is met or it is
        down to the one given.
        """
        least, target, peak = self.price, self.target, len(w)  # no subcarrier takes more than all
        best, loud = (w, self.mse(w)), (self.g * np.sqrt(peak), self.u * peak)
        price = np.maximum(self._implied_prices(*best), least)
        for fresh in (0, restarts)[: 1 + bool(restarts)]:
            w, cost = refine(*loud, best[0], tolerance, price * peak, target)
            for _ in range(fresh):
                start = rng.standard_normal((*w.shape, 2)) @ [1, 1j] * np.sqrt(best[1] / w.shape[1])
                other, its = refine(*loud, start, 1e-3, price * peak, target)
                w, cost = np.where((its < cost)[:, None], other, w), np.minimum(its, cost)
            pace, last = np.full(len(price), 2.0), np.zeros(len(price))
            for _ in range(PRICINGS):
                gain, csi_error = self._seen_through(w)
                b = abs(gain * target) / (abs(gain) ** 2 + csi_error + price)
                usage = self.limit.usage(np.minimum(b, peak**0.5))
                # At high SNR a budget missed by a hair costs far more than a combiner that long.
                trial = w * np.sqrt(usage.max()) if usage.max() > 1 + best[1] else w
                best = min(best, (trial, self.mse(trial)), key=lambda pair: pair[1])
                excess = np.log(np.maximum(usage, np.where(price > least, 1e-3, 1)))
                total = price.sum()
                if price @ abs(excess) < np.sqrt(tolerance) * total > excess.max() * total:
                    break
                pace = np.clip(pace * np.where(excess * last < 0, 0.5, 1.2), 0.05, 16)
                floor = np.maximum(least, 1e-9 * price.max())
                price = np.maximum(price * np.exp(np.clip(pace * excess, -2, 2)), floor)
                w, last = refine(*loud, w, tolerance, price * peak, target)[0], excess
        return best

    def _implied_prices(self, w: Complex, mse: float) -> Real:
        """Those at which w's own precoders are the best, held near what a minimum would have."""
        gain, csi_error = self._seen_through(w)
        b = attrs.evolve(self, price=0.0).precoders(w)
        implied = (gain * b).real * self.target - (abs(gain) ** 2 + csi_error) * abs(b) ** 2
        # At a minimum the prices add up to the noise term, the mean of |w|^2.
        noise = max(float((abs(w) ** 2).sum(1).mean()), 1e-6 * mse)
        floored = np.maximum(implied.mean(0), 0) + 0.02 * noise / len(self.u)
        return np.asarray(floored * noise / floored.sum())

    def _seen_through(self, w: Complex) -> tuple[Complex, Real]:
        """w^H g, and the variance of its error, both (n, K)."""
        gain = np.einsum("nm,nmk->nk", w, self.g.conj()).conj()
        return gain, self.u * (abs(w) ** 2).sum(1, keepdims=True)

    def _rated(self, b: Complex, on_b: Spring, on_w: Spring) -> Pair:
        w = self._combiners(b, on_w)
        mse = subcarrier_mse(self.g, b.T, w, None, self.target, self.correlation, self.u)
        return Pair(b, w, mse, mse + on_b.cost(b) + on_w.cost(w))

    def _combiners(self, b: Complex, spring: Spring) -> Complex:
        heard = self.g * b[:, None]
        mixed = correlated(heard.reshape(-1, b.shape[1]), self.correlation).reshape(heard.shape)
        system = mixed @ heard.conj().swapaxes(1, 2)
        diagonal = np.einsum("nmm->nm", system)  # on which rounding must not hide the noise
        diagonal += 1 + (abs(b) ** 2 @ self.u)[:, None] + spring.stiffness + 1e-14 * diagonal
        wanted = (mixed * self.target).sum(2) + spring.stiffness * spring.rest
        return np.linalg.solve(system, wanted[..., None])[..., 0]

    def _bounded(self, b: Complex, w: Complex, spring: Spring) -> Complex:
        """The allowed precoders that minimize sum curvature |b|^2 - 2 Re(pull b)."""
        e = (w.conj()[:, None] @ self.g)[:, 0]
        aim = self.largest * e * b - correlated(e * b - self.target, self.correlation)
        pull = e * aim.conj() + spring.stiffness * np.conj(spring.rest)
        csi_error = self.u * (abs(w) ** 2).sum(1, keepdims=True)
        curvature = self.largest * abs(e) ** 2 + csi_error + spring.stiffness + 1e-200
        # A limit takes that as a gain and its error, which this scale keeps from being negative.
        scale = (abs(pull) ** 2 / curvature).max(0) + 1e-100
        spare = np.maximum(curvature / scale - abs(pull / scale) ** 2, 0)
        return self.limit.precoders(pull / scale, spare)
