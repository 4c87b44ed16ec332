"""The signature that every estimator has, and what it is given."""

from collections.abc import Sequence
from typing import Protocol

import attrs

from ofdmfas.estimate.user import UserEstimate
from ofdmfas.model.channel import Channel
from ofdmfas.numerics.arrays import Complex, Real


@attrs.frozen(eq=False, kw_only=True)
class Pilot:
    """One measurement of one user's channel, with the pilots and the other users taken out.

    h          (M, N) in FFT order, with zeros on guards
    variance   of the noise in each entry
    positions  (M, 2) in wavelengths, as commanded
    tick       the middle of the ticks that it was measured on
    """

    h: Complex
    variance: float
    positions: Real
    tick: float


class ChannelEstimator(Protocol):
    """Estimates one user's channel. One is made for each user, as ``YourEstimator(numerology)``.

    Both methods return a ``Channel`` of one user. If that has ``variance(positions, tick)``, the
    error (M,) to expect in an entry of h, the controller sounds on where that is large.
    """

    def acquire(self, pilots: Sequence[Pilot]) -> Channel | UserEstimate:
        """Start afresh, from the pilots of a sounding."""

    def update(self, pilot: Pilot) -> Channel | UserEstimate:
        """Take one more pilot into account, at the same layout or at another."""
