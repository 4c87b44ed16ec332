"""A channel as the layout search sees it: spatial factors times fixed spectra."""

from abc import ABC, abstractmethod

import numpy as np

from ofdmfas.numerics.arrays import Real
from ofdmfas.numerics.compiled import kernel
from ofdmfas.optimize.transceivers.sweeps import sweep

OVERSHOOT = 0.4  # of the sweeps that follow moving antennas


class Field(ABC):
    """g[k, m, n] = sum_l f[k, l](r_m) spectrum[k, l, n]. Complex arrays are held as planes.

    target  the users' weights in the sum
    """

    spectrum: Real
    target: Real | float = 1.0

    @abstractmethod
    def local(self, positions: Real) -> Real:
        """f, and its slopes along x and along y: (3, 2, M, K, L)."""

    def channel(self, positions: Real) -> Real:
        """g, (2, K, M, n)."""
        return channel(self.spectrum, self.local(positions)[0])

    def downhill(self, positions: Real, a: Real, sweeps: int) -> Real:
        """Minus the summed MSE's gradient (M, 2), once the multipliers are swept in place."""
        local = self.local(positions)
        w = sweep(self._channel_of(positions, local), a, sweeps, OVERSHOOT, self.target)
        return self.slope(positions, local, a, w)

    def slope(self, positions: Real, local: Real, a: Real, w: Real) -> Real:
        """That, for any multipliers and combiners."""
        steepest(tap_weights(self.spectrum, a, w), local, slope := np.empty(positions.shape))
        return slope

    def _channel_of(self, positions: Real, local: Real) -> Real:
        return channel(self.spectrum, local[0])


def channel(spectrum: Real, field: Real) -> Real:
    """g (2, K, M, n) from the paths' spectra (2, K, L, n) and spatial factors (2, M, K, L)."""
    _sum_paths(
        spectrum, field, g := np.zeros((2, field.shape[2], field.shape[1], spectrum.shape[3]))
    )
    return g


@kernel
def _sum_paths(spectrum: Real, field: Real, g: Real) -> None:
    _, users, paths, size = spectrum.shape
    for k in range(users):
        for m in range(field.shape[1]):
            for p in range(paths):
                re, im = field[0, m, k, p], field[1, m, k, p]
                for n in range(size):
                    g[0, k, m, n] += re * spectrum[0, k, p, n] - im * spectrum[1, k, p, n]
                    g[1, k, m, n] += re * spectrum[1, k, p, n] + im * spectrum[0, k, p, n]


def tap_weights(spectrum: Real, a: Real, w: Real) -> Real:
    """T (2, M, K, L): a change df of the spatial factors lowers the summed MSE by 2 Re sum T df."""
    weights = np.empty((2, w.shape[1], *spectrum.shape[1:3]))
    _weigh_taps(spectrum, a, w, weights)
    return weights


@kernel
def _weigh_taps(spectrum: Real, a: Real, w: Real, weights: Real) -> None:
    _, users, paths, size = spectrum.shape
    weight = np.empty((2, size))
    for k in range(users):
        for m in range(w.shape[1]):
            for n in range(size):
                weight[0, n] = w[0, m, n] * a[0, k, n] + w[1, m, n] * a[1, k, n]
                weight[1, n] = w[0, m, n] * a[1, k, n] - w[1, m, n] * a[0, k, n]
            for p in range(paths):
                re = im = 0.0
                for n in range(size):
                    re += weight[0, n] * spectrum[0, k, p, n] - weight[1, n] * spectrum[1, k, p, n]
                    im += weight[0, n] * spectrum[1, k, p, n] + weight[1, n] * spectrum[0, k, p, n]
                weights[0, m, k, p], weights[1, m, k, p] = re, im


@kernel
def steepest(weights: Real, local: Real, slope: Real) -> None:
    """Fill ``slope`` (M, 2) with 2 Re sum T df along x and along y."""
    _, antennas, users, paths = weights.shape
    for m in range(antennas):
        x = y = 0.0
        for k in range(users):
            for p in range(paths):
                re, im = weights[0, m, k, p], weights[1, m, k, p]
                x += re * local[1, 0, m, k, p] - im * local[1, 1, m, k, p]
                y += re * local[2, 0, m, k, p] - im * local[2, 1, m, k, p]
        slope[m, 0], slope[m, 1] = 2 * x, 2 * y
