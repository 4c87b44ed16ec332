"""A signal by its second-order statistics, and what a stage does to them."""

from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.numerics.arrays import Array, Complex, Real
from ofdmfas.validation.checks import number

TINY = 1e-300  # stands for the power of a silent user, wherever that divides


@attrs.frozen(eq=False, kw_only=True)
class Distortion:
    """Bussgang's form of a stage: y = gain x + d on each bin, where d is uncorrelated with x.

    gain        one number, or an array that broadcasts to (channels, bins)
    power       likewise: of a d that is independent between the channels
    covariance  (channels, channels, bins): of a d that is not; the two add up
    accuracy    the relative error that its share of the MSE may have, which the check allows for
    """

    gain: ArrayLike = 1.0
    power: ArrayLike = 0.0
    covariance: ArrayLike | None = None
    accuracy: float = attrs.field(default=0.0, validator=number(0))


@attrs.frozen(eq=False, kw_only=True)
class Signal:
    """What enters a stage, on all bins of the oversampled DFT, in FFT order and against unit noise.

    The channels are users or antennas. The mean of ``power`` over the bins is that of a sample.

    power           (channels, bins)
    covariance      (channels, channels, bins), E x[i] conj(x[j]); None for independent users
    kurtosis        (channels, bins), in excess of a Gaussian's: -1 for QPSK
    kurtosis_error  (channels,): about how far earlier stages have moved that of its samples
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
