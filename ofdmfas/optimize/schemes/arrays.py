"""Ordinary arrays at half a wavelength, whatever the region and its spacing."""

import math

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.aperture import Aperture, Sites
from ofdmfas.model.scan_ports import ScanPorts
from ofdmfas.optimize.scheme import Solution, constrain_positions
from ofdmfas.optimize.schemes.fpa import standing


def _rows(region: Aperture, antennas: int, rows: int) -> Sites:
    y, x = np.divmod(np.arange(antennas), math.ceil(antennas / rows))
    points = np.stack([x - x.max() / 2, y - y.max() / 2], axis=1) / 2
    return Sites(region.nearest(points) if isinstance(region, ScanPorts) else points)


def _line(region: Aperture, antennas: int) -> Sites:
    return _rows(region, antennas, 1)


def _panel(region: Aperture, antennas: int) -> Sites:
    rows = max(rows for rows in range(1, math.isqrt(antennas) + 1) if antennas % rows == 0)
    return _rows(region, antennas, rows if rows > 1 else math.isqrt(antennas + 1))


@constrain_positions(_line)
def ula(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """A uniform linear array along x, with b and w converged."""
    return standing(_line, problem, start, effort, rng)


@constrain_positions(_panel)
def upa(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """The squarest uniform planar array; with a prime number of antennas its last row is short."""
    return standing(_panel, problem, start, effort, rng)
