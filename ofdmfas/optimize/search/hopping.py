"""Local search on ports, where one antenna at a time takes the best port near it."""

from collections.abc import Iterator

import numpy as np

from ofdmfas.model.ports import Ports
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize.search.landscape import Candidate, Landscape

SECOND_LOOK = 6  # ports whose transceivers are also tried from random starts


def hop(landscape: Landscape, ports: Ports, candidate: Candidate, reach: int) -> Candidate:
    """Each antenna tries so many of its nearest free ports, until none gains."""
    antennas, settled = len(candidate.positions), 0
    m = int(landscape.rng.integers(antennas))
    while settled < antennas:
        m, settled = (m + 1) % antennas, settled + 1
        layouts = _moves(ports, candidate.positions, m, reach)
        rated = [landscape.rate(r, near=candidate, restarts=0) for r in layouts]
        for rough in sorted(rated, key=lambda one: one.mse)[:SECOND_LOOK]:
            tried = landscape.rate(rough.positions, near=rough, restarts=3)
            if tried.mse < candidate.mse * (1 - 1e-4):
                candidate, settled = tried, 1
    return candidate


def scattered(ports: Ports, positions: Real, rng: np.random.Generator) -> Real:
    """With two antennas on random free ports, which no single hop undoes."""
    for m in rng.permutation(len(positions))[:2]:
        layouts = [*_moves(ports, positions, m, len(ports.points))] or [positions]
        positions = layouts[rng.integers(len(layouts))]
    return positions


def _moves(ports: Ports, positions: Real, m: int, reach: int) -> Iterator[Real]:
    free = ports.points[ports.free(np.delete(positions, m, axis=0))]
    for port in free[np.hypot(*(free - positions[m]).T).argsort()[1 : reach + 1]]:
        moved = positions.copy()
        moved[m] = port
        yield moved
