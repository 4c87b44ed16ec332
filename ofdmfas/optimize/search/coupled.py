"""A field as coupled antennas receive it, for the layout search."""

import numpy as np

from ofdmfas.channel.coupling import Coupling
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize.search.field import Field, channel, tap_weights
from ofdmfas.optimize.transceivers.sweeps import from_planes, to_planes


class CoupledField(Field):
    """The spatial factors f of a lone antenna become C f."""

    def __init__(self, alone: Field, coupling: Coupling) -> None:
        self._alone, self._coupling, self.spectrum = alone, coupling, alone.spectrum

    def local(self, positions: Real) -> Real:
        """Those of lone antennas, by which to guess at good places."""
        return self._alone.local(positions)

    def channel(self, positions: Real) -> Real:
        return to_planes(
            self._coupling.matrix(positions) @ from_planes(self._alone.channel(positions))
        )

    def slope(self, positions: Real, local: Real, a: Real, w: Real) -> Real:
        """From d(C f) = C (df - d(C^-1) C f)."""
        factors = from_planes(local.swapaxes(0, 1)).reshape(3, len(positions), -1)
        c = self._coupling.matrix(positions)
        mixed = c @ factors[0]
        weights = c.T @ from_planes(tap_weights(self.spectrum, a, w)).reshape(len(c), -1)
        pairs = weights @ mixed.T
        loading = ((pairs + pairs.T)[..., None] * self._coupling.slope(positions)).sum(1)
        return np.ascontiguousarray(2 * ((weights * factors[1:]).sum(2).T - loading).real)

    def _channel_of(self, positions: Real, local: Real) -> Real:
        mixed = np.tensordot(self._coupling.matrix(positions), from_planes(local[0]), 1)
        return channel(self.spectrum, to_planes(mixed))
