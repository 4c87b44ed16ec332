"""Slow, literal formulas that share no code with the package."""

import cmath
import math
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
CHANNELS = ROOT / "examples" / "channels"


def signed(index, size):
    return index if 2 * index < size else index - size


def response(paths, positions, subcarriers):
    """h[n, m, k], term by term."""
    h = np.zeros((subcarriers, len(positions), len(paths.gain)), complex)
    for n, m, k in np.ndindex(h.shape):
        x, y = positions[m]
        for g, p, (u, v) in zip(paths.gain[k], paths.delay[k], paths.direction[k], strict=True):
            turns = x * u + y * v + signed(n, subcarriers) * p / subcarriers
            h[n, m, k] += g * cmath.exp(-2j * math.pi * turns)
    return h


def mse(paths, positions, b, w, active=None):
    """The mean MSE over the active subcarriers, for b (K, N) and w (N, M)."""
    h = response(paths, positions, len(w))
    errors = [
        sum(abs(np.vdot(w[n], h[n, :, k]) * b[k, n] - 1) ** 2 for k in range(len(b)))
        + np.vdot(w[n], w[n]).real
        for n in range(len(w))
        if active is None or active[n]
    ]
    return sum(errors) / len(errors)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)


def rough_field(rng, users, share, side=13):
    """Points on a quarter-wavelength grid, and h (points, users): 30 waves, and white."""
    points = np.mgrid[:side, :side].reshape(2, -1).T / 4 - (side - 1) / 8
    directions = rng.standard_normal((users, 30, 3))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    waves = gaussian(rng, users, 30) * np.exp(-2j * np.pi * np.inner(points, directions[..., :2]))
    smooth, white = waves.sum(2) / np.sqrt(30), gaussian(rng, side**2, users)
    return points, np.sqrt(1 - share) * smooth + np.sqrt(share) * white
