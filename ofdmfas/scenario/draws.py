"""What a scenario's seed and trial give: its channel, its interferers and its users' offsets."""

import functools
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, cast

import attrs
import numpy as np
import scipy
from typing_extensions import TypeAliasType

from ofdmfas.channel import CDL, ChannelModel, Isotropic, NearField, with_pattern
from ofdmfas.channel.coupling import coupled
from ofdmfas.channel.flat import FLAT, ports_for
from ofdmfas.channel.patterns import PatternTable
from ofdmfas.channel.scan import band_power
from ofdmfas.channel.scattering import random_paths, with_path_errors
from ofdmfas.channel.turnover import SCENES, Turnover
from ofdmfas.errors import InputError, ModelWarning, blaming, notify, quietly
from ofdmfas.io.paths.reader import read_channel
from ofdmfas.io.paths.source import Reading, carrier_conflict
from ofdmfas.model import Interference, Numerology, Paths, Problem
from ofdmfas.model.aperture import NEAR, Aperture
from ofdmfas.model.channel import Channel, check_channel
from ofdmfas.model.layouts import fixed_layout, frame_of
from ofdmfas.model.paths import is_rays
from ofdmfas.model.ports import Ports, ScanPorts, grid_of, ports_of, scan_in
from ofdmfas.model.region import Region
from ofdmfas.model.taps import altered, excerpt, tap_powers
from ofdmfas.model.travel import TravelPrice
from ofdmfas.numerics.arrays import Array, Real
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import aperture_of
from ofdmfas.output.files import PathLike
from ofdmfas.runtime.context import generator
from ofdmfas.scenario.keys import DEFAULTS, region_of
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.parts import USERS_PLACES, Stage, StageContext, is_part, name_of
from ofdmfas.scenario.scenario import Scenario, doppler_of
from ofdmfas.theory.effects import TAPS, outruns_prefix
from ofdmfas.validation import limits
from ofdmfas.validation.checks import per_user
from ofdmfas.validation.settings import noting_reads

ABSOLUTE_DB = -30  # the strongest user's gain, under which gains hold the losses of the way
PathsLike = TypeAliasType("PathsLike", Channel | PathLike | ChannelModel | None)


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


def at_stated_carrier(scenario: Scenario, *channels: Channel | None) -> Scenario:
    """Give the scenario the carrier that its channels' files state, if they agree on one."""
    stated = {getattr(channel, "stated_carrier_hz", None) for channel in channels}
    if len(stated) != 1 or (carrier := stated.pop()) is None:
        return scenario
    if scenario.ofdm.carrier_hz not in (carrier, DEFAULTS["ofdm.carrier_hz"]):
        raise InputError(f"the channel {carrier_conflict(carrier, scenario.ofdm.carrier_hz)}")
    return scenario.replace(ofdm={"carrier_hz": carrier})


def rays_of(channel: Channel, keys: str) -> Paths:
    """The channel, refused unless it is made of the rays that these keys would change."""
    if not is_rays(channel):
        kind = type(scan_in(channel) or channel).__name__
        raise InputError(f"{keys} can change only plane waves, which {kind} is not made of")
    return channel


