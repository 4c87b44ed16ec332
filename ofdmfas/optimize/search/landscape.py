"""The MSE as a function of the layout alone, evaluated quickly enough to search it."""

import math
from typing import NamedTuple

import numpy as np

from ofdmfas.arrays import Integers, Real
from ofdmfas.compiled import kernel
from ofdmfas.model import Problem
from ofdmfas.optimize.search.geometry import separate
from ofdmfas.optimize.transceivers.sweeps import Sweep, search, sweep, to_planes


class Candidate(NamedTuple):
    """A layout, the transceivers found for it, and their mean MSE."""

    mse: float
    positions: Real
    fit: Sweep


class Landscape:
    """A problem's paths on a sample of its subcarriers, scaled to unit power."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.region, self.rng = problem.region, rng
        self.subcarriers = _sample_subcarriers(problem)
        paths = problem.paths.scaled(np.sqrt(problem.power)[:, None])
        spectrum = paths.spectrum(problem.numerology)[self.subcarriers]
        self.spectrum = to_planes(spectrum.transpose(1, 2, 0))  # (2, K, L, n)
        self.direction = np.array(paths.direction)

    def rate(self, positions: Real, *, near: Candidate | None = None, restarts: int) -> Candidate:
        """Sweep transceivers to a layout, from those of ``near`` and from random starts."""
        return self._rate(positions, None if near is None else near.fit.a, restarts)

    def glide(self, start: Candidate, *, steps: int, reach: float, restarts: int) -> Candidate:
        """Move all antennas downhill, by steps that shrink from ``reach`` wavelengths."""
        positions, a = start.positions.copy(), start.fit.a.copy()
        corner, spacing = self.region.corner, float(self.region.min_spacing)
        _glide(self.spectrum, self.direction, positions, a, corner, spacing, steps, reach)
        return self._rate(positions, a, restarts)

    def _rate(self, positions: Real, a: Real | None, restarts: int) -> Candidate:
        positions = np.array(positions)
        g = channel(self.spectrum, spatial_factors(positions, self.direction))
        fit = search(g, a, restarts, self.rng)
        return Candidate(float(fit.mse.sum()) / len(fit.mse), positions, fit)


def _sample_subcarriers(problem: Problem) -> Integers:
    """Evenly spread active subcarriers: 8 to each cycle of the fastest fading, and at least 64."""
    numerology, paths = problem.numerology, problem.paths
    by_frequency = np.argsort(numerology.indices)
    active = by_frequency[numerology.active[by_frequency]]
    # A faint path, such as a false one in an estimate, makes no fading worth sampling.
    size = abs(paths.gain)
    strong = size > 0.02 * size.max(1, keepdims=True)
    span = max(np.ptp(d[s]) if s.any() else 0 for d, s in zip(paths.delay, strong, strict=True))
    count = min(len(active), max(64, 8 * math.ceil(span)))
    return np.take(active, (2 * np.arange(count) + 1) * len(active) // (2 * count))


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
def downhill(spectrum: Real, direction: Real, field: Real, a: Real, w: Real) -> Real:
    """Minus the gradient of the summed MSE in the positions, (M, 2), at converged a and w."""
    _, users, paths, size = spectrum.shape
    slope, weight = np.zeros((w.shape[1], 2)), np.zeros((2, size))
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
    """Gradient steps with momentum, of a set length: unconverged sweeps cannot derail those."""
    velocity, moved = np.zeros(positions.shape), np.zeros(positions.shape)
    for step in range(steps):
        field = spatial_factors(positions, direction)
        w = sweep(channel(spectrum, field), a, 2 + len(direction) // 8, 0.4)
        slope = downhill(spectrum, direction, field, a, w)
        total = 1e-300
        for m in range(len(positions)):
            for axis in range(2):
                blocked = abs(positions[m, axis]) >= corner[axis]
                if blocked and slope[m, axis] * positions[m, axis] >= 0:
                    slope[m, axis] = 0.0
                total += slope[m, axis] ** 2
        length = reach * (1 - step / steps) / math.sqrt(total / len(positions))
        for m in range(len(positions)):
            for axis in range(2):
                velocity[m, axis] = 0.5 * velocity[m, axis] + length * slope[m, axis]
                moved[m, axis] = positions[m, axis] + velocity[m, axis]
        if separate(moved, corner, spacing):
            for m in range(len(positions)):
                positions[m, 0], positions[m, 1] = moved[m, 0], moved[m, 1]
