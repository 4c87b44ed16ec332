"""The MSE as a function of the layout alone, evaluated quickly enough to search it."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from ofdmfas.channel.coupling import uncoupled
from ofdmfas.errors import InputError
from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import Channel, delay_response, held
from ofdmfas.model.design import moved, variances
from ofdmfas.model.interference import Interference, Whitening, covariance_at
from ofdmfas.model.layouts import fixed_layout, frame_of
from ofdmfas.model.paths import is_plane
from ofdmfas.model.ports import Ports
from ofdmfas.model.power import OnSubcarriers, PerSubcarrier, is_built_in, power_limit
from ofdmfas.model.problem import penalty_of
from ofdmfas.model.taps import Taps, tap_powers
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.optimize.gradient import differences
from ofdmfas.optimize.search.field import (
    MOST_VALUES,
    CoupledField,
    Field,
    Table,
    Waves,
    WhitenedField,
    nodes,
    summed,
)
from ofdmfas.optimize.search.geometry import accelerate
from ofdmfas.optimize.transceivers.fitting import design_at, fit_of
from ofdmfas.optimize.transceivers.restarts import is_easy
from ofdmfas.optimize.transceivers.sweeps import Sweep, from_planes, search, to_planes

Constraint: TypeAlias = Callable[[Real], Real | None]  # to an allowed layout nearby, if it can

RATED = 1e-2  # the tolerance of a rating by the problem's own terms
FEW_PATHS = 24  # a user, up to which evaluating them is quicker than a table


class Candidate(NamedTuple):
    """A layout, the transceivers found for it, and their mean MSE with any penalty."""

    mse: float
    positions: Real
    fit: Sweep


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
        self._fit.steps = steps = attrs.evolve(self._fit.steps, limit=limit)
        self._is_plain = (
            isinstance(limit, PerSubcarrier) and steps.correlation is None and not steps.u.any()
        )
        self._power = problem.power * variances(problem.symbol_covariance) * self._fit.plain_power
        self._scale = 1.0  # of the true MSE against the sweeps', as last seen

    @functools.cached_property
    def field(self) -> Field:
        """That of the plain problem."""
        channel, target = held(self.problem.channel, self._variables), self._fit.steps.target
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
        return is_easy(len(positions), len(problem.power)) and np.array_equal(
            alone, field.channel(positions)
        )

    def rate(
        self,
        positions: Real,
        *,
        near: Candidate | None = None,
        restarts: int,
        variables: Values | None = None,
    ) -> Candidate:
        """Sweep transceivers to a layout, from those of ``near`` and from random starts."""
        return self._rate(positions, None if near is None else near.fit.a, restarts, variables)

    def descend(
        self, start: Candidate, constrain: Constraint, *, steps: int, reach: float, restarts: int
    ) -> Candidate:
        """Projected gradient descent with momentum, by steps that shrink from ``reach``."""
        positions, velocity, a = start.positions, np.zeros_like(start.positions), start.fit.a.copy()
        corner = self.frame.corner
        for step in range(steps):
            slope = self.field.downhill(positions, a, 2 + a.shape[1] // 8)
            if self.problem.penalty:
                slope -= differences(self.penalty, positions) * a.shape[2] / self._scale
            accelerate(positions, velocity, slope, corner, reach * (1 - step / steps))
            if (allowed := constrain(positions + velocity)) is not None:
                positions = allowed
        return self._rate(positions, a, restarts)

    def penalty(self, positions: Real, variables: Values | None = None) -> float:
        """The problem's, with b and w as they are at some other layout. 0 for part of an array."""
        if self.problem.penalty is None or len(positions) != self.problem.antennas:
            return 0.0
        return penalty_of(self.problem, moved(self._some, positions, variables or self._variables))

    def renumbered(self, positions: Real) -> Real:
        """With the antennas swapped in pairs, where that lowers the penalty."""
        for pair in (
            itertools.combinations(range(len(positions)), 2) if self.problem.penalty else ()
        ):
            swapped = positions.copy()
            swapped[[*pair]] = positions[[*pair[::-1]]]
            if self.penalty(swapped) < self.penalty(positions) and self.problem.region.allows(
                swapped
            ):
                positions = swapped
        return positions

    @functools.cached_property
    def _some(self) -> Design:
        free = attrs.evolve(self.problem, penalty=None)
        return design_at(free, fixed_layout(free.region, free.antennas), restarts=0)

    def _rate(
        self, positions: Real, a: Real | None, restarts: int, variables: Values | None = None
    ) -> Candidate:
        positions = np.array(self.renumbered(positions) if restarts else positions)
        g = self._exact(positions, variables) if variables else self.field.channel(positions)
        fit = search(g, a, restarts, self.rng, self._fit.steps.target)
        mse = float(fit.mse.sum()) / len(fit.mse)
        if restarts and mse and not self._is_plain:
            self._scale = self._fit.rating(from_planes(g).T, from_planes(fit.w).T, RATED) / mse
        return Candidate(mse * self._scale + self.penalty(positions, variables), positions, fit)

    def _exact(self, positions: Real, variables: Values) -> Real:
        problem, some = self.problem, self.subcarriers
        h = problem.channel.response(positions, problem.numerology, **variables)[some]
        noise = problem.covariance(positions)
        white = Whitening(None if noise is None else noise[some])
        return to_planes((white.channel(h) * np.sqrt(self._power)).T)


def few_waves(channel: Channel) -> bool:
    """Whether the channel is plane waves, and few enough to take them one by one."""
    return is_plane(channel) and channel.gain.shape[1] <= FEW_PATHS


def field_of(problem: Problem, subcarriers: Integers) -> Field:
    """The channel on these subcarriers, in the form that is quickest to search."""
    field, noise = _array_field(problem, subcarriers), problem.noise_covariance
    grid = problem.numerology
    if isinstance(noise, Interference):
        theirs = Problem(
            noise.channel,
            power=noise.power,
            antennas=problem.antennas,
            region=problem.region,
            numerology=grid,
        )
        field = WhitenedField(field, _array_field(theirs, subcarriers))
    elif noise is not None:
        field = WhitenedField(field, lambda r: covariance_at(noise, r, grid)[subcarriers])
    field.target = np.array(problem.weights)
    return field


def _array_field(problem: Problem, subcarriers: Integers) -> Field:
    channel, coupling = uncoupled(problem.channel)
    if coupling is None:
        return _lone_field(problem, subcarriers)
    return CoupledField(_lone_field(attrs.evolve(problem, paths=channel), subcarriers), coupling)


def _lone_field(problem: Problem, subcarriers: Integers) -> Field:
    channel, grid = problem.channel, problem.numerology
    indices, scale = grid.indices[subcarriers], np.sqrt(problem.power)[:, None]
    frame = frame_of(problem.region, problem.antennas)
    ports = problem.region.points if isinstance(problem.region, Ports) else None
    places = math.prod(map(len, nodes(frame))) + (0 if ports is None else len(ports))
    values = places * channel.users * len(subcarriers)
    if not few_waves(channel) and values <= MOST_VALUES:
        taps = Taps(channel)
        spectra = scale * delay_response(indices, taps.delay, grid.subcarriers)
        return Table(taps, spectra, frame, ports)
    try:
        paths = problem.paths.scaled(scale)
    except InputError as error:
        raise InputError(
            f"{error}, and a table of it would take {values:,} values, over the limit of "
            f"{MOST_VALUES:,}; use a smaller region"
        ) from None
    spectrum = paths.gain * delay_response(indices, paths.delay, grid.subcarriers)
    return Waves(spectrum, paths.direction)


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
