"""A scenario's keys, section by section."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, cast

import attrs
import numpy as np

from ofdmfas.channel.coupling import IMPEDANCES
from ofdmfas.channel.flat import FLAT
from ofdmfas.channel.patterns import PATTERNS, PatternTable
from ofdmfas.channel.scattering import PROFILES, Scattering
from ofdmfas.control.planner import Policy
from ofdmfas.dsp.drawing import KINDS
from ofdmfas.errors import InputError, blaming
from ofdmfas.estimate.pilot_processor import ESTIMATORS
from ofdmfas.io.migrations import current_name
from ofdmfas.io.paths.source import Reading
from ofdmfas.io.patterns import SUFFIXES, read_pattern
from ofdmfas.io.tables.table import suffix_of
from ofdmfas.model import Numerology, Region
from ofdmfas.model.aperture import Aperture, check_aperture
from ofdmfas.model.pilots import a_plan
from ofdmfas.model.ports import Ports
from ofdmfas.model.power import PowerLimit, check_limit
from ofdmfas.modems.settings import AggregateKeys
from ofdmfas.numerics.arrays import Real
from ofdmfas.radio.settings import RadioKeys
from ofdmfas.scenario.parts import PLACES, Stage, instance_of, is_part
from ofdmfas.validation import limits
from ofdmfas.validation.checks import (
    check_choice,
    check_kind,
    check_number,
    flag,
    function_or,
    number,
    one_of,
    whole,
)
from ofdmfas.validation.settings import INFO, Info, Keyed, Reach, same_as, section, setting

NOISE_DBM_HZ = 10 * np.log10(1.380649e-23 * 290 * 1e3)
_FIELDS = ("subcarriers", "cp", "guard", "nulls", "bandwidth_hz", "carrier_hz")
PRESETS: dict[str, dict[str, Any]] = {
    name: dict(zip(_FIELDS, values, strict=True))
    for name, values in {
        "wifi-20": (64, 16, 5, (-27, 0), 20e6, 2.412e9),
        "lte-20": (2048, 144, 424, None, 30.72e6, 1.95e9),
        "nr-20": (1024, 72, 206, None, 30.72e6, 3.5e9),
        "nr-100": (4096, 288, 410, None, 122.88e6, 3.5e9),
    }.items()
}


@attrs.frozen(kw_only=True)
class LinkKeys(Keyed):
    prefix = "link."
    tx_power_dbm: float | None = setting(
        None,
        number(-100, 100),
        "Each user's power, over all active subcarriers; with the next it "
        "[replaces](deployments.md#real-units) `snr_db`",
        label="Transmit power (dBm)",
    )
    noise_figure_db: float | None = setting(
        None, number(0, 100), "The receiver's noise figure, at 290 K", label="Noise figure (dB)"
    )
    cell_radius_m: float | None = setting(
        None,
        number(1, 1e6),
        "Users are dropped evenly over a cell, and each has the path loss of its distance",
        label="Cell radius (m)",
    )
    path_loss_exponent: float = setting(
        3.0, number(1, 8), "Beyond the first metre, which is free space", label="Path loss exponent"
    )
    shadowing_db: float = setting(
        0.0, number(0, 30), "The path loss's standard deviation", label="Shadowing (dB)"
    )
    downlink_db: float = setting(
        20.0,
        number(-20, 100),
        "The array's power over a user's, with [a reciprocal channel](reciprocity.md)",
        label="Downlink's advantage (dB)",
        reach=Reach.SIMULATION,
    )

    def __attrs_post_init__(self) -> None:
        if (self.tx_power_dbm is None) != (self.noise_figure_db is None):
            raise InputError("tx_power_dbm and link.noise_figure_db go together; give both")
        if self.cell_radius_m is None and (self.shadowing_db or self.path_loss_exponent != 3):
            raise InputError("cell_radius_m must be given for a path loss exponent or shadowing")

    def snr_db(self, grid: Numerology) -> float | None:
        """P / sigma^2 on a subcarrier, before any path loss."""
        if self.tx_power_dbm is None or self.noise_figure_db is None:
            return None
        band = grid.active.sum() * grid.bandwidth_hz / grid.subcarriers
        return float(self.tx_power_dbm - NOISE_DBM_HZ - self.noise_figure_db - 10 * np.log10(band))

    def losses_db(self, rng: np.random.Generator, users: int, grid: Numerology) -> Real:
        """Of users in the cell, none nearer than a tenth of its radius."""
        assert self.cell_radius_m is not None
        distance = np.maximum(self.cell_radius_m * np.sqrt(rng.uniform(0.01, 1, users)), 1)
        first_metre = 20 * np.log10(4 * np.pi / grid.wavelength)
        law = first_metre + 10 * self.path_loss_exponent * np.log10(distance)
        return np.asarray(law + self.shadowing_db * rng.standard_normal(users))


@attrs.frozen(kw_only=True)
class InterferenceKeys(Keyed):
    prefix = "interference."
    sources: int = setting(
        0,
        whole(0, 64),
        "[Interferers](deployments.md#interference), with channels drawn from `channel.model`",
        label="Interferers",
    )
    inr_db: float = setting(
        20.0,
        number(-100, 80),
        "Each one's power against the noise, on a subcarrier",
        label="Interference to noise (dB)",
    )


MODELS = ("random", "standard", "own")  # the kinds of channel model


def _as_pattern(given: Any) -> Any:
    with blaming("pattern: "):
        if isinstance(given, os.PathLike) or is_table_name(given):
            return read_pattern(given)
        return PatternTable.of(given) if isinstance(given, list | tuple | np.ndarray) else given


def is_table_name(value: Any) -> bool:
    return isinstance(value, str) and suffix_of(value) in SUFFIXES


def _frozen(value: Any) -> Any:
    return _nested(np.ravel(value) if isinstance(value, np.ndarray) else value)


def _nested(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(map(_nested, value)) if isinstance(value, list | tuple) else value


def _numbers(low: float, high: float, count: int | None = None) -> Any:
    """A validator for one number, or a list of them."""

    def check(_: Any, field: Any, value: Any) -> None:
        several = isinstance(value, tuple)
        if several and count not in (None, len(value)):
            raise InputError(f"{field.name} must be one number or {count}, got {list(value)}")
        for item in value if several else [value]:
            check_number(field.name, item, low, high)

    return check


def _a_direction(keys: Any, field: Any, value: Any) -> None:
    if value != "peak" and not isinstance(value, tuple):
        raise InputError(f"{field.name} must be peak or [zenith, azimuth], got {value!r}")
    _numbers(-360, 360, 2)(keys, field, 0 if value == "peak" else value)


def _a_region(keys: Any, field: Any, value: Any) -> None:
    if is_part(value):
        check_aperture(field.name, value)
    else:
        _numbers(0, limits.REGION, 2)(keys, field, value)


@attrs.frozen(kw_only=True)
class ArrayKeys(Keyed):
    prefix = "array."
    antennas: int = setting(4, whole(1, limits.ANTENNAS), "The array's M", label="Antennas $M$")
    region: float | tuple[float, float] | Aperture = setting(
        3.0,
        _a_region,
        "Side of the square, or `[width, height]`, in wavelengths, centred on 0; or "
        "[your own aperture](guide/4-your-own-part.md#an-aperture); a window on a "
        "[scan](channels.md#scans)",
        converter=[instance_of, _frozen],
        label="Side of the region (wavelengths)",
        code=True,
    )
    min_spacing: float = setting(
        0.5, number(0, limits.REGION), "In wavelengths", label="Minimum spacing (wavelengths)"
    )
    ports: Any = setting(
        None,
        lambda *_: None,  # checked with the region, below
        "`[columns, rows]` from edge to edge, n along each side, or a list of points: "
        "[the only places](antennas.md#ports) for moving antennas",
        converter=_nested,
        label="Ports a side",
    )
    switch_ticks: int = setting(
        1, whole(0, 10**6), "The ticks that a change of ports takes", reach=Reach.LOOP
    )
    coupling: str | Callable[..., Any] | None = setting(
        None,
        function_or(*IMPEDANCES),
        "`dipole`, or [your impedance function](antennas.md#coupling)",
        label="Coupling",
        code=True,
    )

    def __attrs_post_init__(self) -> None:
        usual = attrs.fields(ArrayKeys).min_spacing.default
        if is_part(self.region) and (self.ports is not None or self.min_spacing != usual):
            raise InputError(
                "region is an aperture of your own, which alone says where antennas may stand; "
                "leave out array.ports and array.min_spacing"
            )
        if self.ports is not None:
            region_of(self)


@functools.lru_cache(maxsize=64)
def _region(size: Any, min_spacing: float, ports: Any) -> Region:
    width, height = np.broadcast_to(size, 2).tolist()
    frame = Region(width=width, height=height, min_spacing=min_spacing)
    return frame if ports is None else Ports.on(frame, ports)


def region_of(keys: ArrayKeys) -> Aperture:
    """Where the antennas may stand."""
    if isinstance(keys.region, Aperture):
        return keys.region
    try:
        return _region(keys.region, keys.min_spacing, keys.ports)
    except (InputError, TypeError) as error:
        raise InputError(f"ports: {str(error).removeprefix('ports: ')}") from None


@attrs.frozen(kw_only=True)
class ChannelKeys(Keyed):
    prefix = "channel."
    model: str | Callable[..., Any] = setting(
        "random",
        function_or("random", *(f"cdl-{profile}" for profile in PROFILES), "isotropic", *FLAT),
        "The paper's, `cdl-a` to `cdl-e`, `isotropic`, the flat `rayleigh` and `jakes`, or "
        "[your function](channels.md)",
        label="Channel model",
        code=True,
        models=MODELS,
    )
    delay_spread_ns: float = same_as(Scattering, "delay_spread_ns")
    lifetime: float | None = setting(
        None,
        number(10),
        "The symbols a path lives before it [gives way](estimation.md#paths-that-come-and-go)",
        label="Lifetime of a path (symbols)",
        reach=Reach.SIMULATION,
        models=MODELS,
    )
    path_loss_db: float | tuple[float, ...] = setting(
        0.0,
        _numbers(-300, 300),
        "Weakens any channel; a list gives one a user",
        converter=_frozen,
        label="Path loss (dB)",
    )
    pattern: str | Callable[..., Any] = setting(
        "isotropic",
        function_or("isotropic", *PATTERNS),
        "The element's: `3gpp`, or [a table's file or your function](antennas.md#patterns)",
        converter=_as_pattern,
        label="Element pattern",
        code=True,
    )
    boresight: str | tuple[float, float] | None = setting(
        None,
        _a_direction,
        "The direction of a pattern's table that [faces ahead](antennas.md#where-it-points): "
        "`peak`, or `[zenith, azimuth]`",
        converter=_frozen,
    )
    distance: float | tuple[float, float] | None = setting(
        None,
        _numbers(1e-3, 1e15, 2),
        "The nearest and the farthest scatterer, in wavelengths, for the "
        "[near field](antennas.md#the-near-field)",
        label="Scatterers' distance (wavelengths)",
        converter=_frozen,
    )
    users: int = setting(
        5,
        whole(1, limits.USERS),
        "The users, K; a path file overrides it",
        label="Users $K$",
        reach=Reach.EVERYWHERE,
        models=MODELS,
    )
    paths: int = setting(
        4,
        whole(1, limits.PATHS),
        "Paths a user, L; this and the next three keys are for `random`",
        label="Paths per user $L$",
        models=("random",),
    )
    max_delay: float = setting(
        8.0,
        number(0, limits.DELAY),
        "Delays are uniform up to this, in samples",
        label="Largest delay (samples)",
        models=("random",),
    )
    delay_spread: float | None = setting(
        None,
        number(1e-3),
        "Path power falls as exp(-delay / this)",
        label="Delay spread (samples)",
        models=("random",),
    )
    rician_k_db: float | None = setting(
        None,
        number(-100, 100),
        "The first path is steady, with this power against the rest",
        label="Rician factor (dB)",
        none_is_least=True,
        models=("random",),
    )
    normalization: str = setting(
        "unitary", one_of("unitary", "paper"), "`paper` divides the gains by √N"
    )
    taps: int | None = setting(
        None,
        whole(1, limits.FILTER_TAPS),
        "The delay filter's length: 16, or 12 where a timing offset or a crystal shares the prefix",
    )


@attrs.frozen(kw_only=True)
class ControlKeys(Policy):
    csi: str = setting(
        "estimated",
        one_of("estimated", "perfect", "reciprocal"),
        "`perfect` is given the channel and both offsets and sends no pilots, so it is blind to "
        "phase noise and positioning errors; `reciprocal` [optimizes over the air](reciprocity.md)",
    )
    power: str | PowerLimit = setting(
        "subcarrier",
        lambda _, field, value: check_limit(field.name, value),
        "P bounds each subcarrier, or with `total` [their mean](schemes.md#a-total-budget); or "
        "[your own limit](guide/4-your-own-part.md#a-power-limit)",
        converter=instance_of,
        label="Power limit",
        reach=Reach.EVERYWHERE,
        code=True,
    )
    angle_error: float = setting(
        0.0,
        number(0, 10),
        "Deviation of θ and φ, in radians, in the paths that `optimize` or perfect CSI is given",
        label="Angle error (rad)",
        reach=Reach.EVERYWHERE,
    )
    gain_error: float = setting(
        0.0,
        number(0, 10),
        "The same of each path's gain, relative to it",
        label="Relative gain error",
        reach=Reach.EVERYWHERE,
    )
    estimator: str | Callable[..., Any] = setting(
        "auto",
        function_or(*ESTIMATORS),
        "`sparse`, `dense`, `auto` for either as the pilots show, or "
        "[your own](estimation.md#your-own-estimator)",
        code=True,
    )
    pilots: str = setting("coded", a_plan, "Or `tdm`; see [the pilots](estimation.md#pilots)")
    cyclic_shifts: bool | None = setting(
        None,
        flag,
        "All users share one pilot symbol; by default in place of coded pilots on "
        "[a wide band](estimation.md#pilots) without interferers",
    )
    sync: bool | None = setting(
        None,
        flag,
        "[Synchronize](radio.md) frames and clocks; by default where the rated tolerances need it",
    )
    listen: bool | None = setting(
        None,
        flag,
        "Measure [interference](deployments.md#interference) on silent symbols; by default once "
        "the receiver notices any",
    )
    latency: int = setting(
        2,
        whole(0, 10**6),
        "Ticks from the last pilot of a decision to its effect",
        label="Control latency (symbols)",
    )


@attrs.frozen(kw_only=True)
class RunKeys(Keyed):
    prefix = "run."
    symbols: int = setting(
        2000, whole(1, 10**12), "The ticks to run, with pilots", label="Length of the run (symbols)"
    )
    warmup: int = setting(0, whole(0), "Ticks at the start that are not scored")
    chunk: int | None = setting(
        None,
        whole(1),
        "Ticks processed at once, by default to suit the cache; it changes no result",
    )
    threads: int | None = setting(
        None, whole(1), "1 keeps a run off the second core; it changes no result"
    )
    source: str = setting("qpsk", one_of(*KINDS), "Or `16qam`, `64qam`, `256qam`, `gaussian`")
    dtype: str = setting("complex64", one_of("complex64", "complex128"), "Or `complex128`")
    baseline: bool = setting(
        True, flag, "Also run fixed antennas, for up to 10,000 symbols after the warm-up"
    )


def _stages(value: Any) -> Any:
    listed = value if isinstance(value, list | tuple) else [value] * (value is not None)
    return tuple(map(instance_of, listed)) or None


def _own_stages(_: Any, field: Any, stages: tuple[Stage, ...]) -> None:
    for stage in stages:
        check_kind(field.name, stage, Stage, "subclasses of ofdmfas.abc.Stage, or module:Class")
        check_choice(f"{field.name}: the place of {stage!r}", stage.place, PLACES)
        if type(stage).block is Stage.block:
            raise InputError(f"{field.name}: {stage!r} needs a method block(context)")


@attrs.frozen(kw_only=True)
class ImpairmentKeys(Keyed):
    prefix = "impairments."
    pa_backoff_db: float | None = setting(
        None,
        number(-40, 100),
        "Amplifier saturation above the mean power at the limit P",
        label="Amplifier back-off (dB)",
        reach=Reach.EVERYWHERE,
    )
    pa_smoothness: float = setting(
        2.0, number(0.1, 100), "Rapp's exponent p", label="Smoothness $p$", reach=Reach.EVERYWHERE
    )
    timing_offset: float = setting(
        0.0,
        number(0, 1024),
        "Each user's delay is uniform within ± this, in samples",
        label="Timing offset (samples)",
    )
    cfo: float = setting(
        0.0,
        number(0, 0.5),
        "Each user's CFO is uniform within ± this, in subcarrier spacings",
        label="Carrier offset (subcarrier spacings)",
    )
    phase_noise: float = setting(
        0.0,
        number(0, 1),
        "Each oscillator's linewidth, in subcarrier spacings",
        label="Linewidth (subcarrier spacings)",
    )
    crystal_ppm: float = setting(
        0.0,
        number(0, 1000),
        "Each user's error is uniform within ± this, and shifts its carrier and its sample clock",
        label="Crystal error (ppm)",
    )
    start_offset: float = setting(
        0.0,
        number(0, limits.START_OFFSET),
        "Samples that the receiver takes in before the first symbol",
        label="Start offset (samples)",
        reach=Reach.SIMULATION,
    )
    dc_offset_db: float | None = setting(
        None,
        number(-200, 100),
        "The DC's power against the received signal's, with all users at the limit",
        label="DC offset (dB)",
        none_is_least=True,
        reach=Reach.MODEL,
    )
    adc_bits: int | None = setting(
        None, whole(1, 24), "Bits on I and on Q", label="ADC resolution (bits)", reach=Reach.MODEL
    )
    adc_headroom_db: float = setting(
        12.0,
        number(-40, 100),
        "Full scale above the rms of I or Q with all users at the limit",
        label="ADC headroom (dB)",
        reach=Reach.MODEL,
    )
    rx_gain_db: float = setting(
        0.0,
        number(-200, 200),
        "The receiver's gain, on signal and noise alike",
        label="Receiver gain (dB)",
        reach=Reach.SIMULATION,
    )
    doppler: float = same_as(Scattering, "doppler")
    speed_kmh: float | None = setting(
        None, number(0, 1e5), "The users' speed, in place of `doppler`", label="Speed (km/h)"
    )
    antenna_speed: float | None = setting(
        None,
        number(1e-9),
        "In wavelengths a symbol; none is instant",
        label="Antenna speed (wavelengths/symbol)",
    )
    position_error: float = setting(
        0.0,
        number(0, limits.REGION),
        "Standard deviation on each axis after a move, in wavelengths",
        label="Position error (wavelengths)",
        reach=Reach.SIMULATION,
    )
    calibration_error: float = setting(
        0.0,
        number(0, 1),
        "The rms mismatch of each [transmit and receive chain](reciprocity.md#calibration)",
        label="Calibration error",
        reach=Reach.SIMULATION,
    )
    stages: tuple[Stage, ...] | None = setting(
        None,
        _own_stages,
        "[Your own impairments](guide/4-your-own-part.md#an-impairment), whose fields are the keys "
        "`stage.NAME`",
        converter=_stages,
        label="Stages",
        code=True,
    )


@attrs.frozen(kw_only=True)
class RatedKeys(Keyed):
    """The data sheet: all that the receiver knows of the impairments."""

    prefix = "rated."
    cfo: float | None = setting(
        None,
        number(0, 0.5),
        "The largest CFO that [the receiver is built for](radio.md#what-the-receiver-knows). "
        "Like the next three, it is by default what `impairments` states",
        label="Rated carrier offset (subcarrier spacings)",
    )
    crystal_ppm: float | None = setting(
        None, number(0, 1000), "The crystals' tolerance", label="Rated crystal error (ppm)"
    )
    start_offset: float | None = setting(
        None,
        number(0, limits.START_OFFSET),
        "The latest start that the frame search allows for, in samples",
        label="Rated start offset (samples)",
    )
    rx_gain_db: float | None = setting(
        None, number(0, 200), "How far the gain may be off", label="Rated gain error (dB)"
    )


@attrs.frozen(kw_only=True)
class Keys(Keyed):
    seed: int = setting(
        0, whole(0), "With `trial` it fixes the channel, the offsets, the data and the noise"
    )
    trial: int = setting(0, whole(0), "The number of the draw")
    snr_db: float | tuple[float, ...] = setting(
        10.0,
        _numbers(-100, 200),
        "P / σ² on each subcarrier; a list gives one a user",
        converter=_frozen,
        label=r"$P/\sigma^2$ (dB)",
    )
    weights: tuple[float, ...] | None = setting(
        None,
        _numbers(-1e6, 1e6),
        "One a user: the receiver wants the [weighted sum](deployments.md#weights)",
        converter=_frozen,
    )
    ofdm: Numerology = section(Numerology)
    link: LinkKeys = section(LinkKeys, Reach.MODEL)
    interference: InterferenceKeys = section(InterferenceKeys, Reach.MODEL)
    array: ArrayKeys = section(ArrayKeys)
    channel: ChannelKeys = section(ChannelKeys, Reach.MODEL)
    file: Reading = section(Reading)
    control: ControlKeys = section(ControlKeys, Reach.LOOP)
    run: RunKeys = section(RunKeys, Reach.LOOP)
    impairments: ImpairmentKeys = section(ImpairmentKeys, Reach.LOOP)
    rated: RatedKeys = section(RatedKeys, Reach.LOOP)
    radio: RadioKeys = section(RadioKeys, Reach.RADIO)
    aggregate: AggregateKeys = section(AggregateKeys, Reach.AGGREGATION)


def _fields(keys: type, prefix: str, reach: Reach) -> Iterator[tuple[str, Any]]:
    for field in attrs.fields(keys):
        info = attrs.evolve(field.metadata[INFO], reach=field.metadata[INFO].reach or reach)
        if isinstance(field.type, type) and attrs.has(field.type):
            yield from _fields(field.type, f"{field.name}.", info.reach)
        else:
            yield prefix + field.name, field.evolve(metadata={INFO: info})


FIELDS = dict(_fields(Keys, "", Reach.EVERYWHERE))
DEFAULTS = {key: field.default for key, field in FIELDS.items()}
STAGE = "stage."  # with a field's name after it, a key of the user's own stages


def info_of(key: str) -> Info:
    """Of a dotted key. One that is no scenario's has no label, and reaches everywhere."""
    if field := FIELDS.get(current_name(key)):
        return cast(Info, field.metadata[INFO])
    return Info("", reach=Reach.LOOP if key.startswith(STAGE) else Reach.EVERYWHERE)


def reaches(key: str, where: Reach) -> bool:
    return where in (info_of(key).reach or Reach.EVERYWHERE)


def is_the_far_sides(key: str) -> bool:
    """Whether a radio takes its place."""
    return not (reaches(key, Reach.RADIO) or reaches(key, Reach.AGGREGATION))
