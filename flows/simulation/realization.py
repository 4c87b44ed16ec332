"""The channel and the impairments that a scenario's seed and trial give."""

import functools
import warnings

import attrs
import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.channel.coupling import coupled
from ofdmfas.channel.errors import misjudged
from ofdmfas.compiled import one_blas_thread
from ofdmfas.errors import ModelWarning
from ofdmfas.flows.scenario import DEFAULTS, Scenario
from ofdmfas.flows.settings import ScenarioLike, as_scenario
from ofdmfas.flows.simulation.channels import (
    PathsLike,
    as_channel,
    as_received,
    channel_of,
    is_model,
    rays_of,
)
from ofdmfas.model import Problem
from ofdmfas.model.channel import Channel
from ofdmfas.model.taps import altered
from ofdmfas.optimize import Solution, solve
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import mse_of
from ofdmfas.runtime.context import generator

# Keys that shape a closed loop's result, and not the formula's.
LOOP_ONLY = {key for key in DEFAULTS if key.startswith(("control.", "impairments."))} - {
    f"control.{name}" for name in ("scheme", "effort", "power", "angle_error", "gain_error")
}


LOOP_ONLY.add("array.switch_ticks")


@attrs.frozen(eq=False)
class Realization:
    """A scenario with all that it leaves to chance drawn. Offsets are one a user.

    incident  the channel to a lone antenna
    """

    scenario: Scenario
    incident: Channel
    cfo: Real
    timing_offset: Real
    crystal_ppm: Real

    @functools.cached_property
    def channel(self) -> Channel:
        """To the array."""
        return coupled(self.incident, self.scenario.array.coupling)

    @property
    def problem(self) -> Problem:
        """The design problem on the true channel."""
        scenario = self.scenario
        return Problem(
            self.channel,
            power=scenario.power,
            antennas=scenario.array.antennas,
            region=scenario.region,
            numerology=scenario.ofdm,
            limit=scenario.control.power,
        )

    @property
    def misled(self) -> bool:
        """Whether schemes are given paths with errors."""
        return bool(self.scenario.control.angle_error or self.scenario.control.gain_error)

    def told_channel(self, *, offsets: bool) -> Channel:
        """With those errors. With the users' ``offsets`` too, it is what perfect CSI knows."""
        control, channel = self.scenario.control, self.incident
        if self.misled:
            paths = rays_of(channel, "control.angle_error and control.gain_error")
            rng = _generator(self.scenario, "errors")
            channel = misjudged(paths, rng, angle=control.angle_error, gain=control.gain_error)
        if offsets:
            channel = altered(channel, delay=self.timing_offset, frequency=self.cfo)
        return coupled(channel, self.scenario.array.coupling)


def realize(scenario: ScenarioLike, paths: PathsLike = None) -> Realization:
    """Draw the channel, unless ``paths`` gives it; then that also sets the number of users."""
    scenario = as_scenario(scenario)
    if is_model(paths):
        scenario, paths = scenario.replace(channel={"model": paths}), None
    given = as_channel(paths, scenario.ofdm, scenario.file)
    if given:
        users, count = np.shape(given.delay)
        scenario = scenario.replace(channel={"users": users, "paths": count})
    channel, impairments = scenario.channel, scenario.impairments
    drawn = channel_of(scenario, given, _generator(scenario, "paths"))
    drawn = as_received(drawn, scenario, _generator(scenario, "distances"))
    cfo, timing = _generator(scenario, "offsets").uniform(-1, 1, (channel.users, 2)).T
    ppm = impairments.crystal_ppm * _generator(scenario, "crystals").uniform(-1, 1, channel.users)
    return Realization(
        scenario, drawn, impairments.cfo * cfo, impairments.timing_offset * timing, ppm
    )


def problem(scenario: ScenarioLike = None, *, paths: PathsLike = None) -> Problem:
    """A scenario's design problem, on its own channel or on ``paths`` (or their file)."""
    return realize(scenario, paths).problem


def optimize(scenario: ScenarioLike = None, *, paths: PathsLike = None) -> Solution:
    """Run the scenario's scheme on the true channel, with no waveform.

    With ``control.angle_error`` or ``control.gain_error`` the scheme is misled, and so is its
    trace. The solution's ``mse`` is still that on the true channel.
    """
    return solution_of(realize(scenario, paths))


def solution_of(truth: Realization) -> Solution:
    """``optimize``, once the draws are made."""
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
    true, scheme = truth.problem, find_scheme(control.scheme)
    told = attrs.evolve(true, paths=truth.told_channel(offsets=False))
    solution = solve(told, scheme, effort=control.effort, rng=rng)
    if not truth.misled:
        return solution
    with one_blas_thread():
        return attrs.evolve(solution, mse=mse_of(scheme, true, solution.design))


def _generator(scenario: Scenario, name: str) -> np.random.Generator:
    return generator(scenario.seed, scenario.trial, f"scenario/{name}")
