"""Alternation between b and w, with momentum, for any power limit and any covariance.

With G = g diag(b), and the correlation R of the users' symbols, the best combiner is

    w = (G R G^H + I)^-1 G R target.

Given w, the MSE is bounded by one in which R is its largest eigenvalue times I. That frees the
users of each other, so that the limit's own ``precoders`` give the next b.
"""

import itertools
from typing import NamedTuple

import attrs
import numpy as np

from ofdmfas.model.design import correlated, subcarrier_mse
from ofdmfas.model.power import PerSubcarrier, PowerLimit
from ofdmfas.numerics.arrays import Complex, Real

ROUNDS = 3000
ROUGH, FINE = 3e-4, 3e-6  # gains of a round, as shares of the MSE, that end a descent
ROUNDING = 1e-9  # an MSE that is as good as none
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
class Alternation:
    """For g (n, M, K) and the variance u (K,) of its error, at unit power and in white noise.

    correlation  (K, K) of the symbols, with a unit diagonal; None is the identity
    largest      its largest eigenvalue
    """

    limit: PowerLimit
    g: Complex
    u: Real
    target: Real | float
    correlation: Complex | None = None
    largest: float = 1.0

    def settle(
        self, b: Complex, tolerance: float, on_b: Spring = SLACK, on_w: Spring = SLACK
    ) -> Pair:
        """Go on from b until a round gains less than ``tolerance`` of the MSE."""
        best, ahead, age = self._rated(b, on_b, on_w), b, np.zeros((len(b), 1))
        for done in itertools.count(1):
            new = self._precoders(ahead, self._combiners(ahead, on_w), on_b)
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

    def _precoders(self, b: Complex, w: Complex, spring: Spring) -> Complex:
        """The allowed ones that minimize sum curvature |b|^2 - 2 Re(pull b)."""
        e = (w.conj()[:, None] @ self.g)[:, 0]
        aim = self.largest * e * b - correlated(e * b - self.target, self.correlation)
        pull = e * aim.conj() + spring.stiffness * np.conj(spring.rest)
        csi_error = self.u * (abs(w) ** 2).sum(1, keepdims=True)
        curvature = self.largest * abs(e) ** 2 + csi_error + spring.stiffness + 1e-200
        # A limit takes that as a gain and its error, which this scale keeps from being negative.
        scale = (abs(pull) ** 2 / curvature).max(0) + 1e-100
        spare = np.maximum(curvature / scale - abs(pull / scale) ** 2, 0)
        return self.limit.precoders(pull / scale, spare)
