"""A field as coupled antennas receive it, for the layout search."""

import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.channel.coupling import Coupling
from ofdmfas.optimize.search.geometry import stride
from ofdmfas.optimize.search.table import Table
from ofdmfas.optimize.search.waves import Waves, channel, tap_weights
from ofdmfas.optimize.transceivers.sweeps import from_planes, sweep, to_planes


class CoupledField:
    """The spatial factors f of a lone antenna become C f."""

    def __init__(self, alone: Waves | Table, coupling: Coupling) -> None:
        self._alone, self._coupling, self.spectrum = alone, coupling, alone.spectrum

    def factors(self, positions: Real) -> Real:
        """Those of lone antennas, by which to guess at good places."""
        return self._alone.factors(positions)

    def channel(self, positions: Real) -> Real:
        """g as planes, (2, K, M, n)."""
        return to_planes(
            self._coupling.matrix(positions) @ from_planes(self._alone.channel(positions))
        )

    def glide(
        self, positions: Real, a: Real, corner: Real, spacing: float, steps: int, reach: float
    ) -> None:
        """Move the antennas downhill and update the multipliers, both in place."""
        velocity = np.zeros(positions.shape)
        for step in range(steps):
            slope = self.downhill(positions, a, 2 + self.spectrum.shape[1] // 8)
            stride(positions, velocity, slope, corner, spacing, reach * (1 - step / steps))

    def downhill(self, positions: Real, a: Real, sweeps: int) -> Real:
        """Minus the summed MSE's gradient (M, 2), from d(C f) = C (df - d(C^-1) C f)."""
        local, c = self._alone.local(positions), self._coupling.matrix(positions)
        shape, local = local.shape[1:], local.reshape(3, len(positions), -1)
        mixed = c @ local[0]
        w = sweep(channel(self.spectrum, to_planes(mixed.reshape(shape))), a, sweeps, 0.4)
        weights = c.T @ from_planes(tap_weights(self.spectrum, a, w)).reshape(len(c), -1)
        pairs = weights @ mixed.T
        loading = ((pairs + pairs.T)[..., None] * self._coupling.slope(positions)).sum(1)
        return np.ascontiguousarray(2 * ((weights * local[1:]).sum(2).T - loading).real)
