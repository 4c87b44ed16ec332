"""How ``joint`` improves a layout: anywhere in a rectangle, on ports, or on any aperture."""

import math
from collections.abc import Iterator

import numpy as np

from ofdmfas.model.layouts import nearest_allowed
from ofdmfas.model.ports import Ports
from ofdmfas.model.region import clear_of, random_spots
from ofdmfas.numerics.arrays import Mask, Real
from ofdmfas.optimize.search.geometry import separate
from ofdmfas.optimize.search.landscape import Candidate, Landscape
from ofdmfas.optimize.transceivers.sweeps import from_planes
from ofdmfas.validation import limits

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
            if tried.mse < candidate.mse - 1e-4 * abs(candidate.mse):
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


SPOTS = 1024  # where an antenna may land
OFFERED = 96  # of them in one move
PROMISING = 0.02  # a move that ends within this share of its origin gets a second look
DEAREST = 0.3  # of the MSE: the most that a move may add to the penalty, since few gain more
NEIGHBOURS = 16  # ports that an antenna tries in the end


class Mover:
    """The two moves of the search."""

    def __init__(self, landscape: Landscape) -> None:
        self.landscape, self.region, self.rng = landscape, landscape.problem.region, landscape.rng
        self.antennas, self.frame = landscape.problem.antennas, landscape.frame
        self._bounds = self.frame.corner, float(self.frame.min_spacing)
        count = min(SPOTS, limits.ELEMENTS // 3 // self.landscape.field.spectrum[0, ..., 0].size)
        self.spots = spots = self._draw_spots(count)
        self.fields = from_planes(self.landscape.field.local(spots)[0]).reshape(len(spots), -1)
        self.spectrum = from_planes(self.landscape.field.spectrum)

    def settle(self, candidate: Candidate, rival: float = math.inf) -> Candidate:
        """Slide into the nearest minimum, with care only if it might beat ``rival``."""
        rough = self.landscape.descend(candidate, self._constrain, steps=7, reach=0.06, restarts=1)
        if rough.mse >= rival + PROMISING * abs(rival):
            return rough
        fine = self.landscape.descend(rough, self._constrain, steps=10, reach=0.02, restarts=2)
        return fine if fine.mse < rough.mse else rough

    def relocate(self, candidate: Candidate, m: int) -> Candidate:
        """Try antenna m at the offered spot that best serves the users left short without it."""
        offered = self.rng.integers(len(self.spots), size=OFFERED)
        others = np.delete(candidate.positions, m, axis=0)
        offered = offered[self._free(self.spots[offered], others)]
        # Its own hill would nearly always win, and lead back to where it stands.
        away = np.hypot(*(self.spots[offered] - candidate.positions[m]).T) > 0.3
        offered = offered[away] if away.any() else offered
        if self.landscape.problem.penalty:
            costs = [
                self.landscape.penalty(_with(candidate.positions, m, spot))
                for spot in self.spots[offered]
            ]
            now = self.landscape.penalty(candidate.positions)
            offered = offered[
                np.less(costs, now + DEAREST * self.rng.random() * (candidate.mse - now))
            ]
        if not len(offered):
            return candidate
        rest = self.landscape.rate(others, near=candidate, restarts=0) if len(others) else candidate
        # To first order, a new antenna lowers the MSE by |sum_k a_k g_k|^2.
        wanted = self.spectrum * from_planes(rest.fit.a)[:, None]
        sums = self.fields[offered] @ wanted.reshape(-1, wanted.shape[2])
        gains = np.vecdot(sums, sums).real
        positions = self._place(candidate.positions, m, self.spots[offered], gains)
        if positions is None:
            return candidate
        moved = self.settle(self.landscape.rate(positions, near=rest, restarts=0), candidate.mse)
        return moved if moved.mse < candidate.mse else candidate

    def finish(self, field: list[Candidate]) -> Iterator[Real]:
        """The layouts worth a full fit, of those that are left in the race, best first."""
        yield self.landscape.descend(
            field[0], self._constrain, steps=30, reach=0.01, restarts=0
        ).positions

    def _constrain(self, positions: Real) -> Real | None:
        return positions if separate(positions, *self._bounds) else None

    def _place(self, positions: Real, m: int, spots: Real, gains: Real) -> Real | None:
        """The layout with antenna m on the best of the spots."""
        return _with(positions, m, spots[gains.argmax()])

    def _draw_spots(self, count: int) -> Real:
        return random_spots(self.frame, count, self.rng)

    def _free(self, spots: Real, others: Real) -> Mask:
        return clear_of(spots, others, self.frame)


class ApertureMover(Mover):
    """The same moves on a user's own aperture, which is asked about every layout."""

    def _constrain(self, positions: Real) -> Real | None:
        return nearest_allowed(self.region, positions)

    def _place(self, positions: Real, m: int, spots: Real, gains: Real) -> Real | None:
        layouts = (_with(positions, m, spot) for spot in spots[np.argsort(-gains)])
        return next(filter(self.region.allows, layouts), None)

    def _draw_spots(self, count: int) -> Real:
        draws = range(math.ceil(count / self.antennas))
        spots = np.concatenate([self.region.sample(self.antennas, self.rng) for _ in draws])
        return np.unique(spots.astype(float), axis=0)[:count]


class PortMover(Mover):
    """The same moves, each ending on the nearest ports."""

    region: Ports

    def settle(self, candidate: Candidate, rival: float = math.inf) -> Candidate:
        ports = self.region.project(super().settle(candidate, rival).positions)
        landed = self.landscape.rate(ports, near=candidate, restarts=1)
        return landed if landed.mse < candidate.mse else candidate

    def finish(self, field: list[Candidate]) -> Iterator[Real]:
        return (hop(self.landscape, self.region, one, NEIGHBOURS).positions for one in field)

    def _draw_spots(self, count: int) -> Real:
        return self.rng.permutation(self.region.points)[:count]

    def _free(self, spots: Real, others: Real) -> Mask:
        vacant = (spots[:, None] != others).any(2).all(1)
        return np.asarray(super()._free(spots, others) & vacant)


def _with(positions: Real, m: int, spot: Real) -> Real:
    moved = positions.copy()
    moved[m] = spot
    return moved
