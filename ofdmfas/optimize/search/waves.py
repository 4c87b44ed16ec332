"""A few plane waves as the layout search sees them: evaluated directly, with their gradient."""

import math

import numpy as np

from ofdmfas.arrays import Complex, Real
from ofdmfas.compiled import kernel
from ofdmfas.optimize.search.geometry import stride
from ofdmfas.optimize.transceivers.sweeps import from_planes, sweep, to_planes


class Waves:
    """g[k, m, n] = sum_l exp(-j 2 pi r_m . direction[k, l]) spectrum[n, k, l]."""

    def __init__(self, spectrum: Complex, direction: Real) -> None:
        self.spectrum = to_planes(spectrum.transpose(1, 2, 0))  # (2, K, L, n)
        self.direction = np.array(direction)

    def factors(self, positions: Real) -> Real:
        """The first factor as planes, (2, M, K, L)."""
        return spatial_factors(positions, self.direction)

    def local(self, positions: Real) -> Complex:
        """That factor, and its slopes along x and along y: (3, M, K, L)."""
        rates = -2j * np.pi * self.direction.transpose(2, 0, 1)[:, None]
        value = from_planes(self.factors(positions))
        return np.concatenate([value[None], rates * value])

    def channel(self, positions: Real) -> Real:
        """g as planes, (2, K, M, n)."""
        return channel(self.spectrum, self.factors(positions))

    def glide(
        self, positions: Real, a: Real, corner: Real, spacing: float, steps: int, reach: float
    ) -> None:
        """Move the antennas downhill and update the multipliers, both in place."""
        _glide(self.spectrum, self.direction, positions, a, corner, spacing, steps, reach)


@kernel
def spatial_factors(positions: Real, direction: Real) -> Real:
    """exp(-j 2 pi r_m . u_kl) as planes, (2, M, K, L)."""
    users, paths, _ = direction.shape
    field = np.zeros((2, len(positions), users, paths))
    for m in range(len(positions)):
        for k in range(users):
            for p in range(paths):
                turns = positions[m, 0] * direction[k, p, 0] + positions[m, 1] * direction[k, p, 1]
                field[0, m, k, p] = math.cos(2 * math.pi * turns)
                field[1, m, k, p] = -math.sin(2 * math.pi * turns)
    return field


@kernel
def channel(spectrum: Real, field: Real) -> Real:
    """g (2, K, M, n) from the paths' spectra (2, K, L, n) and spatial factors (2, M, K, L)."""
    _, users, paths, size = spectrum.shape
    g = np.zeros((2, users, field.shape[1], size))
    for k in range(users):
        for m in range(field.shape[1]):
            for p in range(paths):
                re, im = field[0, m, k, p], field[1, m, k, p]
                for n in range(size):
                    g[0, k, m, n] += re * spectrum[0, k, p, n] - im * spectrum[1, k, p, n]
                    g[1, k, m, n] += re * spectrum[1, k, p, n] + im * spectrum[0, k, p, n]
    return g


@kernel
def tap_weights(spectrum: Real, a: Real, w: Real) -> Real:
    """T (2, M, K, L): a change df of the spatial factors lowers the summed MSE by 2 Re sum T df."""
    _, users, paths, size = spectrum.shape
    weights, weight = np.zeros((2, w.shape[1], users, paths)), np.zeros((2, size))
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
    return weights


@kernel
def downhill(spectrum: Real, direction: Real, field: Real, a: Real, w: Real) -> Real:
    """Minus the gradient of the summed MSE in the positions, (M, 2), at converged a and w."""
    weights, slope = tap_weights(spectrum, a, w), np.zeros((w.shape[1], 2))
    for k in range(weights.shape[2]):
        for m in range(weights.shape[1]):
            for p in range(weights.shape[3]):
                re, im = weights[0, m, k, p], weights[1, m, k, p]
                rate = 4 * math.pi * (re * field[1, m, k, p] + im * field[0, m, k, p])
                slope[m, 0] += rate * direction[k, p, 0]
                slope[m, 1] += rate * direction[k, p, 1]
    return slope


@kernel
def _glide(
    spectrum: Real,
    direction: Real,
    positions: Real,
    a: Real,
    corner: Real,
    spacing: float,
    steps: int,
    reach: float,
) -> None:
    velocity = np.zeros(positions.shape)
    for step in range(steps):
        field = spatial_factors(positions, direction)
        w = sweep(channel(spectrum, field), a, 2 + len(direction) // 8, 0.4)
        slope = downhill(spectrum, direction, field, a, w)
        stride(positions, velocity, slope, corner, spacing, reach * (1 - step / steps))
