"""What a user's precoders may spend."""

from typing import Protocol, runtime_checkable

import attrs
import numpy as np

from ofdmfas.arrays import Complex, Real
from ofdmfas.checks import check_choice


@runtime_checkable
class PowerLimit(Protocol):
    """A bound on b (n, K), which is on the active subcarriers and in units of each sqrt(P)."""

    def usage(self, b: Complex) -> Real:
        """The share of its limit that each user takes, (K,). It grows as |b|^2."""

    def precoders(self, gain: Complex, blur: Real | float = 0.0) -> Complex:
        """The allowed b that minimizes sum |gain b - 1|^2 + blur |b|^2, for gain = w^H h (n, K)."""


@attrs.frozen
class PerSubcarrier:
    """|b[n, k]|^2 <= P."""

    def usage(self, b: Complex) -> Real:
        return np.asarray((abs(b) ** 2).max(0))

    def precoders(self, gain: Complex, blur: Real | float = 0.0) -> Complex:
        size = abs(gain)
        return np.asarray(gain.conj() / np.maximum(np.maximum(size**2 + blur, size), 1e-150))


@attrs.frozen
class TotalBudget:
    """The mean over n of |b[n, k]|^2 is at most P."""

    def usage(self, b: Complex) -> Real:
        return np.asarray((abs(b) ** 2).mean(0))

    def precoders(self, gain: Complex, blur: Real | float = 0.0) -> Complex:
        """conj(gain) / (|gain|^2 + blur + price), with each user's least price that is allowed."""
        power = np.maximum(abs(gain) ** 2, 1e-100)
        price = np.zeros(gain.shape[1])
        # usage^(-1/2) is concave and nearly linear in the price, so Newton never overshoots.
        for _ in range(60):
            spread = power + blur + price
            spent = power / spread**2
            usage = spent.mean(0)
            if usage.max() < 1 + 1e-12:
                break
            price += np.maximum(np.sqrt(usage) - 1, 0) * usage / (spent / spread).mean(0)
        return np.asarray(gain.conj() / spread / np.sqrt(np.maximum(usage, 1)))


POWER_LIMITS: dict[str, PowerLimit] = {"subcarrier": PerSubcarrier(), "total": TotalBudget()}


def power_limit(limit: str | PowerLimit) -> PowerLimit:
    """A limit from itself or its name."""
    if isinstance(limit, PowerLimit):
        return limit
    check_choice("limit", limit, tuple(POWER_LIMITS))
    return POWER_LIMITS[limit]
