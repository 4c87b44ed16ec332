"""A field in noise that depends on the positions, for the layout search."""

from collections.abc import Callable

import numpy as np

from ofdmfas.model.design import noise_power
from ofdmfas.model.interference import Whitening, with_sources
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize.search.field import OVERSHOOT, Field
from ofdmfas.optimize.transceivers.sweeps import from_planes, sweep, to_planes

NUDGE = 1e-5  # wavelengths


class WhitenedField(Field):
    """``noise`` is the interferers' own field, or a function from positions to (n, M, M)."""

    def __init__(self, users: Field, noise: Field | Callable[[Real], Complex]) -> None:
        self._users, self._noise, self.spectrum = users, noise, users.spectrum

    def local(self, positions: Real) -> Real:
        """Those of the users alone, by which to guess at good places."""
        return self._users.local(positions)

    def channel(self, positions: Real) -> Real:
        return self._whitened(positions)[0]

    def downhill(self, positions: Real, a: Real, sweeps: int) -> Real:
        """An interferer counts as a user whose multiplier is minus what w lets through."""
        g, whitening, sources = self._whitened(positions)
        w = whitening.restored(from_planes(sweep(g, a, sweeps, OVERSHOOT, self.target)).T)
        planes, noise = to_planes(w.T), self._noise
        slope = self._users.slope(positions, self._users.local(positions), a, planes)
        if isinstance(noise, Field):
            through = to_planes(-(w[:, None] @ sources.conj())[:, 0].T)
            return slope + noise.slope(positions, noise.local(positions), through, planes)
        nudges = NUDGE * np.eye(positions.size).reshape(-1, *positions.shape)
        powers = [noise_power(w, noise(positions + nudge)).sum() for nudge in (0, *nudges)]
        return slope - np.reshape(np.subtract(powers[1:], powers[0]), positions.shape) / NUDGE

    def _whitened(self, positions: Real) -> tuple[Real, Whitening, Complex]:
        if isinstance(self._noise, Field):
            whitening = Whitening(
                with_sources(sources := from_planes(self._noise.channel(positions)).T)
            )
        else:
            whitening, sources = Whitening(self._noise(positions)), np.zeros(0, complex)
        g = whitening.channel(from_planes(self._users.channel(positions)).T)
        return to_planes(g.T), whitening, sources
