"""The channel and the impairments that a scenario's seed and trial give."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas.blocks.impairments.stage import LinearEffect, Stage
from ofdmfas.channel.coupling import coupled
from ofdmfas.channel.scan import band_power
from ofdmfas.channel.scattering import with_path_errors
from ofdmfas.link.channels import PathsLike, as_channel, as_received, channel_of, is_model, rays_of
from ofdmfas.link.scans import on_scan
from ofdmfas.link.stages import DrawnStage, Stages, draw_stages
from ofdmfas.model import Interference, Problem
from ofdmfas.model.channel import Channel
from ofdmfas.model.ports import ports_of
from ofdmfas.model.taps import altered, excerpt, tap_powers
from ofdmfas.runtime.context import generator
from ofdmfas.scenario.keys import stages_of
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.validation import limits


@attrs.frozen(eq=False)
class Realization:
    """A scenario with all that it leaves to chance drawn.

    incident  the channel to a lone antenna
    drawn     the stages that are switched on, each with its draw
    interference  with its channel to the array, if there is any
    """

    scenario: Scenario
    incident: Channel
    drawn: tuple[DrawnStage, ...]
    interference: Interference | None = None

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
            weights=scenario.weights,
            noise_covariance=self.interference,
        )

    @property
    def has_csi_error(self) -> bool:
        """Whether schemes are given paths with errors."""
        return bool(self.scenario.control.angle_error or self.scenario.control.gain_error)

    def stages(self, wanted: Callable[[Stage], bool]) -> Stages:
        """Those of them that are ``wanted``, set up for this channel's levels."""
        grid = self.scenario.ofdm
        sent = self.scenario.power * grid.active.sum() / grid.fft_size
        heard = tap_powers(self.channel).sum(1)
        if scan := ports_of(self.incident):  # whose taps interfere, so their powers do not add
            some = scan.points[:: -(-len(scan.points) // limits.ANTENNAS)]
            heard = band_power(self.incident.gains(some), self.incident.delay, grid)
        received = float(sent @ heard)
        if others := self.interference:
            received += (
                others.power
                @ tap_powers(others.channel).sum(1)
                * grid.active.mean()
                / grid.oversampling
            )
        return Stages([one for one in self.drawn if wanted(one.stage)], grid, sent, received)

    def known_channel(self, offsets: LinearEffect | None = None) -> Channel:
        """With those errors. With the users' ``offsets`` too, it is what perfect CSI knows."""
        control, channel = self.scenario.control, self.incident
        if self.has_csi_error:
            paths = rays_of(channel, "control.angle_error and control.gain_error")
            rng = generator_of(self.scenario, "errors")
            channel = with_path_errors(
                paths, rng, angle=control.angle_error, gain=control.gain_error
            )
        if offsets:
            channel = altered(channel, delay=offsets.delay, frequency=offsets.cfo)
        return coupled(channel, self.scenario.array.coupling)

    def of_users(self, users: Sequence[int], tick: int) -> Self:
        """The same for some of the users alone, from a later tick on."""
        scenario, picked = self.scenario, list(users)
        each: dict[str, Any] = {"snr_db": scenario.snr_db, "weights": scenario.weights}
        each["channel.path_loss_db"] = scenario.channel.path_loss_db
        keys = {k: np.array(value)[picked].tolist() for k, value in each.items() if np.ndim(value)}
        time = tick * scenario.ofdm.tick_length / scenario.ofdm.subcarriers
        whole = picked == list(range(self.incident.users)) and not time
        return type(self)(
            scenario.replace(keys, channel={"users": len(picked)}),
            self.incident if whole else excerpt(self.incident, picked, time),
            tuple(one.of_users(picked) for one in self.drawn),
            self.interference,
        )


def realize(scenario: ScenarioLike, paths: PathsLike = None) -> Realization:
    """Draw the channel, unless ``paths`` gives it; then that also sets the number of users."""
    scenario = as_scenario(scenario)
    if is_model(paths):
        scenario, paths = scenario.replace(channel={"model": paths}), None
    given = as_channel(paths, scenario.ofdm, scenario.file)
    interference = _interference(scenario)
    if given:
        users, count = np.shape(given.delay)
        scenario = scenario.replace(channel={"users": users, "paths": count})
    channel = channel_of(scenario, given, generator_of(scenario, "paths"))
    if scenario.link.cell_radius_m:
        losses = scenario.link.losses_db(
            generator_of(scenario, "cell"), channel.users, scenario.ofdm
        )
        channel = altered(channel, gain=10 ** (-losses / 20))
    scenario = on_scan(scenario, channel)
    channel = as_received(channel, scenario, generator_of(scenario, "distances"))
    drawn = draw_stages(
        stages_of(scenario.impairments),
        functools.partial(generator_of, scenario),
        users=scenario.channel.users,
        antennas=scenario.array.antennas,
    )
    return Realization(scenario, channel, drawn, interference)


def _interference(scenario: Scenario) -> Interference | None:
    """Its sources stand still, and their power is that at the array."""
    if not (keys := scenario.interference).sources:
        return None
    channel = {"users": keys.sources, "path_loss_db": 0.0}
    theirs = scenario.replace(channel=channel, impairments={"doppler": 0.0, "speed_kmh": None})
    with warnings.catch_warnings(action="ignore"):  # what they would say is said of the users
        drawn = channel_of(theirs, None, generator_of(scenario, "interferers"))
        drawn = as_received(drawn, theirs, generator_of(scenario, "interferers' distances"))
    return Interference(coupled(drawn, scenario.array.coupling), power=10 ** (keys.inr_db / 10))


def generator_of(scenario: Scenario, name: str) -> np.random.Generator:
    return generator(scenario.seed, scenario.trial, f"scenario/{name}")
