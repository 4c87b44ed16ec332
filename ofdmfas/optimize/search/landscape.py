"""The MSE as a function of the layout alone, evaluated quickly enough to search it."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from ofdmfas.channel.coupling import uncoupled
from ofdmfas.errors import InputError
from ofdmfas.model import Problem
from ofdmfas.model.channel import Channel, delay_response
from ofdmfas.model.interference import Interference, covariance_at
from ofdmfas.model.layouts import frame_of
from ofdmfas.model.paths import is_plane
from ofdmfas.model.ports import Ports
from ofdmfas.model.power import OnSubcarriers, PerSubcarrier, is_built_in, power_limit
from ofdmfas.model.taps import Taps, tap_powers
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.optimize.search.field import (
    MOST_VALUES,
    CoupledField,
    Field,
    Table,
    Waves,
    WhitenedField,
    nodes,
)
from ofdmfas.optimize.search.geometry import accelerate
from ofdmfas.optimize.transceivers.limited import converge
from ofdmfas.optimize.transceivers.sweeps import Sweep, from_planes, search

Constraint: TypeAlias = Callable[[Real], Real | None]  # to an allowed layout nearby, if it can

RATED = 1e-2  # the tolerance of a rating under another power limit
FEW_PATHS = 24  # a user, up to which evaluating them is quicker than a table


class Candidate(NamedTuple):
    """A layout, the transceivers found for it, and their mean MSE."""

    mse: float
    positions: Real
    fit: Sweep


class Landscape:
    """A problem's channel on a sample of its subcarriers, scaled to unit power."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.frame, self.rng = frame_of(problem.region, problem.antennas), rng
        self.subcarriers = _sample_subcarriers(problem)
        self.limit = power_limit(problem.limit, problem.numerology.indices[self.subcarriers])
        self.field = field_of(problem, self.subcarriers)

    def rate(self, positions: Real, *, near: Candidate | None = None, restarts: int) -> Candidate:
        """Sweep transceivers to a layout, from those of ``near`` and from random starts."""
        return self._rate(positions, None if near is None else near.fit.a, restarts)

    def descend(
        self, start: Candidate, constrain: Constraint, *, steps: int, reach: float, restarts: int
    ) -> Candidate:
        """Projected gradient descent with momentum, by steps that shrink from ``reach``."""
        positions, velocity, a = start.positions, np.zeros_like(start.positions), start.fit.a.copy()
        corner = self.frame.corner
        for step in range(steps):
            slope = self.field.downhill(positions, a, 2 + a.shape[1] // 8)
            accelerate(positions, velocity, slope, corner, reach * (1 - step / steps))
            if (moved := constrain(positions + velocity)) is not None:
                positions = moved
        return self._rate(positions, a, restarts)

    def _rate(self, positions: Real, a: Real | None, restarts: int) -> Candidate:
        positions = np.array(positions)
        fit = search(g := self.field.channel(positions), a, restarts, self.rng, self.field.target)
        mse = float(fit.mse.sum()) / len(fit.mse)
        # The sweeps know only the limit on each subcarrier, which will do for a rough rating.
        if restarts and not isinstance(self.limit, PerSubcarrier):
            exact, w = np.zeros(g.shape[1]), from_planes(fit.w).T
            mse = converge(self.limit, from_planes(g).T, exact, w, RATED, target=self.field.target)[
                1
            ]
        return Candidate(mse, positions, fit)


def few_waves(channel: Channel) -> bool:
    """Whether the channel is plane waves, and few enough to take them one by one."""
    return is_plane(channel) and channel.gain.shape[1] <= FEW_PATHS


def field_of(problem: Problem, subcarriers: Integers) -> Field:
    """The channel on these subcarriers, in the form that is quickest to search."""
    field, noise, grid = (
        _array_field(problem, subcarriers),
        problem.noise_covariance,
        problem.numerology,
    )
    if isinstance(noise, Interference):
        theirs = attrs.evolve(problem, paths=noise.channel, power=noise.power, weights=None)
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
