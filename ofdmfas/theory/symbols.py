"""What the theory must know of the users' symbols."""

import functools
from typing import Self

import attrs
import numpy as np

from ofdmfas.dsp.symbols import QAM_SIDES
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.theory.signal import TINY, Signal

LEVEL_DB = 1.5  # the span of the ticks' powers that share their statistics


@attrs.frozen(eq=False, kw_only=True)
class SymbolStatistics:
    """Of symbols that are alike on all subcarriers, and uncorrelated between them.

    kurtosis    in excess of a Gaussian's: one number, or one a user
    covariance  (K, K), or None for independent users of unit power
    accuracy    of every term that rests on these
    """

    kurtosis: Real | float = 0.0
    covariance: Complex | None = None
    accuracy: float = 0.0

    @classmethod
    def of_kind(cls, kind: str) -> Self:
        """Of a ``SymbolSource``."""
        points = QAM_SIDES.get(kind, 0) ** 2
        return cls(kurtosis=-0.6 * (points + 1) / (points - 1) if points else 0.0)

    @classmethod
    def of(cls, c: Complex) -> Self:
        """Of these (T, K, n). The kurtosis is what gives their samples the right fourth moment."""
        rows, power = c.swapaxes(0, 1).reshape(c.shape[1], -1), c.real**2 + c.imag**2
        cumulant = 2 * power.sum(2).var(0) - (power**2).sum(2).mean(0)
        return cls(
            kurtosis=cumulant / np.maximum(c.shape[2] * power.mean((0, 2)) ** 2, TINY),
            covariance=rows @ rows.conj().T / rows.shape[1],
            accuracy=0.01,
        )

    def precoded(self, b: Complex) -> Signal:
        """By b (K, bins)."""
        power, covariance = abs(b) ** 2, None
        if self.covariance is not None:
            power *= self.covariance.diagonal().real[:, None]
            covariance = self.covariance[..., None] * b[:, None] * b.conj()
        kurtosis = np.broadcast_to(np.reshape(self.kurtosis, (-1, 1)), b.shape)
        return Signal(
            power=power, covariance=covariance, kurtosis=kurtosis, kurtosis_error=np.zeros(len(b))
        )

    def decorrelated(self, columns: Complex) -> Complex:
        """Weights (..., K) of the users' symbols, as weights of independent ones of unit power."""
        return columns if self.covariance is None else np.asarray(columns @ self._root)

    @functools.cached_property
    def _root(self) -> Complex:
        assert self.covariance is not None
        values, vectors = np.linalg.eigh(self.covariance)
        return np.asarray(vectors * np.sqrt(values.clip(0)))


UNKNOWN = SymbolStatistics(accuracy=1.0)


def levels_of(c: Complex) -> Integers:
    """A number for the power of each tick of (T, K, n), since distortion grows faster than it."""
    power = (c.real**2 + c.imag**2).mean((1, 2), dtype=float)
    return np.asarray(np.rint(10 * np.log10(np.maximum(power, 1e-6)) / LEVEL_DB), int)


def by_level(c: Complex) -> dict[int, SymbolStatistics]:
    """The statistics of each level's ticks."""
    levels = levels_of(c)
    return {int(level): SymbolStatistics.of(c[levels == level]) for level in np.unique(levels)}
