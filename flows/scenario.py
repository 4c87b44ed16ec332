"""Everything that defines a run, as sections of checked keys."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import attrs
import numpy as np
from attrs.validators import optional

from ofdmfas import limits
from ofdmfas.arrays import Real
from ofdmfas.checks import (
    check_kind,
    check_number,
    check_whole,
    flag,
    number,
    one_of,
    whole,
)
from ofdmfas.dsp.symbols import KINDS
from ofdmfas.errors import InputError, suggest
from ofdmfas.model import Numerology, Region
from ofdmfas.optimize.registry import check_scheme
from ofdmfas.optimize.search.attempt import MAX_EFFORT

FORMAT_VERSION = 1


def _key(default: Any, validator: Any, **options: Any) -> Any:
    """A key. One whose default is None may be left off."""
    check = optional(validator) if default is None else validator
    return attrs.field(default=default, validator=check, **options)


def _frozen(value: Any) -> Any:
    return (
        tuple(np.ravel(value).tolist())
        if isinstance(value, np.ndarray)
        else (tuple(value) if isinstance(value, list) else value)
    )


def _numbers(low: float, high: float, count: int | None = None) -> Any:
    """A validator for one number, or a list of them."""

    def check(_: Any, field: Any, value: Any) -> None:
        several = isinstance(value, tuple)
        if several and count not in (None, len(value)):
            raise InputError(f"{field.name} must be one number or {count}, got {list(value)}")
        for item in value if several else [value]:
            check_number(field.name, item, low, high)

    return check


def _scheme(_: Any, field: Any, value: Any) -> None:
    check_scheme(field.name, value)


@attrs.frozen(kw_only=True)
class ArrayKeys:
    antennas: int = _key(4, whole(1, limits.ANTENNAS))
    region: float | tuple[float, float] = _key(
        3.0, _numbers(0, limits.REGION, 2), converter=_frozen
    )
    min_spacing: float = _key(0.5, number(0, limits.REGION))


@attrs.frozen(kw_only=True)
class ChannelKeys:
    users: int = _key(5, whole(1, limits.USERS))
    paths: int = _key(4, whole(1, limits.PATHS))
    max_delay: float = _key(8.0, number(0, limits.DELAY))
    delay_spread: float | None = _key(None, number(1e-3))
    rician_k_db: float | None = _key(None, number(-100, 100))
    normalization: str = _key("unitary", one_of("unitary", "paper"))
    taps: int | None = _key(None, whole(1, limits.FILTER_TAPS))


@attrs.frozen(kw_only=True)
class ControlKeys:
    scheme: str | Callable[..., Any] = _key("joint", _scheme)
    csi: str = _key("estimated", one_of("estimated", "perfect"))
    latency: int = _key(2, whole(0, 10**6))
    effort: float = _key(1.0, number(1e-3, MAX_EFFORT))
    layouts: int | None = _key(None, whole(1, 256))
    refit: bool = _key(True, flag)
    tracking: bool = _key(True, flag)
    pilot_share: float = _key(0.2, number(1e-4, 0.9))
    robust: bool = _key(True, flag)


@attrs.frozen(kw_only=True)
class RunKeys:
    symbols: int = _key(2000, whole(1, 10**12))
    warmup: int = _key(0, whole(0))
    chunk: int | None = _key(None, whole(1))
    threads: int | None = _key(None, whole(1))
    source: str = _key("qpsk", one_of(*KINDS))
    dtype: str = _key("complex64", one_of("complex64", "complex128"))
    baseline: bool = _key(True, flag)


@attrs.frozen(kw_only=True)
class ImpairmentKeys:
    cfo: float = _key(0.0, number(0, 0.5))
    timing_offset: float = _key(0.0, number(0, 1024))
    phase_noise: float = _key(0.0, number(0, 1))
    pa_backoff_db: float | None = _key(None, number(-40, 100))
    pa_smoothness: float = _key(2.0, number(0.1, 100))
    doppler: float = _key(0.0, number(0, 0.5))
    adc_bits: int | None = _key(None, whole(1, 24))
    adc_headroom_db: float = _key(12.0, number(-40, 100))
    antenna_speed: float | None = _key(None, number(1e-9))
    position_error: float = _key(0.0, number(0, limits.REGION))


@attrs.frozen(kw_only=True)
class _Keys:
    seed: int = _key(0, whole(0))
    trial: int = _key(0, whole(0))
    snr_db: float | tuple[float, ...] = _key(10.0, _numbers(-100, 200), converter=_frozen)
    ofdm: Numerology = attrs.field(factory=Numerology)
    array: ArrayKeys = attrs.field(factory=ArrayKeys)
    channel: ChannelKeys = attrs.field(factory=ChannelKeys)
    control: ControlKeys = attrs.field(factory=ControlKeys)
    run: RunKeys = attrs.field(factory=RunKeys)
    impairments: ImpairmentKeys = attrs.field(factory=ImpairmentKeys)


@attrs.frozen(init=False)
class Scenario(_Keys):
    """The defaults, changed by dotted keys, by sections as dicts, or by both.

    >>> Scenario({"control.scheme": "mm"}, snr_db=20, array={"antennas": 6}).array.antennas
    6
    """

    def __init__(self, settings: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        check_kind(
            "a scenario", settings or {}, Mapping, "a dict of keys (load_scenario reads files)"
        )
        given = flatten(settings or {}) | flatten(more)
        check_whole("version", given.pop("version", FORMAT_VERSION), 1, FORMAT_VERSION)
        fields: dict[str, Any] = {}
        for key, value in given.items():
            if key not in DEFAULTS:
                raise InputError(f"unknown key {key!r}; {_nearest(key)}")
            if DEFAULTS[key] is None and isinstance(value, str) and value.lower() == "none":
                value = None
            section, _, name = key.rpartition(".")
            (fields.setdefault(section, {}) if section else fields)[name] = value
        for section in fields.keys() - DEFAULTS.keys():
            try:
                fields[section] = type(getattr(_Keys(), section))(**fields[section])
            except InputError as error:
                raise InputError(f"{section}.{error}") from None
        self.__attrs_init__(**fields)

    def replace(self, settings: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some keys changed, given as to the constructor."""
        return type(self)(flatten(attrs.asdict(self)) | flatten(settings or {}), **more)

    def as_dict(self) -> dict[str, Any]:
        """Every key by section, ready for JSON. A scheme of your own appears by its name."""
        keys = attrs.asdict(self, value_serializer=lambda _, __, value: _plain(value))
        return {"version": FORMAT_VERSION, **keys}

    @property
    def region(self) -> Region:
        """Where the antennas may stand."""
        width, height = np.broadcast_to(self.array.region, 2).tolist()
        return Region(width=width, height=height, min_spacing=self.array.min_spacing)

    @property
    def power(self) -> Real:
        """Each user's limit P, against unit noise."""
        if np.shape(self.snr_db) not in ((), (self.channel.users,)):
            raise InputError(
                f"snr_db must be one number, or one for each of {self.channel.users} users"
            )
        return np.full(self.channel.users, 10 ** (np.asarray(self.snr_db) / 10))


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested sections as dotted keys."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        value = attrs.asdict(value) if attrs.has(type(value)) and not callable(value) else value
        key = f"{prefix}{name}"
        flat |= flatten(value, f"{key}.") if isinstance(value, Mapping) else {key: value}
    return flat


DEFAULTS = flatten(attrs.asdict(_Keys()))


def _nearest(key: str) -> str:
    if inside := [known for known in DEFAULTS if known.startswith(f"{key}.")]:
        return f"it is a section, with keys such as {inside[0]!r}"
    moved = [known for known in DEFAULTS if known.rpartition(".")[2] == key.rpartition(".")[2]]
    return f"did you mean {moved[0]!r}?" if moved else suggest(key, DEFAULTS)


def _plain(value: Any) -> Any:
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return value.item() if isinstance(value, np.generic) else value