def channel_of(scenario: Scenario, given: Channel | None, rng: np.random.Generator) -> Channel:
    """``given``, or a draw of the scenario's model, with its Doppler and its losses."""
    keys, grid, doppler = scenario.channel, scenario.ofdm, doppler_of(scenario)
    users, antennas = keys.users, scenario.array.antennas
    limits.check_elements(subcarriers=grid.subcarriers, antennas=antennas, users=users)
    channel: Channel
    if given:
        channel = _set_in_motion(given, doppler, rng)
    elif callable(keys.model):
        channel = keys.model(rng, users=users, numerology=grid)
        check_channel("what channel.model returns", channel)
        if channel.users != users:
            raise InputError(f"channel.model was asked for {users} users, and gave {channel.users}")
        channel = _set_in_motion(channel, doppler, rng)
    elif keys.model == "random":
        limits.check_elements(subcarriers=grid.subcarriers, users=users, paths=keys.paths)
        own = {name: getattr(keys, name) for name in ("max_delay", "delay_spread", "rician_k_db")}
        channel = random_paths(rng, users=users, paths=keys.paths, doppler=doppler, **own)
    elif keys.model in FLAT:
        channel = FLAT[keys.model](rng, users=users, doppler=doppler)
    else:
        shared = {"delay_spread_ns": keys.delay_spread_ns, "doppler": doppler}
        model = Isotropic(**shared) if keys.model == "isotropic" else CDL(keys.model[-1], **shared)
        channel = model(rng, users=users, numerology=grid)
    gain = 10 ** (-per_user("channel.path_loss_db", keys.path_loss_db, users) / 20)
    paper = 1 / math.sqrt(grid.subcarriers) if keys.normalization == "paper" else 1.0
    return altered(channel, gain=gain * paper)


