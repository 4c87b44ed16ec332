"""The plane waves of which a dense field is built."""

from collections.abc import Callable, Iterator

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
        along_x, along_y = _waves(positions, self._x, self._y)
        return np.asarray(along_x.take(self._i, axis=1) * along_y.take(self._j, axis=1))

    def quadratic_form(self, matrix: Complex) -> Callable[[Real], Real]:
        """From positions to a G a^H for their steering a, given a Hermitian G (U, U).

        That depends only on the differences between directions, which are far fewer than the pairs.
        """
        x, y = (np.linspace(2 * u[0], 2 * u[-1], 2 * len(u) - 1) for u in (self._x, self._y))
        place = self._i * len(y) + self._j
        which = np.subtract.outer(place + len(x) * len(y) // 2, place).ravel()
        re, im = (
            np.bincount(which, part.ravel(), len(x) * len(y)) for part in (matrix.real, matrix.imag)
        )
        summed = (re + 1j * im).reshape(len(x), len(y)).astype(np.complex64)

        def at(positions: Real) -> Real:
            along_x, along_y = _waves(positions, x, y)
            return np.asarray(np.vecdot(along_y.conj(), along_x @ summed).real, float)

        return at


def _waves(positions: Real, *axes: Real) -> Iterator[Complex]:
    for r, u in zip(positions.T, axes, strict=True):
        distinct, which = np.unique(r, return_inverse=True)  # on a grid they are few
        yield np.exp(-2j * np.pi * np.outer(distinct, u)).astype(np.complex64).take(which, 0)
