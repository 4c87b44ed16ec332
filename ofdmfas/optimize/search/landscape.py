"""The MSE as a function of the layout, quick enough to search, and the moves of that search."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import box_of, held
from ofdmfas.model.interference import Whitening
from ofdmfas.model.layouts import fixed_layout, frame_of, nearest_allowed
from ofdmfas.model.ports import Ports
from ofdmfas.model.power import OnSubcarriers, PerSubcarrier, is_built_in, power_limit
from ofdmfas.model.problem import moved, penalty_of, variances
from ofdmfas.model.region import SLACK, clear_of, is_rectangle, random_spots
from ofdmfas.model.taps import tap_powers
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import Integers, Mask, Real
from ofdmfas.optimize.gradient import differences, gradient_of
from ofdmfas.optimize.search.field import Field, field_of, summed
from ofdmfas.optimize.search.steps import accelerate, separate
from ofdmfas.optimize.transceivers.fitting import design_at, fit_of
from ofdmfas.optimize.transceivers.sweeps import from_planes, is_easy, search, to_planes
from ofdmfas.validation import limits

Constraint: TypeAlias = Callable[[Real], Real | None]  # to an allowed layout nearby, if it can

RATED = 1e-2  # the tolerance of a rating by the problem's own terms


class Candidate(NamedTuple):
    """A layout, the multipliers ``a`` that sweeps found for it, and its MSE with any penalty."""

    mse: float
    positions: Real
    a: Real


class Landscape:
    """A problem's channel on a sample of its subcarriers, at unit power and with ``variables``.

    The sweeps know independent users, exact CSI and the limit on each subcarrier. They steer the
    search on the plain problem that is most like this one, and its own terms give the ratings.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, variables: Values = NO_VARIABLES
    ) -> None:
        self.problem, self.rng, self._variables = problem, rng, variables
        self.frame = frame_of(problem.region, problem.antennas)
        self.subcarriers = _sample_subcarriers(problem)
        limit = power_limit(problem.limit, problem.numerology.indices[self.subcarriers])
        self._fit = fit_of(problem, np.zeros((1, 1, len(problem.power)), complex), None)
        self._fit.uplink = uplink = attrs.evolve(self._fit.uplink, limit=limit)
        self._is_plain = (
            isinstance(limit, PerSubcarrier) and uplink.correlation is None and not uplink.u.any()
        )
        self._power = problem.power * variances(problem.symbol_covariance) * self._fit.plain_power
        self._scale = 1.0  # of the true MSE against the sweeps', as last seen

    @functools.cached_property
    def field(self) -> Field:
        """That of the plain problem."""
        channel, target = held(self.problem.channel, self._variables), self._fit.uplink.target
        plain = attrs.evolve(self.problem, paths=channel, power=self._power)
        field = field_of(plain, self.subcarriers)
        field.target = target
        return field

    def is_flat(self, positions: Real) -> bool:
        """Whether it is plain, on one subcarrier, and the antennas do not affect each other."""
        field, problem = self.field, self.problem
        if len(self.subcarriers) > 1 or problem.penalty or not self._is_plain:
            return False
        alone = summed(field.spectrum, field.local(positions)[0])
        easy = is_easy(len(positions), len(problem.power))
        return easy and np.array_equal(alone, field.channel(positions))

    def rate(
        self,
        positions: Real,
        *,
        near: Candidate | None = None,
        restarts: int,
        variables: Values | None = None,
    ) -> Candidate:
        """Sweep transceivers to a layout, from those of ``near`` and from random starts."""
        positions = np.array(self.renumbered(positions) if restarts else positions)
        g = self._exact(positions, variables) if variables else self.field.channel(positions)
        fit = search(g, near.a if near else None, restarts, self.rng, self._fit.uplink.target)
        mse = float(fit.mse.sum()) / len(fit.mse)
        if restarts and mse and not self._is_plain:
            self._scale = self._fit.rating(from_planes(g).T, from_planes(fit.w).T, RATED) / mse
        return Candidate(mse * self._scale + self.penalty(positions, variables), positions, fit.a)

    def descend(
        self, start: Candidate, constrain: Constraint, *, steps: int, reach: float, restarts: int
    ) -> Candidate:
        """Projected gradient descent with momentum, by steps that shrink from ``reach``."""
        positions, velocity, a = start.positions, np.zeros_like(start.positions), start.a.copy()
        corner = self.frame.corner
        for step in range(steps):
            slope = self.field.downhill(positions, a, 2 + a.shape[1] // 8)
            if self.problem.penalty:
                slope -= differences(self.penalty, positions) * a.shape[2] / self._scale
            accelerate(positions, velocity, slope, corner, reach * (1 - step / steps))
            if (allowed := constrain(positions + velocity)) is not None:
                positions = allowed
        return self.rate(positions, near=start._replace(a=a), restarts=restarts)

    def penalty(self, positions: Real, variables: Values | None = None) -> float:
        """The problem's, with b and w as they are at some other layout. 0 for part of an array."""
        if self.problem.penalty is None or len(positions) != self.problem.antennas:
            return 0.0
        return penalty_of(self.problem, moved(self._some, positions, variables or self._variables))

    def renumbered(self, positions: Real) -> Real:
        """With the antennas swapped in pairs, where that lowers the penalty."""
        region, antennas = self.problem.region, len(positions) if self.problem.penalty else 0
        for pair in itertools.combinations(range(antennas), 2):
            swapped = positions.copy()
            swapped[[*pair]] = positions[[*pair[::-1]]]
            if self.penalty(swapped) < self.penalty(positions) and region.allows(swapped):
                positions = swapped
        return positions

    @functools.cached_property
    def _some(self) -> Design:
        free = attrs.evolve(self.problem, penalty=None)
        return design_at(free, fixed_layout(free.region, free.antennas), restarts=0)

    def _exact(self, positions: Real, variables: Values) -> Real:
        problem, some = self.problem, self.subcarriers
        h = problem.channel.response(positions, problem.numerology, **variables)[some]
        noise = problem.covariance(positions)
        white = Whitening(None if noise is None else noise[some])
        return to_planes((white.channel(h) * np.sqrt(self._power)).T)


def _sample_subcarriers(problem: Problem) -> Integers:
    """Evenly spread active subcarriers: 8 to each cycle of the fastest fading, and at least 64."""
    numerology, channel = problem.numerology, problem.channel
    if not (is_built_in(problem.limit) or isinstance(problem.limit, OnSubcarriers)):
        return np.flatnonzero(numerology.active)  # the limit knows its rows only by their order
    by_frequency = np.argsort(numerology.indices)
    active = by_frequency[numerology.active[by_frequency]]
    # A faint path, such as a false one in an estimate, makes no fading worth sampling.
    size, delay = np.sqrt(tap_powers(channel)), np.asarray(channel.delay)
    strong = size > 0.02 * size.max(1, keepdims=True)
    span = max(np.ptp(d[s]) if s.any() else 0 for d, s in zip(delay, strong, strict=True))
    count = min(len(active), max(64, 8 * math.ceil(span)))
    return np.take(active, (2 * np.arange(count) + 1) * len(active) // (2 * count))


CALLS = 60  # of the objective
SETTLED = 1e-4  # the gain of a step, as a share of the MSE, that ends a descent
STRIDE, STRIDES = 0.15, 8  # a typical step: in wavelengths, and to a variable's range
CROWDING = 300  # times the MSE, for each square wavelength by which two antennas are too close


def descend(problem: Problem, start: Design, calls: int = CALLS) -> Design:
    """A design near a local minimum, with b and w following each step.

    Converged b and w are stationary, so the slope with them held is that of the best objective.
    Antennas move only in a rectangle. A variable whose two ends are alike, as a phase's, wraps.
    """
    from scipy.optimize import minimize  # slow to import

    box, frame = box_of(problem.channel), frame_of(problem.region, problem.antennas)
    r, size, slides = start.positions, start.positions.size, is_rectangle(problem.region)
    corner = np.broadcast_to(frame.corner, r.shape)
    low = np.append(-corner if slides else r, box.low)
    high = np.append(corner if slides else r, box.high)
    if (low == high).all():
        return start
    first, span = np.append(r, box.vector(start.variables)), np.maximum(high - low, 1e-100)
    stride = np.append(np.full(size, STRIDE), span[size:] / STRIDES)
    best, unit, level = (np.inf, start), problem.mse(start) + 1e-100, penalty_of(problem, start)

    def placed(design: Design, x: Real) -> Design:
        return moved(design, x[:size].reshape(-1, 2), box.named(x[size:]))

    def ends_alike(i: int) -> bool:
        ends = (np.where(np.arange(len(first)) == i, end, first) for end in (low, high))
        return bool(np.ptp([problem.objective(placed(start, x)) for x in ends]) < 1e-9 * unit)

    wraps = np.array([i >= size and low[i] < high[i] and ends_alike(i) for i in range(len(first))])

    def cost(steps: Real) -> tuple[float, Real]:
        nonlocal best
        x = first + steps * stride
        x = np.where(wraps, low + (x - low) % span, x.clip(low, high))
        at = placed(best[1], x)
        design = design_at(problem, at.positions, start=at, restarts=0)
        mse, gradient = gradient_of(problem, problem.channel, design, forward=True)
        apart = at.positions[:, None] - at.positions
        slope = np.append(gradient.positions, box.vector(gradient.variables))
        if problem.penalty:
            slope += differences(lambda x: penalty_of(problem, placed(design, x)), x, (low, high))
        gaps = np.linalg.norm(apart, axis=2) + 1e-9
        short = np.maximum(frame.min_spacing - gaps, 0) * (1 - np.eye(len(r))) * slides
        slope[:size] -= 2 * CROWDING * unit * ((short / gaps)[..., None] * apart).sum(1).ravel()
        value = (mse + penalty_of(problem, design) - level) / unit + CROWDING * (short**2).sum() / 2
        best = min(best, (value, design), key=lambda pair: pair[0])
        return value, slope * stride / unit

    bounds: Any = np.where(wraps, [[-np.inf], [np.inf]], ([low, high] - first) / stride).T
    options: Any = {"maxfun": calls, "ftol": SETTLED, "maxcor": 30, "maxls": 6}
    minimize(cost, 0 * first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    positions = np.array(best[1].positions)
    if slides and not separate(positions, frame.corner, float(frame.min_spacing)):
        return start
    return attrs.evolve(best[1], positions=positions)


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
        layouts = _moves(ports, positions, m, len(ports.points)) or [positions]
        positions = layouts[rng.integers(len(layouts))]
    return positions


def _moves(ports: Ports, positions: Real, m: int, reach: int) -> list[Real]:
    free = ports.points[ports.free(np.delete(positions, m, axis=0))]
    nearest = np.hypot(*(free - positions[m]).T).argsort()[1 : reach + 1]
    return [_with(positions, m, port) for port in free[nearest]]


SURVEYED = 64  # layouts at once, on one subcarrier
HILL = 0.3  # wavelengths, within which two spots lead to the same minimum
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
        away = np.hypot(*(self.spots[offered] - candidate.positions[m]).T) > HILL
        offered = offered[away] if away.any() else offered
        if self.landscape.problem.penalty:
            penalty = self.landscape.penalty
            costs = [penalty(_with(candidate.positions, m, spot)) for spot in self.spots[offered]]
            now = penalty(candidate.positions)
            dearest = now + DEAREST * self.rng.random() * (candidate.mse - now)
            offered = offered[np.less(costs, dearest)]
        if not len(offered):
            return candidate
        rest = self.landscape.rate(others, near=candidate, restarts=0) if len(others) else candidate
        # To first order, a new antenna lowers the MSE by |sum_k a_k g_k|^2.
        wanted = self.spectrum * from_planes(rest.a)[:, None]
        sums = self.fields[offered] @ wanted.reshape(-1, wanted.shape[2])
        gains = np.vecdot(sums, sums).real
        positions = self._place(candidate.positions, m, self.spots[offered], gains)
        if positions is None:
            return candidate
        moved = self.settle(self.landscape.rate(positions, near=rest, restarts=0), candidate.mse)
        return moved if moved.mse < candidate.mse else candidate

    def survey(self, moves: int) -> list[Real]:
        """Distinct layouts on the spots, best first, for a landscape that ``is_flat``.

        Many layouts ride side by side on the subcarrier axis, and all make each move at once:
        some to the best spot of all, and the others far away, as in ``relocate``.
        """
        from scipy.spatial.distance import cdist  # slow to import

        rng, spots, target = self.rng, self.spots, self.landscape.field.target
        g = (self.fields.reshape(len(spots), len(self.spectrum), -1) * self.spectrum[..., 0]).sum(2)
        # The spot -1 stands for an antenna that is not placed.
        planes, g = to_planes(np.pad(g, ((0, 1), (0, 0))).T), g.astype(np.complex64)
        gaps = cdist(np.vstack([spots, [1e9, 1e9]]), spots)
        clear, away = gaps >= max(self.frame.min_spacing - SLACK / 2, SLACK), gaps > HILL
        at, mse = np.full((self.antennas, SURVEYED), -1), np.full(SURVEYED, np.inf)
        a = rng.random((2, g.shape[1], SURVEYED)) - 0.5
        luck = rng.random((SURVEYED, len(spots)), np.float32)
        for move in range(moves):
            m, tried = move % self.antennas, at.copy()
            tried[m] = -1
            far = (rng.random(SURVEYED) < 0.6) & (tried >= 0).any(0)
            near = np.where(far, search(planes.take(tried, 2), a, 0, rng, target).a, a)
            free = clear[tried].all(0) & (away[at[m]] | ~far[:, None])
            odds = np.where(far, 0.3, 1) if move >= self.antennas else np.full(SURVEYED, 0.05)
            offered = free & (rng.permutation(luck) < odds[:, None].astype(luck.dtype))
            gains = offered * abs(from_planes(near).T.astype(g.dtype) @ g.T) - ~free
            tried[m] = gains.argmax(1)
            fit = search(planes.take(tried, 2), near, 1, rng, target)
            better = (fit.mse < mse) & free.any(1)
            at[:, better], a[..., better] = tried[:, better], fit.a[..., better]
            mse[better] = fit.mse[better]
        ranked = at.T[[i for i in mse.argsort() if at[:, i].min() >= 0]]
        differ = away[ranked[:, None, :, None], ranked[:, None]].all(3).any(2)
        return list(spots[ranked[~np.tril(~differ, -1).any(1)]])

    def finish(self, field: list[Candidate]) -> list[Real]:
        """The layouts worth a full fit, of those that are left in the race, best first."""
        best = self.landscape.descend(field[0], self._constrain, steps=30, reach=0.01, restarts=0)
        return [best.positions]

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

    def finish(self, field: list[Candidate]) -> list[Real]:
        return [hop(self.landscape, self.region, one, NEIGHBOURS).positions for one in field]

    def _draw_spots(self, count: int) -> Real:
        return self.rng.permutation(self.region.points)[:count]

    def _free(self, spots: Real, others: Real) -> Mask:
        vacant = (spots[:, None] != others).any(2).all(1)
        return np.asarray(super()._free(spots, others) & vacant)


def _with(positions: Real, m: int, spot: Real) -> Real:
    moved = positions.copy()
    moved[m] = spot
    return moved
