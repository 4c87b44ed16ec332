"""The plane waves of which a dense field is built."""

import numpy as np

from ofdmfas.numerics.arrays import Complex, Real

FINEST = 1 / 16
RIM = 1.07  # a little beyond the unit disc, so that grazing waves have neighbours on all sides


class Directions:
    """A grid on the unit disc, fine enough for a field of this ``extent`` along x and y.

    grid  (U, 2)
    """

    def __init__(self, extent: Real) -> None:
        steps = np.maximum(1 / (2 * extent + 2), FINEST)
        counts = np.where(extent > 0, np.ceil(1 / steps), 0)
        self._x, self._y = (
            step * np.arange(-n, n + 1) for step, n in zip(steps, counts, strict=True)
        )
        self._i, self._j = np.nonzero(np.hypot(self._x[:, None], self._y) <= RIM)
        self.grid = np.column_stack([self._x[self._i], self._y[self._j]])

    def steering(self, positions: Real) -> Complex:
        """exp(-j 2 pi r . u) in single precision, (M, U), as a product along the two axes."""
        along_x, along_y = (
            np.exp(-2j * np.pi * np.outer(r, u)).astype(np.complex64)
            for r, u in zip(positions.T, (self._x, self._y), strict=True)
        )
        return np.asarray(along_x.take(self._i, axis=1) * along_y.take(self._j, axis=1))
