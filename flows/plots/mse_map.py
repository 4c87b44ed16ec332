"""The MSE map: the MSE on a grid of places for one antenna, within a fixed amount of work."""

import math

import attrs
import numpy as np

from ofdmfas.model import Problem
from ofdmfas.model.layouts import frame_of
from ofdmfas.model.scan_ports import ScanPorts
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize.search.landscape import FEW_PATHS, field_of
from ofdmfas.optimize.transceivers.sweeps import search

DENSITY = 14  # points a wavelength
MOST_POINTS, FEWEST_POINTS = 128**2, 12**2
MOST_SUBCARRIERS, FEWEST_SUBCARRIERS = 64, 8
RESTARTS = 2
WORK = 1e9  # complex multiply-adds
BATCH = 2**14  # channel entries fitted at once, to stay in cache


@attrs.frozen(eq=False)
class MSEMap:
    """``mse`` (len(y), len(x)) is a mean over ``subcarriers``, given as places in FFT order."""

    x: Real
    y: Real
    mse: Real
    subcarriers: Integers


def map_mse(problem: Problem, positions: Real, antenna: int) -> MSEMap:
    """Move one antenna over the region, and fit b and w afresh at each point."""
    x, y, subcarriers = _plan(problem)
    mse = _mse_at(
        problem, positions, antenna, np.dstack(np.meshgrid(x, y)).reshape(-1, 2), subcarriers
    )
    return MSEMap(x, y, mse.reshape(len(y), len(x)), subcarriers)


def scan_mse(problem: Problem, scan: ScanPorts, positions: Real, antenna: int) -> MSEMap:
    """The same at a scan's own points, or as many as the work allows: x, y and mse are all (S,)."""
    *_, subcarriers = _plan(problem, len(scan.points))
    most = max(int(_fits(problem) / len(subcarriers)), FEWEST_POINTS)
    points = scan.points[np.sort(np.random.default_rng(0).permutation(len(scan.points))[:most])]
    mse = _mse_at(problem, positions, antenna, points, subcarriers)
    return MSEMap(points[:, 0], points[:, 1], mse, subcarriers)


def _mse_at(
    problem: Problem, positions: Real, antenna: int, points: Real, subcarriers: Integers
) -> Real:
    rng = np.random.default_rng(0)
    with one_blas_thread():
        field = field_of(problem, subcarriers)
        held = field.channel(np.array(positions))
        start = search(held, None, RESTARTS, rng, field.target).a
        batch, mse = max(BATCH // held[0].size, math.ceil(32 / len(subcarriers))), []
        # A point's subcarriers are independent problems, so many points go in as one wide band.
        for some in np.split(points, range(batch, len(points), batch)):
            layouts = np.repeat(positions[None], len(some), axis=0)
            layouts[:, antenna] = some
            g = np.concatenate([field.channel(layout) for layout in layouts], axis=-1)
            fit = search(g, np.tile(start, len(some)), RESTARTS, rng, field.target)
            mse.append(fit.mse.reshape(len(some), -1).mean(1))
    return np.concatenate(mse)


def _fits(problem: Problem) -> float:
    """How many pairs of a point and a subcarrier the work allows."""
    users, paths = np.shape(problem.channel.delay)
    sweeps = (1 + RESTARTS) * (2 + 2 * min(users, 24))
    return WORK / int(users * (2 * sweeps * (problem.antennas + 2) + min(paths, FEW_PATHS)))


def _plan(problem: Problem, scanned: int = 0) -> tuple[Real, Real, Integers]:
    """The grid and the subcarriers. A large problem gives up subcarriers first, then points."""
    grid, fits = problem.numerology, _fits(problem)
    corner = frame_of(problem.region, problem.antennas).corner
    sides = np.where(corner > 0, np.maximum(2 * corner * DENSITY, 12), 0)
    wanted = scanned or float((sides + 1).prod())
    points = min(wanted, MOST_POINTS, max(fits / FEWEST_SUBCARRIERS, FEWEST_POINTS))
    sides *= (points / wanted) ** (1 / max(int(np.count_nonzero(sides)), 1))
    x, y = (np.linspace(-c, c, math.ceil(side) + 1) for c, side in zip(corner, sides, strict=True))
    order = np.argsort(grid.indices)
    active = order[grid.active[order]]
    count = min(len(active), MOST_SUBCARRIERS, max(int(fits / points), 2))
    return x, y, active[(2 * np.arange(count) + 1) * len(active) // (2 * count)]