def as_received(channel: Channel, scenario: Scenario, rng: np.random.Generator) -> Channel:
    """With the scenario's pattern, and its scatterers' distances."""
    keys = scenario.channel
    if keys.pattern != "isotropic":
        with blaming("channel.pattern: "):
            pattern = keys.pattern
            if isinstance(pattern, PatternTable):
                pattern = pattern.at(scenario.ofdm.carrier_hz)
            channel = with_pattern(channel, pattern, keys.boresight)
    if keys.distance is not None:
        if isinstance(channel, NearField):
            raise InputError("these paths have their own distances; leave out channel.distance")
        paths, ends = rays_of(channel, "channel.distance"), np.broadcast_to(keys.distance, 2)
        channel = NearField.of(paths, rng.uniform(ends.min(), ends.max(), paths.gain.shape))
    if isinstance(channel, NearField):
        corner = frame_of(scenario.region, scenario.array.antennas).corner
        if channel.distance.min() <= np.hypot(*corner):
            _warn(
                "a scatterer may lie within the region, where its wave has no bound; keep "
                "distances over half the region's diagonal"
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


class ScanScenario(Scenario):
    """One whose ``array.ports`` are points of a scan, so that fixed arrays stand on them too."""

    @property
    def region(self) -> Aperture:
        """Where the antennas may stand."""
        region = region_of(self.array)
        return _scanned(region) if type(region) is Ports else region


@functools.lru_cache(maxsize=64)
def _scanned(ports: Ports) -> ScanPorts:
    return ScanPorts(ports.width, ports.height, min_spacing=ports.min_spacing, places=ports.places)


def on_scan(scenario: Scenario, channel: Channel) -> Scenario:
    """With a scan's points as the ports. A region picks among them, and so do ports of its own."""
    array, scan = scenario.array, ports_of(channel)
    if scan is None:
        return Scenario(scenario._keys()) if isinstance(scenario, ScanScenario) else scenario
    if is_part(array.region):
        _warn("array.region is an aperture of your own, so h is that of the scan's nearest point")
        return scenario
    if scenario.impairments.antenna_speed:
        raise InputError(
            "a scan's points are ports, which switch in array.switch_ticks; leave out "
            "impairments.antenna_speed"
        )
    points, step, spacing = scan.points, scan.step, array.min_spacing
    if step and 0.99 * spacing < (apart := round(spacing / step) * step) < (1 - NEAR) * spacing:
        _warn(
            f"points of the scan {apart:.5g} wavelengths apart are just too close for two "
            "antennas; lower array.min_spacing a little to allow them"
        )
    if array.region != DEFAULTS["array.region"]:
        points = points[(abs(points) <= np.array(array.region, float) / 2 + NEAR).all(1)]
        if not len(points):
            raise InputError("array.region, about the scan's middle, holds none of its points")
        if len(points) < len(scan.points):
            _warn(f"array.region keeps {len(points):,} of the scan's {len(scan.points):,} points")
    size = (2 * abs(points).max(0)).tolist()
    if array.ports is not None:
        listed = grid_of(array.ports) is None
        wanted = np.array(array.ports) if listed else Ports.on(Region(*size), array.ports).points
        points = _nearest(points, wanted)
    if len(points) < array.antennas:
        raise InputError(
            f"{array.antennas} antennas do not fit on {len(points)} points of the scan; lower "
            "array.antennas, or leave out array.region and array.ports"
        )
    return ScanScenario(scenario._keys(), array={"region": size, "ports": points})


def _nearest(points: Real, wanted: Real) -> Real:
    gaps, which = scipy.spatial.KDTree(points).query(wanted)
    kept = points[list(dict.fromkeys(np.ravel(which).tolist()))]
    if np.max(gaps) > 1e-6:
        _warn(
            f"the {len(wanted):,} array.ports move to the {len(kept):,} nearest points of the "
            f"scan, by up to {np.max(gaps):.2g} wavelengths"
        )
    return kept


_warn = functools.partial(notify, kind=ModelWarning)


@attrs.frozen(eq=False)
class Realization:
    """A scenario with all that it leaves to chance drawn.

    incident  the channel to a lone antenna
    offsets   by key, (K,): each user's share of its bound, from -1 to 1
    stage_draws  what each of the user's own stages drew
    interference  with its channel to the array, if there is any
    as_drawn  whether the channel is just as a built-in model gave it, and so of unit mean power
    """

    scenario: Scenario
    incident: Channel
    offsets: Mapping[str, Real]
    stage_draws: tuple[Array | None, ...]
    interference: Interference | None = None
    as_drawn: bool = False

    @functools.cached_property
    def channel(self) -> Channel:
        """To the array."""
        return coupled(self.incident, self.scenario.array.coupling)

    @functools.cached_property
    @noting_reads(None)
    def moves(self) -> bool:
        """Whether the scheme has more than one layout to choose from."""
        scheme, antennas = find_scheme(self.scenario.control.scheme), self.scenario.array.antennas
        return aperture_of(scheme, self.scenario.region, antennas).can_move(antennas)

    @property
    def problem(self) -> Problem:
        """The design problem on the true channel."""
        scenario = self.scenario
        region, antennas = scenario.region, scenario.array.antennas
        with noting_reads(None):  # the price counts as used only by antennas that move
            priced = scenario.control.travel_price
        price = scenario.control.travel_price if priced and self.moves else 0
        return Problem(
            self.channel,
            power=scenario.power,
            antennas=antennas,
            region=region,
            numerology=scenario.ofdm,
            limit=scenario.control.power,
            weights=scenario.weights,
            noise_covariance=self.interference,
            penalty=TravelPrice(price, fixed_layout(region, antennas)) if price else None,
        )

    @property
    def outruns_prefix(self) -> bool:
        """Whether the channel's filter is longer than the prefix."""
        return outruns_prefix(self.channel, self.scenario.ofdm, self.scenario.channel.taps or TAPS)

    @property
    def has_csi_error(self) -> bool:
        """Whether schemes are given paths with errors."""
        return bool(self.scenario.control.angle_error or self.scenario.control.gain_error)

    def require_power(self) -> None:
        """Refuse gains that are absolute, if the power is left at what suits gains near 1."""
        with noting_reads(None):
            loss = np.min(self.scenario.channel.path_loss_db)
        if self.scenario.states_power or self.as_drawn:
            return
        heard = (powers := tap_powers(self.incident).sum(1))[powers > 0]
        if len(heard) and (gain := 10 * np.log10(heard.max()) + loss) < ABSOLUTE_DB:
            typical = np.median(heard)
            raise InputError(
                f"the channel's gains are absolute, {gain:.0f} dB at most, and no power is stated; "
                "give link.tx_power_dbm and link.noise_figure_db, or for 10 dB at the median user "
                f"snr_db={10 - 10 * np.log10(typical):.0f}"
            )

    def drawn(self, key: str) -> Real:
        """Each user's value (K,) of the "cfo", the "timing_offset" or the "crystal_ppm"."""
        return np.asarray(getattr(self.scenario.impairments, key) * self.offsets[key])

    @property
    def transmit_power(self) -> Real:
        """(K,): each user's mean a sample, with every active subcarrier at its limit."""
        grid = self.scenario.ofdm
        return np.asarray(self.scenario.power * grid.active.sum() / grid.fft_size)

    @functools.cached_property
    def received_power(self) -> float:
        """The mean a sample at an antenna, of all users at their limits and the interferers."""
        grid, heard = self.scenario.ofdm, tap_powers(self.channel).sum(1)
        if scan := ports_of(self.incident):  # whose taps interfere, so their powers do not add
            some = scan.points[:: -(-len(scan.points) // limits.ANTENNAS)]
            heard = band_power(self.incident.gains(some), self.incident.delay, grid)
        others = self.interference
        theirs = others.power @ tap_powers(others.channel).sum(1) if others else 0.0
        return float(self.transmit_power @ heard + theirs * grid.active.mean() / grid.oversampling)

    def _stages(self) -> Iterator[tuple[Stage, Array | None]]:
        return zip(self.scenario.impairments.stages or (), self.stage_draws, strict=True)

    def stages_at(self, place: str) -> Iterator[tuple[Stage, StageContext]]:
        """The user's own stages there, each set up for this channel's levels."""
        for stage, drawn in self._stages():
            if stage.place == place:
                levels: dict[str, Any] = {"transmit_power": self.transmit_power}
                levels["received_power"] = self.received_power
                yield stage, StageContext(numerology=self.scenario.ofdm, drawn=drawn, **levels)

    def known_channel(self, *, offsets: bool = False) -> Channel:
        """With the errors that schemes are given. Perfect CSI knows the users' ``offsets`` too."""
        control, channel = self.scenario.control, self.incident
        if self.has_csi_error:
            paths = rays_of(channel, "control.angle_error and control.gain_error")
            errors = {"angle": control.angle_error, "gain": control.gain_error}
            channel = with_path_errors(paths, generator_of(self.scenario, "errors"), **errors)
        if offsets:
            late, cfo = self.drawn("timing_offset"), self.drawn("cfo")
            channel = altered(channel, delay=late, frequency=cfo)
        return coupled(channel, self.scenario.array.coupling)

    def of_users(self, users: Sequence[int], tick: int) -> Self:
        """The same for some of the users alone, from a later tick on."""
        scenario, picked = self.scenario, list(users)
        each: dict[str, Any] = {"snr_db": scenario.snr_db, "weights": scenario.weights}
        each["channel.path_loss_db"] = scenario.channel.path_loss_db
        keys = {k: np.array(value)[picked].tolist() for k, value in each.items() if np.ndim(value)}
        time = tick * scenario.ofdm.tick_length / scenario.ofdm.subcarriers
        whole = picked == list(range(self.incident.users)) and not time
        return attrs.evolve(
            self,
            scenario=scenario.replace(keys, channel={"users": len(picked)}),
            incident=self.incident if whole else excerpt(self.incident, picked, time),
            offsets={name: shares[picked] for name, shares in self.offsets.items()},
            stage_draws=tuple(
                drawn if drawn is None or stage.place not in USERS_PLACES else drawn[picked]
                for stage, drawn in self._stages()
            ),
        )


def realize(scenario: ScenarioLike, paths: PathsLike = None) -> Realization:
    """Draw the channel, unless ``paths`` gives it; then that also sets the number of users."""
    scenario = as_scenario(scenario)
    if is_model(paths):
        scenario, paths = scenario.replace(channel={"model": paths}), None
    given = as_channel(paths, scenario.ofdm, scenario.file)
    scenario = at_stated_carrier(scenario, given)
    interference, rng = _interference(scenario), functools.partial(generator_of, scenario)
    if given:
        users, count = np.shape(given.delay)
        limits.check_elements(subcarriers=scenario.ofdm.subcarriers, users=users, paths=count)
        scenario = scenario.replace(channel={"users": users, "paths": count})
    channel = first = channel_of(scenario, given, rng("paths"))
    scenario = on_scan(scenario, channel)
    if ports := ports_for(channel, scenario.region):
        scenario = scenario.replace(array={"ports": ports.points})
    channel = as_received(channel, scenario, rng("distances"))
    if not given and scenario.channel.lifetime:
        channel = _with_turnover(channel, scenario)
    if scenario.link.cell_radius_m:
        strongest = max(tap_powers(given).sum(1).max(), 1e-300) if given else 1.0
        if (gain := 10 * np.log10(strongest)) < ABSOLUTE_DB:
            raise InputError(
                f"the paths have their own losses, of {-gain:.0f} dB and more, and "
                "link.cell_radius_m would add others; leave it out, or set file.normalize"
            )
        losses = scenario.link.losses_db(rng("cell"), channel.users, scenario.ofdm)
        channel = altered(channel, gain=10 ** (-losses / 20))
    pairs = rng("offsets").uniform(-1, 1, (channel.users, 2))
    crystals = rng("crystals").uniform(-1, 1, channel.users)
    offsets = {"cfo": pairs[:, 0], "timing_offset": pairs[:, 1], "crystal_ppm": crystals}
    plain = channel is first and not (given or callable(scenario.channel.model))
    return Realization(scenario, channel, offsets, _stage_draws(scenario), interference, plain)


def _with_turnover(first: Channel, scenario: Scenario) -> Channel:
    """The channel whose paths give way to those of further draws."""
    rng, grid = generator_of(scenario, "turnover"), scenario.ofdm
    with quietly():  # which the first draw has given
        drawn = (channel_of(scenario, None, rng) for _ in range(SCENES - 1))
        more = [as_received(channel, scenario, rng) for channel in drawn]
    lifetime = (scenario.channel.lifetime or 0) * grid.tick_length / grid.subcarriers
    return Turnover([first, *more], lifetime=lifetime, seed=int(rng.integers(2**63)))


@noting_reads(None)  # a draw is no use yet
def _stage_draws(scenario: Scenario) -> tuple[Array | None, ...]:
    """Each has a random stream of its own, so adding one changes no other's draw."""
    seen, draws = Counter[str](), []
    for stage in scenario.impairments.stages or ():
        seen[name := name_of(stage)] += 1
        size = scenario.channel.users if stage.place in USERS_PLACES else scenario.array.antennas
        values = stage.draw(generator_of(scenario, f"stages/{name}/{seen[name]}"), size)
        if values is not None and np.shape(values)[:1] != (size,):
            raise InputError(
                f"{type(stage).__name__}.draw must give {size} rows, got shape {np.shape(values)}"
            )
        draws.append(None if values is None else np.asarray(values))
    return tuple(draws)


def _interference(scenario: Scenario) -> Interference | None:
    """Its sources stand still, and their power is that at the array."""
    if not (keys := scenario.interference).sources:
        return None
    channel = {"users": keys.sources, "path_loss_db": 0.0}
    theirs = scenario.replace(channel=channel, impairments={"doppler": 0.0, "speed_kmh": None})
    with quietly():  # what they would say is said of the users
        drawn = channel_of(theirs, None, generator_of(scenario, "interferers"))
        drawn = as_received(drawn, theirs, generator_of(scenario, "interferers' distances"))
    return Interference(coupled(drawn, scenario.array.coupling), power=10 ** (keys.inr_db / 10))


def generator_of(scenario: Scenario, name: str, trial: int | None = None) -> np.random.Generator:
    """The random stream of that name, by default in the scenario's own trial."""
    return generator(scenario.seed, scenario.trial if trial is None else trial, f"scenario/{name}")
