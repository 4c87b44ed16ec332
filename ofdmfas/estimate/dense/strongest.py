"""A estimated field as a modest number of plane waves, for schemes that can use nothing else."""

import numpy as np

from ofdmfas.estimate.dense.field import Field
from ofdmfas.estimate.dense.modes import Modes
from ofdmfas.model import Numerology, Paths
from ofdmfas.model.channel import delay_response
from ofdmfas.model.paths import steering
from ofdmfas.numerics.arrays import Real

MOST_PATHS = 96
LEFT_OUT = 3e-3  # of the field's power, at which fewer will do


def strongest_paths(field: Field, modes: Modes, points: Real, numerology: Numerology) -> Paths:
    """By orthogonal matching pursuit on the field's mean, over the rectangle around ``points``."""
    grid = np.random.default_rng(0).uniform(points.min(0), points.max(0), (400, 2))
    spatial = steering(grid, field.directions.grid)
    spectral = delay_response(
        numerology.indices[numerology.active], modes.delay, numerology.subcarriers
    )
    z = field.mean(grid)
    match = spatial.conj().T @ z @ (modes.spectra[modes.active].T @ spectral.conj())
    across, along = spatial.conj().T @ spatial, spectral.conj().T @ spectral
    left, energy = match, (abs(z) ** 2).sum()
    u, d = np.zeros((2, 0), int)
    for _ in range(MOST_PATHS):
        best = np.unravel_index(abs(left).argmax(), left.shape)
        u, d = np.append(u, best[0]), np.append(d, best[1])
        gram = across[np.ix_(u, u)] * along[np.ix_(d, d)]
        gain = np.linalg.solve(gram + 1e-6 * gram[0, 0] * np.eye(len(u)), match[u, d])
        if np.vdot(gain, match[u, d]).real >= (1 - LEFT_OUT) * energy:
            break
        left = match - (across[:, u] * gain) @ along[:, d].T
    return Paths(
        gain=gain[None], delay=modes.delay[d][None], direction=field.directions.grid[u][None]
    )
