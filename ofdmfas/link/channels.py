"""A scenario's channel: drawn from its model or given, then scaled and set in motion."""

import math
import os
import warnings
from typing import TypeAlias, cast

import attrs
import numpy as np

from ofdmfas.channel import CDL, ChannelModel, Isotropic, NearField, with_pattern
from ofdmfas.channel.scattering import random_paths
from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.io.paths.reader import read_channel
from ofdmfas.io.paths.source import Reading
from ofdmfas.model import Numerology, Paths
from ofdmfas.model.channel import Channel, check_channel
from ofdmfas.model.layouts import frame_of
from ofdmfas.model.paths import is_rays
from ofdmfas.model.ports import scan_in
from ofdmfas.model.taps import altered
from ofdmfas.output.files import PathLike
from ofdmfas.scenario.keys import info_of
from ofdmfas.scenario.scenario import Scenario, doppler_of
from ofdmfas.validation import limits
from ofdmfas.validation.checks import per_user
from ofdmfas.validation.settings import INFO

PathsLike: TypeAlias = Channel | PathLike | ChannelModel | None


def is_model(paths: object) -> bool:
    """Whether ``paths`` is a function that draws channels."""
    return callable(paths) and not isinstance(paths, Channel)


def as_channel(paths: PathsLike, numerology: Numerology, reading: Reading) -> Channel | None:
    """A channel from itself or its file."""
    if isinstance(paths, str | os.PathLike):
        return read_channel(paths, reading, numerology)
    if paths is not None:
        check_channel("paths", cast(Channel, paths))
    return cast(Channel | None, paths)


def rays_of(channel: Channel, keys: str) -> Paths:
    """The channel, refused unless it is made of the rays that these keys would change."""
    if not is_rays(channel):
        kind = type(scan_in(channel) or channel).__name__
        raise InputError(f"{keys} can change only plane waves, which {kind} is not made of")
    return channel


def channel_of(scenario: Scenario, given: Channel | None, rng: np.random.Generator) -> Channel:
    """``given``, or a draw of the scenario's model, with its Doppler and its losses."""
    keys, grid, doppler = scenario.channel, scenario.ofdm, doppler_of(scenario)
    _warn_of_unused(scenario, given)
    limits.check_elements(
        subcarriers=grid.subcarriers, antennas=scenario.array.antennas, users=keys.users
    )
    if given or keys.model == "random":
        limits.check_elements(subcarriers=grid.subcarriers, users=keys.users, paths=keys.paths)
    channel: Channel
    if given:
        channel = _set_in_motion(given, doppler, rng)
    elif callable(keys.model):
        channel = keys.model(rng, users=keys.users, numerology=grid)
        check_channel("what channel.model returns", channel)
        if channel.users != keys.users:
            raise InputError(
                f"channel.model was asked for {keys.users} users, and gave {channel.users}"
            )
        channel = _set_in_motion(channel, doppler, rng)
    elif keys.model == "random":
        only = (f.name for f in attrs.fields(type(keys)) if f.metadata[INFO].models == ("random",))
        own = {name: getattr(keys, name) for name in only}
        channel = random_paths(rng, users=keys.users, doppler=doppler, **own)
    else:
        shared = {"delay_spread_ns": keys.delay_spread_ns, "doppler": doppler}
        model = Isotropic(**shared) if keys.model == "isotropic" else CDL(keys.model[-1], **shared)
        channel = model(rng, users=keys.users, numerology=grid)
    gain = 10 ** (-per_user("channel.path_loss_db", keys.path_loss_db, keys.users) / 20)
    paper = 1 / math.sqrt(grid.subcarriers) if keys.normalization == "paper" else 1.0
    return altered(channel, gain=gain * paper)


def as_received(channel: Channel, scenario: Scenario, rng: np.random.Generator) -> Channel:
    """With the scenario's pattern, and its scatterers' distances."""
    keys = scenario.channel
    if keys.pattern != "isotropic":
        try:
            channel = with_pattern(channel, keys.pattern)
        except InputError as error:
            raise InputError(f"channel.pattern: {error}") from None
    if keys.distance is not None:
        if isinstance(channel, NearField):
            raise InputError("these paths have their own distances; leave out channel.distance")
        paths, ends = rays_of(channel, "channel.distance"), np.broadcast_to(keys.distance, 2)
        channel = NearField.of(paths, rng.uniform(ends.min(), ends.max(), paths.gain.shape))
    if isinstance(channel, NearField) and channel.distance.min() <= np.hypot(
        *frame_of(scenario.region, scenario.array.antennas).corner
    ):
        warnings.warn(
            "a scatterer may lie within the region, where its wave has no bound; keep distances "
            "over half the region's diagonal",
            ModelWarning,
            stacklevel=4,
        )
    return channel


def _set_in_motion(channel: Channel, doppler: float, rng: np.random.Generator) -> Channel:
    """Add to each path the shift that a path of the random model gets."""
    if not doppler:
        return channel
    channel = rays_of(channel, "impairments.doppler")
    users, paths = channel.gain.shape
    shifts = random_paths(rng, users=users, paths=paths, doppler=doppler).doppler
    return attrs.evolve(channel, doppler=channel.doppler + shifts)


def _warn_of_unused(scenario: Scenario, given: Channel | None) -> None:
    model, changes = scenario.channel.model, scenario.changes()
    kind = "own" if callable(model) else "random" if model == "random" else "standard"
    if given:  # which has set the numbers of users and paths
        sizes = ("channel.users", "channel.paths")
        ignored = [key for key in changes if info_of(key).models and key not in sizes]
        ignored *= not scenario.interference.sources  # whose channel is still drawn
    else:
        ignored = [key for key in changes if kind not in (info_of(key).models or [kind])]
        ignored += [key for key in changes if key.startswith("file.")]
    if ignored:
        source = "a given channel" if given else "this channel.model"
        warnings.warn(
            f"{source} takes no notice of {', '.join(ignored)}", ModelWarning, stacklevel=4
        )
