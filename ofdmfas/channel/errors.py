"""Paths as an imperfect estimate would give them."""

import attrs
import numpy as np

from ofdmfas.model import Paths


def with_path_errors(paths: Paths, rng: np.random.Generator, *, angle: float, gain: float) -> Paths:
    """Add N(0, angle^2) to each theta and phi, and multiply each gain by 1 + CN(0, gain^2)."""
    # A user's draws are consecutive, and the same at any size of error, so that sweeps are paired.
    draws = rng.standard_normal((*paths.gain.shape, 4))
    along, up = paths.direction[..., 0], np.clip(paths.direction[..., 1], -1, 1)
    theta = np.arccos(up) + angle * draws[..., 0]
    phi = np.arctan2(np.sqrt(np.maximum(1 - along**2 - up**2, 0)), along) + angle * draws[..., 1]
    turned = np.stack([np.sin(theta) * np.cos(phi), np.cos(theta)], axis=-1)
    return attrs.evolve(
        paths,
        gain=paths.gain * (1 + gain / np.sqrt(2) * (draws[..., 2] + 1j * draws[..., 3])),
        direction=turned if angle else paths.direction,
    )
