"""Where the antennas stand while the users sound the channel."""

import math

import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.paths import steering

TRIES = 12


def layout_count(asked: int | None, antennas: int) -> int:
    """How many layouts to visit: by default 4, or enough for 16 positions."""
    return asked or max(4, math.ceil(16 / antennas))


def sounding_layouts(
    aperture: Aperture, antennas: int, count: int, rng: np.random.Generator
) -> list[Real]:
    """Irregular layouts whose positions together confuse directions least, of a few tried."""
    tried = [[aperture.sample(antennas, rng) for _ in range(count)] for _ in range(TRIES)]
    return min(tried, key=lambda layouts: _rank(np.concatenate(layouts)))


def _rank(positions: Real) -> tuple[int, float]:
    """Among few sites, leaving one out is worse than any sidelobe."""
    return -len(np.unique(positions, axis=0)), _ambiguity(positions)


def _ambiguity(positions: Real) -> float:
    """The array pattern's eighth moment over differences of direction: a soft peak sidelobe."""
    axis = np.linspace(-2, 2, 41)
    differences = np.stack(np.meshgrid(axis, axis[20:]), axis=-1)
    return float((abs(steering(positions, differences).mean(0)) ** 8).sum())
