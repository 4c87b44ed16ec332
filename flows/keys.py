"""A scenario's keys, section by section."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ofdmfas import limits
from ofdmfas.channel.coupling import IMPEDANCES
from ofdmfas.channel.model import Scattering
from ofdmfas.channel.patterns import PATTERNS
from ofdmfas.channel.tr38901.cdl import PROFILES
from ofdmfas.checks import (
    check_number,
    flag,
    function_or,
    number,
    one_of,
    whole,
)
from ofdmfas.control.policy import Policy
from ofdmfas.dsp.symbols import KINDS
from ofdmfas.errors import InputError
from ofdmfas.estimate.listener import LEARNERS
from ofdmfas.io.paths.options import Reading
from ofdmfas.model import Numerology, Region
from ofdmfas.model.pilots import PLANS
from ofdmfas.model.ports import Ports
from ofdmfas.model.power import POWER_LIMITS
from ofdmfas.settings import same_as, setting


def _frozen(value: Any) -> Any:
    value = np.ravel(value) if isinstance(value, np.ndarray) else value
    return _nested(value)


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


@attrs.frozen(kw_only=True)
class ArrayKeys:
    antennas: int = setting(4, whole(1, limits.ANTENNAS), "M")
    region: float | tuple[float, float] = setting(
        3.0,
        _numbers(0, limits.REGION, 2),
        "Side of the square, or `[width, height]`, in wavelengths, centred on 0",
        converter=_frozen,
    )
    min_spacing: float = setting(0.5, number(0, limits.REGION), "In wavelengths")
    ports: Any = setting(
        None,
        lambda *_: None,  # checked with the region, below
        "`[columns, rows]` from edge to edge, n for n by n, or a list of points: [the only places]"
        "(antennas.md#ports) for moving antennas",
        converter=_nested,
    )
    switch_ticks: int = setting(1, whole(0, 10**6), "That a change of ports takes")
    coupling: str | Callable[..., Any] | None = setting(
        None,
        function_or(*IMPEDANCES),
        "`dipole`, or [your impedance function](antennas.md#coupling)",
    )

    def __attrs_post_init__(self) -> None:
        if self.ports is not None:
            region_of(self)


@functools.lru_cache(maxsize=64)
def _region(size: Any, min_spacing: float, ports: Any) -> Region:
    width, height = np.broadcast_to(size, 2).tolist()
    frame = Region(width=width, height=height, min_spacing=min_spacing)
    return frame if ports is None else Ports.on(frame, ports)


def region_of(keys: ArrayKeys) -> Region:
    """Where the antennas may stand."""
    try:
        return _region(keys.region, keys.min_spacing, keys.ports)
    except (InputError, TypeError) as error:
        raise InputError(f"ports: {str(error).removeprefix('ports: ')}") from None


@attrs.frozen(kw_only=True)
class ChannelKeys:
    model: str | Callable[..., Any] = setting(
        "random",
        function_or("random", *(f"cdl-{profile}" for profile in PROFILES), "isotropic"),
        "The paper's, `cdl-a` to `cdl-e`, `isotropic`, or [your function](channels.md)",
    )
    delay_spread_ns: float = same_as(Scattering, "delay_spread_ns")
    path_loss_db: float | tuple[float, ...] = setting(
        0.0, _numbers(-300, 300), "Weakens any channel; a list gives one a user", converter=_frozen
    )
    pattern: str | Callable[..., Any] = setting(
        "isotropic",
        function_or("isotropic", *PATTERNS),
        "Of each antenna: `3gpp`, or [your function](antennas.md#patterns)",
    )
    distance: float | tuple[float, float] | None = setting(
        None,
        _numbers(1e-3, 1e15, 2),
        "Of the nearest and the farthest scatterer in wavelengths, for the "
        "[near field](antennas.md#the-near-field)",
        converter=_frozen,
    )
    users: int = setting(5, whole(1, limits.USERS), "K; a path file overrides it")
    paths: int = setting(
        4, whole(1, limits.PATHS), "L, of the `random` model, like the next three keys"
    )
    max_delay: float = setting(
        8.0, number(0, limits.DELAY), "Delays are uniform up to this, in samples"
    )
    delay_spread: float | None = setting(
        None, number(1e-3), "Path power falls as exp(-delay / this)"
    )
    rician_k_db: float | None = setting(
        None, number(-100, 100), "The first path is steady, with this power against the rest"
    )
    normalization: str = setting(
        "unitary", one_of("unitary", "paper"), "`paper` divides the gains by √N"
    )
    taps: int | None = setting(
        None,
        whole(1, limits.FILTER_TAPS),
        "Of the delay filter: 16, or 12 where a timing offset or a crystal shares the prefix",
    )


@attrs.frozen(kw_only=True)
class ControlKeys(Policy):
    csi: str = setting(
        "estimated",
        one_of("estimated", "perfect"),
        "`perfect` is given the channel and both offsets and sends no pilots, so it is blind to "
        "phase noise and positioning errors",
    )
    power: str = setting(
        "subcarrier",
        one_of(*POWER_LIMITS),
        "P bounds each subcarrier, or with `total` [their mean](schemes.md#a-total-budget)",
    )
    angle_error: float = setting(
        0.0,
        number(0, 10),
        "Deviation of θ and φ, in radians, in the paths that `optimize` or perfect CSI is given",
    )
    gain_error: float = setting(0.0, number(0, 10), "The same of each path's gain, relative to it")
    estimator: str | Callable[..., Any] = setting(
        "auto",
        function_or(*LEARNERS),
        "`sparse`, `dense`, `auto` for either as the pilots show, or "
        "[your own](control.md#your-own-estimator)",
    )
    pilots: str = setting(
        "coded", one_of(*PLANS), "Or `turns`; see [the pilots](control.md#pilots)"
    )
    sync: bool | None = setting(
        None,
        flag,
        "[Find the frames, the noise and the crystals](radio.md); by default where that is needed",
    )
    latency: int = setting(
        2, whole(0, 10**6), "Ticks from the last pilot of a decision to its effect"
    )


@attrs.frozen(kw_only=True)
class RunKeys:
    symbols: int = setting(2000, whole(1, 10**12), "Every tick, pilots included")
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


@attrs.frozen(kw_only=True)
class ImpairmentKeys:
    cfo: float = setting(
        0.0, number(0, 0.5), "Each user's is uniform within ± this, in subcarrier spacings"
    )
    timing_offset: float = setting(
        0.0, number(0, 1024), "Each user's is uniform within ± this, in samples"
    )
    phase_noise: float = setting(
        0.0, number(0, 1), "Each oscillator's linewidth, in subcarrier spacings"
    )
    pa_backoff_db: float | None = setting(
        None, number(-40, 100), "Amplifier saturation above the mean power at the limit P"
    )
    pa_smoothness: float = setting(2.0, number(0.1, 100), "Rapp's p")
    doppler: float = same_as(Scattering, "doppler")
    adc_bits: int | None = setting(None, whole(1, 24), "On each of I and Q")
    adc_headroom_db: float = setting(
        12.0, number(-40, 100), "Full scale above the rms of I or Q with all users at the limit"
    )
    antenna_speed: float | None = setting(
        None, number(1e-9), "In wavelengths a symbol; none is instant"
    )
    position_error: float = setting(
        0.0,
        number(0, limits.REGION),
        "Standard deviation on each axis after a move, in wavelengths",
    )
    crystal_ppm: float = setting(
        0.0,
        number(0, 1000),
        "Each user's is uniform within ± this, and shifts its carrier and its sample clock",
    )
    start_offset: float = setting(
        0.0,
        number(0, limits.START_OFFSET),
        "Samples that the receiver hears before the first symbol, unknown to it",
    )
    rx_gain_db: float = setting(
        0.0, number(-200, 200), "On signal and noise alike, unknown to the receiver"
    )
    dc_offset_db: float | None = setting(
        None,
        number(-200, 100),
        "Its power against the received signal's, with all users at the limit",
    )


@attrs.frozen(kw_only=True)
class Keys:
    seed: int = setting(
        0, whole(0), "With `trial` it fixes the channel, the offsets, the data and the noise"
    )
    trial: int = setting(0, whole(0), "The number of the draw")
    snr_db: float | tuple[float, ...] = setting(
        10.0,
        _numbers(-100, 200),
        "P / σ² on each subcarrier; a list gives one a user",
        converter=_frozen,
    )
    ofdm: Numerology = attrs.field(factory=Numerology)
    array: ArrayKeys = attrs.field(factory=ArrayKeys)
    channel: ChannelKeys = attrs.field(factory=ChannelKeys)
    file: Reading = attrs.field(factory=Reading)
    control: ControlKeys = attrs.field(factory=ControlKeys)
    run: RunKeys = attrs.field(factory=RunKeys)
    impairments: ImpairmentKeys = attrs.field(factory=ImpairmentKeys)
