"""Fixed antennas as far apart as the region lets them be."""

import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.aperture import Aperture, Sites
from ofdmfas.model.layouts import frame_of
from ofdmfas.model.packing import lattice
from ofdmfas.model.scan_ports import ScanPorts
from ofdmfas.optimize.scheme import Solution, constrain_positions
from ofdmfas.optimize.schemes.fpa import standing


def _far_apart(region: Aperture, antennas: int) -> Sites:
    frame = frame_of(region, antennas)
    spots = lattice(frame, 33, 33)
    taken = (frame.corner * np.array([[-1, -1], [1, 1], [1, -1], [-1, 1]]))[:antennas]
    while len(taken) < antennas:
        clearance = np.linalg.norm(spots[:, None] - taken, axis=2).min(1)
        taken = np.vstack([taken, spots[clearance.argmax()]])
    return Sites(region.nearest(taken) if isinstance(region, ScanPorts) else taken)


@constrain_positions(_far_apart)
def corners(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """The region's corners, and then each where it is farthest from the rest."""
    return standing(_far_apart, problem, start, effort, rng)
