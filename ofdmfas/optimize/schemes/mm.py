"""The paper's proposal: majorization-minimization with a 2-D search for each antenna."""

import math

import numpy as np

from ofdmfas.model import Design, Problem, Region
from ofdmfas.model.layouts import frame_of
from ofdmfas.model.packing import clear_of, lattice
from ofdmfas.model.paths import steering
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize.scheme import PLANE_WAVES, Solution, stating
from ofdmfas.optimize.search.alternation import Placement, alternate, with_interferers
from ofdmfas.optimize.search.attempt import Attempt, require_plane_waves
from ofdmfas.optimize.search.surrogate import climb

GRID_STEP = 0.1  # wavelengths
GRID_POINTS = 257  # a side, at most


@stating(PLANE_WAVES, True)
def mm(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Alternating optimization in which each antenna maximizes the surrogate over the region."""
    attempt = Attempt(problem, start, effort, rng)
    require_plane_waves("mm", problem.region, problem.channel)
    first = attempt.fit(attempt.fixed if start is None else start.positions, start)
    alternate(attempt, first, grid_search(problem), attempt.scaled(300))
    return attempt.finish()


def grid_search(problem: Problem) -> Placement:
    """The global placement: the best free grid point, refined, unless staying near is better."""
    frame = frame_of(problem.region, problem.antennas)
    columns, rows = (min(math.ceil(2 * half / GRID_STEP) + 1, GRID_POINTS) for half in frame.corner)
    grid = lattice(frame, columns, rows)
    # A plane wave is a product of one along x and one along y.
    waves = with_interferers(problem).direction.reshape(-1, 2)
    along_x = steering(grid[:columns] * [1, 0], waves)
    along_y = steering(grid[::columns] * [0, 1], waves)

    def place(weights: Complex, direction: Real, positions: Real, region: Region) -> Real:
        placed = np.array(positions)
        for m, term in enumerate(weights):
            values = ((along_y * term.conj().ravel()) @ along_x.T).real.ravel()
            free = clear_of(grid, np.delete(placed, m, axis=0), region)
            nearby = climb(term, direction, placed, m, region)
            if free.any():
                jumped = placed.copy()
                jumped[m] = grid[np.where(free, values, -np.inf).argmax()]
                # The margin keeps rounding from choosing between two ways up the same hill.
                if climb(term, direction, jumped, m, region) > nearby + 1e-9 * abs(nearby):
                    placed = jumped
        return placed

    return place
