"""Positions searched on the true objective."""

import math

import numpy as np

from ofdmfas import limits
from ofdmfas.model import Design, Problem
from ofdmfas.model.layouts import clear_of, random_spots
from ofdmfas.optimize.scheme import Solution
from ofdmfas.optimize.search.alternation import alternate, climb_each
from ofdmfas.optimize.search.attempt import Attempt
from ofdmfas.optimize.search.landscape import Candidate, Landscape, few_waves
from ofdmfas.optimize.transceivers.sweeps import from_planes

LAYOUTS = 48  # that enter the race at effort 1
MOVES = 160  # in each of its stages
STAGES = 3
SPOTS = 1024  # where an antenna may land
OFFERED = 96  # of them in one move
PROMISING = 1.02  # a move that ends within this factor of its origin gets a second look


def joint(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """A race between layouts that improve by moving one antenna far, then all of them downhill.

    It never ends worse than ``fpa`` with the same arguments, nor than ``start``.
    """
    attempt = Attempt(problem, start, effort, rng)
    attempt.fit(attempt.fixed, start)
    if start is not None:
        _polish(attempt, attempt.fit(start.positions, start))
    mover = _Mover(problem, attempt.rng)
    first = attempt.fixed if start is None else start.positions
    field = []
    for positions in attempt.layouts(first, attempt.scaled(LAYOUTS)):
        field.append(mover.settle(mover.landscape.rate(positions, restarts=2)))
        attempt.note(field[-1].mse)
    for _ in range(STAGES):
        for move in range(attempt.scaled(MOVES)):
            turn, i = divmod(move, len(field))
            field[i] = mover.relocate(field[i], turn % problem.antennas)
            attempt.note(field[i].mse)
        field = sorted(field, key=lambda candidate: candidate.mse)[: math.ceil(len(field) / 3)]
    winner = mover.landscape.glide(field[0], steps=30, reach=0.01, restarts=0)
    _polish(attempt, attempt.fit(winner.positions))
    return attempt.finish()


def _polish(attempt: Attempt, design: Design) -> None:
    """The last thousandths, where the paper's steps are cheap."""
    if few_waves(attempt.problem.channel):
        alternate(attempt, design, climb_each, 30)


class _Mover:
    """The two moves of the search."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.landscape, self.region, self.rng = Landscape(problem, rng), problem.region, rng
        count = min(SPOTS, limits.ELEMENTS // self.landscape.field.spectrum[0, ..., 0].size)
        self.spots = random_spots(self.region, count, rng)
        self.fields = from_planes(self.landscape.field.factors(self.spots)).reshape(count, -1)
        self.spectrum = from_planes(self.landscape.field.spectrum)

    def settle(self, candidate: Candidate, rival: float = math.inf) -> Candidate:
        """Slide into the nearest minimum, with care only if it might beat ``rival``."""
        rough = self.landscape.glide(candidate, steps=7, reach=0.06, restarts=1)
        if rough.mse >= PROMISING * rival:
            return rough
        fine = self.landscape.glide(rough, steps=10, reach=0.02, restarts=2)
        return fine if fine.mse < rough.mse else rough

    def relocate(self, candidate: Candidate, m: int) -> Candidate:
        """Try antenna m at the offered spot that best serves the users left short without it."""
        offered = self.rng.integers(len(self.spots), size=OFFERED)
        others = np.delete(candidate.positions, m, axis=0)
        offered = offered[clear_of(self.spots[offered], others, self.region)]
        # Its own hill would nearly always win, and lead back to where it stands.
        away = np.hypot(*(self.spots[offered] - candidate.positions[m]).T) > 0.3
        offered = offered[away] if away.any() else offered
        if not len(offered):
            return candidate
        rest = self.landscape.rate(others, near=candidate, restarts=0) if len(others) else candidate
        # To first order, a new antenna lowers the MSE by |sum_k a_k g_k|^2.
        wanted = self.spectrum * from_planes(rest.fit.a)[:, None]
        gains = (abs(self.fields[offered] @ wanted.reshape(-1, wanted.shape[2])) ** 2).sum(1)
        positions = candidate.positions.copy()
        positions[m] = self.spots[offered[gains.argmax()]]
        moved = self.settle(self.landscape.rate(positions, near=rest, restarts=0), candidate.mse)
        return moved if moved.mse < candidate.mse else candidate
