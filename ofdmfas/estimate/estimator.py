"""What every estimator is given, and what it says of one user's channel."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, Self

import attrs
import numpy as np

from ofdmfas.model import Numerology, Paths
from ofdmfas.model.channel import Channel, delay_response
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import Array, Complex, Integers, Real
from ofdmfas.output.display import Brief


@attrs.frozen(eq=False, kw_only=True)
class Pilot(Brief):
    """One measurement of one user's channel, with the pilots and the other users taken out.

    Args:
        h: The measured channel (M, N), in FFT order, with zeros on guards.
        variance: The variance of the noise in each entry of h.
        positions: (M, 2) in wavelengths, as commanded.
        tick: The middle of the ticks that it was measured on.
        variables: The commanded values of the channel's variables, by name. Most channels have
            none.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.estimate import Pilot
        >>> h = np.ones((1, 64), complex)
        >>> Pilot(h=h, variance=0.1, positions=np.zeros((1, 2)), tick=0).h.shape
        (1, 64)
    """

    h: Complex
    variance: float
    positions: Real
    tick: float
    variables: Values = NO_VARIABLES


class UserEstimate(ABC):
    """h[n, m] = sum_d gains(r, tick)[m, d] exp(-j 2 pi n delay[d] / N). It never changes.

    uncertainty  the variance of the error in an entry of h, where the antennas stand
    surprised    whether the latest pilot failed a test of the model, which has taken that in
    lost         whether it was so far off that only a new sounding will do
    local        whether pilots tell only of places and times near their own
    """

    numerology: Numerology
    delay: Real
    uncertainty: float
    lost: bool
    local: bool
    surprised = False
    variables: Mapping[str, Any] = NO_VARIABLES

    @property
    @abstractmethod
    def power(self) -> float:
        """The mean of |h|^2."""

    @property
    @abstractmethod
    def frequency(self) -> float:
        """The mean rate at which h turns, in subcarrier spacings."""

    @property
    @abstractmethod
    def spread(self) -> float:
        """The RMS of its parts' rates about that."""

    @abstractmethod
    def gains(self, positions: Real, tick: float) -> Complex:
        """(M, D) at positions (M, 2)."""

    @abstractmethod
    def paths(self) -> Paths:
        """As one user's plane waves at time zero, as nearly as can be."""

    def response(self, positions: Real, tick: float) -> Complex:
        """h, (N, M)."""
        return np.asarray(self._spectra @ self.gains(positions, tick).T)

    def variance(self, positions: Real, tick: float) -> Real:
        """Of the error in an entry of h at each position, (M,)."""
        return np.full(len(positions), self.uncertainty)

    def held(self, variables: Values) -> Self:
        """With the channel's variables at these values, if it models any."""
        return self

    def expected(self, age: float) -> Self:
        """With the mean and the uncertainty to design for, ``age`` ticks after the pilots."""
        return self

    def coherence(self, time: float) -> float:
        """From 1 down to 0: how alike h stays over this time, but for its common phase."""
        return math.exp(-((2 * math.pi * self.spread * time) ** 2) / 2)

    @functools.cached_property
    def _spectra(self) -> Complex:
        return delay_response(self.numerology.indices, self.delay, self.numerology.subcarriers)


class ChannelEstimator(Protocol):
    """The protocol for an estimator of one user's channel.

    One is made for each user, as ``YourEstimator(numerology)``.

    Both methods return a ``Channel`` of one user. If that has ``variance(positions, tick)``, the
    error (M,) to expect in an entry of h, the controller sounds on where that is large. If the
    true channel has ``variables``, it must declare the same.

    Example:
        >>> from ofdmfas import Paths, blocks
        >>> class Flat:  # one tap, the same everywhere
        ...     def __init__(self, numerology):
        ...         pass
        ...     def acquire(self, pilots):
        ...         return self.track(pilots[-1])
        ...     def track(self, pilot):
        ...         return Paths(gain=[[pilot.h.mean()]], delay=0, direction=[[[0, 0]]])
        >>> receiver = blocks.Receiver(estimator=Flat)
    """

    def acquire(self, pilots: Sequence[Pilot]) -> Channel | UserEstimate:
        """Start afresh, from the pilots of a sounding."""

    def update(self, pilot: Pilot) -> Channel | UserEstimate:
        """Take one more pilot into account, at the same layout or at another."""


def by_half_samples(values: Array, indices: Integers, subcarriers: int) -> Complex:
    """Spectra (..., n) on those subcarriers, correlated with each half sample: (..., 2 N)."""
    padded = np.zeros((*values.shape[:-1], 2 * subcarriers), complex)
    padded[..., indices] = values
    return np.fft.ifft(padded, norm="forward", out=padded)
