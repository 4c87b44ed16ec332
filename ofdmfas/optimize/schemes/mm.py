"""The paper's alternating optimization, with its surrogate raised by MM or by SCA."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Design, Paths, Problem, Region
from ofdmfas.model.channel import sum_paths
from ofdmfas.model.interference import Interference, Whitening
from ofdmfas.model.layouts import frame_of
from ofdmfas.model.paths import is_plane, steering
from ofdmfas.model.problem import active_covariance, own_terms
from ofdmfas.model.region import clear_of, lattice
from ofdmfas.numerics.arrays import Array, Complex, Real
from ofdmfas.optimize.scheme import PLANE_WAVES, Solution, stating
from ofdmfas.optimize.search.attempt import Attempt, require_plane_waves
from ofdmfas.optimize.search.steps import climb, separate, surrogate
from ofdmfas.optimize.transceivers.uplink import Uplink

# (T, directions, positions, region) -> feasible positions where the surrogate is no lower
Placement: TypeAlias = Callable[[Complex, Real, Real, Region], Real]

LONGEST_STRETCH = 0.1  # wavelengths
SETTLED = 1e-5  # the relative gain of a round below which it counts as none


class Iterate(NamedTuple):
    """Positions, with their channel at unit power g (n, M, K), combiners (n, M) and mean MSE."""

    positions: Real
    g: Complex
    w: Complex
    mse: float


def climb_each(weights: Complex, direction: Real, positions: Real, region: Region) -> Real:
    """The local placement: each antenna in turn climbs from where it stands."""
    moved = np.array(positions)
    for m in range(len(moved)):
        climb(weights[m], direction, moved, m, region)
    return moved


def alternate(attempt: Attempt, design: Design, place: Placement, rounds: int) -> None:
    """Alternate from ``design`` until it settles, and again while restarts find lower minima."""
    active = attempt.problem.numerology.active
    while rounds > 0:
        for now in iterates(attempt.problem, design, place):
            attempt.note(now.mse)
            rounds -= 1
            if rounds < 0:
                break
        w = np.zeros_like(design.w)
        w[active] = now.w
        design = attempt.fit(now.positions, Design(positions=now.positions, b=design.b, w=w))
        if attempt.problem.mse(design) >= now.mse * (1 - 10 * SETTLED):
            return


def iterates(problem: Problem, design: Design, place: Placement) -> Iterator[Iterate]:
    """``design`` with b and w converged, then one iterate a round, each better than the last.

    The surrogate's step shrinks with the MSE: at 20 dB it is about 1e-5 wavelengths. So it is
    stretched by the Barzilai-Borwein estimate of how far it falls short, and shortened again,
    down to the plain step, until the true MSE falls.
    """
    active, region = problem.numerology.active, frame_of(problem.region, problem.antennas)
    paths, users = with_interferers(problem), problem.channel.users
    spectrum, direction = paths.spectrum(problem.numerology)[active], np.array(paths.direction)
    exact, target, others = np.zeros(users), problem.weights, [(0, paths.users - users)]
    # The surrogate is made of each user's error, which is tiny at high SNR and must be right.
    tolerance = min(max(1e-3 * problem.mse(design), 1e-12), 1e-6)

    def fitted(positions: Real, w: Complex) -> Iterate:
        g = sum_paths(spectrum, steering(positions, direction))[..., :users]
        white = Whitening(active_covariance(problem, positions))
        uplink = Uplink(problem.limit, white.channel(g), exact, target)
        w, mse = uplink.converge(white.combiner(w), tolerance)
        return Iterate(positions, g, white.restored(w), mse)

    now = fitted(design.positions, design.w[active])
    moved = last_step = np.zeros_like(now.positions)
    idle = 0
    yield now
    while idle < 5:
        b = Uplink(problem.limit, now.g, exact, target).precoders(now.w).T
        b = np.pad(b, [*others, (0, 0)], constant_values=1)
        field = steering(now.positions, direction)
        weights = surrogate(spectrum, field, b, now.w, np.pad(target, others))
        step = place(weights, direction, now.positions, region) - now.positions
        bend = np.vdot(moved, last_step - step)
        stretch = float(np.vdot(moved, moved) / bend) if bend > 0 else np.inf
        tried = (fitted(r, now.w) for r in _stretched(now.positions, step, stretch, region))
        new = next((trial for trial in tried if trial.mse < now.mse), None)
        if new is None:
            return
        idle = idle + 1 if new.mse > now.mse * (1 - SETTLED) else 0
        now, moved, last_step = new, new.positions - now.positions, step
        yield now


def with_interferers(problem: Problem) -> Paths:
    """The waves at unit power. To the surrogate an interferer is a user with b = 1 and weight 0."""
    each, noise = [problem.paths.scaled(np.sqrt(problem.power)[:, None])], problem.noise_covariance
    if not (isinstance(noise, Interference) and is_plane(noise.channel)):
        return each[0]
    each.append(noise.channel.scaled(np.sqrt(noise.power)[:, None]))
    count = max(paths.gain.shape[1] for paths in each)

    def joined(name: str) -> Array:
        parts = [getattr(paths, name) for paths in each]
        pads = ([(0, 0), (0, count - p.shape[1]), (0, 0)][: p.ndim] for p in parts)
        return np.concatenate(list(map(np.pad, parts, pads)))

    return Paths(gain=joined("gain"), delay=joined("delay"), direction=joined("direction"))


def _stretched(positions: Real, step: Real, stretch: float, region: Region) -> Iterator[Real]:
    """Feasible layouts ever less far along ``step``, and last the step itself."""
    stretch = min(stretch, LONGEST_STRETCH / max(abs(step).max(), 1e-14))
    for factor in stretch / 4.0 ** np.arange(6):
        trial = positions + factor * step
        if factor > 1 and separate(trial, region.corner, float(region.min_spacing)):
            yield trial
    yield positions + step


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
    """Run the paper's scheme: alternating optimization with majorization-minimization.

    Each antenna in turn maximizes the surrogate over the region.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import fpa, mm
        >>> problem = Problem(random_paths(0))
        >>> mm(problem, effort=0.1).mse < fpa(problem).mse
        True
    """
    return _alternated("mm", Attempt(problem, start, effort, rng), start)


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


@stating(PLANE_WAVES, True)
def sca(
    problem: Problem,
    *,
    start: Design | None = None,
    effort: float = 1.0,
    rng: np.random.Generator | None = None,
) -> Solution:
    """Run alternating optimization with successive convex approximation for the positions.

    Each antenna in turn climbs a quadratic bound on the surrogate of ``mm``.

    Args:
        problem: The channel, the limits and the objective.
        start: A design to go on from.
        effort: A factor on the amount of searching.
        rng: The random generator; None stands for a fixed seed.

    Returns:
        The solution.

    Example:
        >>> from ofdmfas import Problem, random_paths
        >>> from ofdmfas.optimize import sca
        >>> sca(Problem(random_paths(0)), effort=0.1).design.positions.shape
        (4, 2)
    """
    return _alternated("sca", Attempt(problem, start, effort, rng), start)


def _alternated(scheme: str, attempt: Attempt, start: Design | None) -> Solution:
    """Run either scheme, once the problem is seen to suit the surrogate."""
    if terms := own_terms(problem := attempt.problem):
        raise InputError(f"the scheme {scheme} cannot serve a problem with {terms}; use joint")
    require_plane_waves(scheme, problem.region, problem.channel)
    first = attempt.fit(attempt.fixed if start is None else start.positions, start)
    place = grid_search(problem) if scheme == "mm" else climb_each
    alternate(attempt, first, place, attempt.scaled(300))
    return attempt.finish()
