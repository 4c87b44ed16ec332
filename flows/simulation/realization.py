"""The channel and the impairments that a scenario's seed and trial give."""

import math
import warnings
from typing import TypeAlias

import attrs
import numpy as np

from ofdmfas import limits
from ofdmfas.arrays import Real
from ofdmfas.channel.fading import random_paths
from ofdmfas.errors import ModelWarning
from ofdmfas.files import PathLike
from ofdmfas.flows.scenario import DEFAULTS, Scenario
from ofdmfas.flows.settings import ScenarioLike, as_scenario
from ofdmfas.io import read_paths
from ofdmfas.model import Numerology, Paths, Problem
from ofdmfas.optimize import Solution, solve
from ofdmfas.runtime.context import generator

PathsLike: TypeAlias = Paths | PathLike | None

# Keys that shape a closed loop's result, and not the formula's.
LOOP_ONLY = {key for key in DEFAULTS if key.startswith(("control.", "impairments."))} - {
    "control.scheme",
    "control.effort",
}


@attrs.frozen(eq=False)
class Realization:
    """A scenario with all that it leaves to chance drawn. Offsets are one a user."""

    scenario: Scenario
    paths: Paths
    cfo: Real
    timing_offset: Real

    @property
    def problem(self) -> Problem:
        """The design problem on the true paths."""
        scenario = self.scenario
        return Problem(
            self.paths,
            power=scenario.power,
            antennas=scenario.array.antennas,
            region=scenario.region,
            numerology=scenario.ofdm,
        )

    @property
    def apparent_paths(self) -> Paths:
        """The paths with the users' offsets folded in, which is what perfect CSI knows."""
        return attrs.evolve(
            self.paths,
            delay=self.paths.delay + self.timing_offset[:, None],
            doppler=self.paths.doppler + self.cfo[:, None],
        )


def as_paths(paths: PathsLike, numerology: Numerology) -> Paths | None:
    """Paths from themselves or their file."""
    return paths if isinstance(paths, Paths | None) else read_paths(paths, numerology=numerology)


def realize(scenario: ScenarioLike, paths: PathsLike = None) -> Realization:
    """Draw the channel, unless ``paths`` gives it; then that also sets the number of users."""
    scenario = as_scenario(scenario)
    given = as_paths(paths, scenario.ofdm)
    if given:
        users, count = given.gain.shape
        scenario = scenario.replace(channel={"users": users, "paths": count})
    channel, impairments = scenario.channel, scenario.impairments
    grid = scenario.ofdm
    limits.check_elements(subcarriers=grid.subcarriers, users=channel.users, paths=channel.paths)
    limits.check_elements(
        subcarriers=grid.subcarriers, antennas=scenario.array.antennas, users=channel.users
    )
    drawn = random_paths(
        _generator(scenario, "paths"),
        users=channel.users,
        paths=channel.paths,
        max_delay=channel.max_delay,
        delay_spread=channel.delay_spread,
        rician_k_db=channel.rician_k_db,
        doppler=impairments.doppler,
    )
    if given:
        drawn = attrs.evolve(given, doppler=given.doppler + drawn.doppler)
    if channel.normalization == "paper":
        drawn = drawn.scaled(1 / math.sqrt(scenario.ofdm.subcarriers))
    cfo, timing = _generator(scenario, "offsets").uniform(-1, 1, (channel.users, 2)).T
    return Realization(scenario, drawn, impairments.cfo * cfo, impairments.timing_offset * timing)


def problem(scenario: ScenarioLike = None, *, paths: PathsLike = None) -> Problem:
    """A scenario's design problem, on its random channel or on ``paths`` (or their file)."""
    return realize(scenario, paths).problem


def optimize(scenario: ScenarioLike = None, *, paths: PathsLike = None) -> Solution:
    """Run the scenario's scheme on the true paths, with no waveform."""
    truth = realize(scenario, paths)
    changes = truth.scenario.changes()
    if changes.get("control.csi") == "perfect":
        del changes["control.csi"]
    if ignored := changes.keys() & LOOP_ONLY:
        warnings.warn(
            f"optimize solves the ideal problem on the true channel, and ignores "
            f"{', '.join(sorted(ignored))}; use run for those",
            ModelWarning,
            stacklevel=2,
        )
    control, rng = truth.scenario.control, _generator(truth.scenario, "scheme")
    return solve(truth.problem, control.scheme, effort=control.effort, rng=rng)


def _generator(scenario: Scenario, name: str) -> np.random.Generator:
    return generator(scenario.seed, scenario.trial, f"scenario/{name}")
