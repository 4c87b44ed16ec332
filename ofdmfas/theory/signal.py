"""The users' symbols and signals by their statistics, and what a stage does to those."""

import functools
from typing import Self

import attrs
import numpy as np

from ofdmfas.dsp.drawing import QAM_SIDES
from ofdmfas.numerics.arrays import Array, ArrayLike, Complex, Integers, Real
from ofdmfas.output.display import Brief
from ofdmfas.validation.checks import number

TINY = 1e-300  # stands for the power of a silent user, wherever that divides


@attrs.frozen(eq=False, kw_only=True)
class Distortion(Brief):
    r"""What an impairment does, in Bussgang's form: a gain, and an uncorrelated distortion.

    $$y = g \, x + d$$

    Args:
        gain: g on each bin of the DFT: one number, or an array that broadcasts to (channels, bins).
        power: The power of a d that is independent between the channels, shaped likewise, against
            unit noise.
        covariance: (channels, channels, bins), of a d that is not independent. The two add up.
        accuracy: The relative error that its share of the MSE may have, which the check allows for.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.abc import Distortion, Signal
        >>> ones, none = np.ones((1, 128)), np.zeros(1)
        >>> signal = Signal(power=4 * ones, covariance=None, kurtosis=-ones, kurtosis_error=none)
        >>> signal.after(Distortion(gain=0.5, power=0.25), gaussian=True).power[0, 0].item()
        1.25
    """

    gain: ArrayLike = 1.0
    power: ArrayLike = 0.0
    covariance: ArrayLike | None = None
    accuracy: float = attrs.field(default=0.0, validator=number(0))


@attrs.frozen(eq=False, kw_only=True)
class Signal(Brief):
    """The statistics of what enters an impairment, as its ``distortion`` is given them.

    They are stated on all bins of the oversampled DFT, in FFT order and against unit noise.

    The channels are users or antennas. The mean of ``power`` over the bins is that of a sample.

    Attributes:
        power: The power, (channels, bins).
        covariance: (channels, channels, bins), E x[i] conj(x[j]); None for independent users.
        kurtosis: (channels, bins), in excess of a Gaussian's: -1 for QPSK.
        kurtosis_error: (channels,): about how far earlier stages have moved that of its samples.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.abc import Distortion, Signal
        >>> ones, none = np.ones((1, 128)), np.zeros(1)
        >>> signal = Signal(power=4 * ones, covariance=None, kurtosis=-ones, kurtosis_error=none)
        >>> signal.after(Distortion(gain=0.5, power=0.25), gaussian=True).power[0, 0].item()
        1.25
    """

    power: Real
    covariance: Complex | None
    kurtosis: Real
    kurtosis_error: Real

    def after(self, stage: Distortion, *, gaussian: bool = False) -> Self:
        """What leaves that stage. If it adds only what is ``gaussian``, the peaks stay known."""
        gain = np.broadcast_to(stage.gain, self.power.shape)
        kept, added = abs(gain) ** 2 * self.power, np.broadcast_to(stage.power, self.power.shape)
        covariance: Array | None = self.covariance
        if covariance is None and stage.covariance is not None:
            covariance = diagonal(self.power)
        if covariance is not None:
            covariance = gain[:, None] * gain.conj() * covariance + diagonal(added)
        if stage.covariance is not None:
            covariance = covariance + np.asarray(stage.covariance)
            added = added + np.einsum("iif->if", np.asarray(stage.covariance)).real
        power = np.maximum(kept + added, TINY)
        # Compression is tied to the peaks, and so changes them more than an addition does.
        share = added.sum(1).clip(0) / power.sum(1)
        moved = np.where((gain == 1).all(1), 4 * share**2, np.sqrt(share))
        return type(self)(
            power=power,
            covariance=covariance,
            kurtosis=self.kurtosis * (kept / power) ** 2,
            kurtosis_error=self.kurtosis_error + moved * (not gaussian),
        )


def diagonal(power: Real) -> Real:
    """The covariance (channels, channels, bins) of independent channels."""
    return np.asarray(np.eye(len(power))[..., None] * power)


def on_all_bins(values: ArrayLike, bins: ArrayLike, size: int) -> Complex:
    """(..., size) from the values (..., n) on those bins, with zeros on the others."""
    given = np.asarray(values)
    spread = np.zeros((*given.shape[:-1], size), given.dtype)
    spread[..., np.asarray(bins)] = given
    return spread


def polynomial(coefficients: Real, x: Real) -> Real:
    """sum_m coefficients[m] x^m by Horner's rule; each coefficient lacks the last axis of x."""
    total = coefficients[-1][..., None] * np.ones_like(x)
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient[..., None]
    return np.asarray(total)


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

    def times(self, gains: Complex) -> Self:
        """Of the same symbols, each user's times its gain (K,)."""
        covariance = np.eye(len(gains)) if self.covariance is None else self.covariance
        return attrs.evolve(
            self, covariance=np.asarray(np.outer(gains, gains.conj()) * covariance, complex)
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
