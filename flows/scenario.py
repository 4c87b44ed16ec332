"""Everything that defines a run, as sections of checked keys."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.checks import (
    check_kind,
    check_whole,
)
from ofdmfas.errors import InputError, suggest
from ofdmfas.flows.keys import Keys, region_of
from ofdmfas.model import Region

FORMAT_VERSION = 1


@attrs.frozen(init=False)
class Scenario(Keys):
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
            if isinstance(value, float) and key in _COUNTS and value.is_integer():
                value = int(value)  # such as 1e4
            section, _, name = key.rpartition(".")
            (fields.setdefault(section, {}) if section else fields)[name] = value
        for section in fields.keys() - DEFAULTS.keys():
            try:
                fields[section] = type(getattr(Keys(), section))(**fields[section])
            except InputError as error:
                raise InputError(f"{section}.{error}") from None
        self.__attrs_init__(**fields)

    def replace(self, settings: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some keys changed, given as to the constructor."""
        return type(self)(self._keys() | flatten(settings or {}), **more)

    def as_dict(self) -> dict[str, Any]:
        """Every key by section, ready for JSON. A function of your own appears by its name."""
        keys = attrs.asdict(self, value_serializer=lambda _, __, value: _plain(value))
        return {"version": FORMAT_VERSION, **keys}

    def changes(self) -> dict[str, Any]:
        """The dotted keys that differ from their defaults, as in ``as_dict``."""
        keys = flatten(self.as_dict())
        return {key: keys[key] for key in DEFAULTS if keys[key] != DEFAULTS[key]}

    def code(self) -> dict[str, Callable[..., Any]]:
        """The dotted keys that hold functions of your own, with those."""
        return {key: value for key, value in self._keys().items() if callable(value)}

    def _keys(self) -> dict[str, Any]:
        return flatten(attrs.asdict(self, recurse=False))

    @property
    def region(self) -> Region:
        """Where the antennas may stand."""
        return region_of(self.array)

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
        if attrs.has(type(value)) and not callable(value):
            value = attrs.asdict(value, recurse=False)
        key = f"{prefix}{name}"
        flat |= flatten(value, f"{key}.") if isinstance(value, Mapping) else {key: value}
    return flat


def _counts(section: type, prefix: str = "") -> Iterator[str]:
    """The keys that take whole numbers."""
    for field in attrs.fields(section):
        if isinstance(field.type, type) and attrs.has(field.type):
            yield from _counts(field.type, f"{field.name}.")
        elif field.type in (int, int | None):
            yield prefix + field.name


DEFAULTS = flatten(attrs.asdict(Keys()))
_COUNTS = set(_counts(Keys))


def _nearest(key: str) -> str:
    if inside := [known for known in DEFAULTS if known.startswith(f"{key}.")]:
        return f"it is a section, with keys such as {inside[0]!r}"
    moved = [known for known in DEFAULTS if known.rpartition(".")[2] == key.rpartition(".")[2]]
    return f"did you mean {moved[0]!r}?" if moved else suggest(key, DEFAULTS)


def _plain(value: Any) -> Any:
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return value.item() if isinstance(value, np.generic) else value
