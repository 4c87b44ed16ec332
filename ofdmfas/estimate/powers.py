"""What pilots tell a receiver that cannot rely on any user's phase."""

import attrs
import numpy as np

from ofdmfas.numerics.arrays import Complex, Real


@attrs.frozen(eq=False)
class PowerEstimate:
    """One layout's pilots, at each user's full power and in the units of the samples.

    h       (n, M, K), of the latest pilots: each user's under a phase of its own, and in noise
    energy  (K,): each user's over the antennas, less the noise, as a mean over the band
    noise   its variance at an antenna
    """

    positions: Real
    h: Complex
    energy: Real
    noise: float

    @classmethod
    def of(cls, positions: Real, rounds: Complex, noise: float) -> "PowerEstimate":
        """From rounds (R, n, M, K) of pilots."""
        energy = (abs(rounds) ** 2).sum(2).mean((0, 1)) - len(positions) * noise
        return cls(positions, rounds[-1], np.maximum(energy, 1e-3 * noise), noise)
