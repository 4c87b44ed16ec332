"""Everything that defines a run, as sections of checked keys, and which of them a call reads."""

import copy
import operator
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas.errors import InputError, ModelWarning, blaming, gathering, notify, suggest
from ofdmfas.io.migrations import current_keys, stored_keys
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.pilots import plan_for
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.files import guarding_inputs
from ofdmfas.scenario.keys import DEFAULTS, FIELDS, PRESETS, STAGE, ImpairmentKeys, Keys, region_of
from ofdmfas.scenario.parts import is_part, part_name, with_field
from ofdmfas.validation.checks import check_choice, check_kind, check_whole
from ofdmfas.validation.settings import noting_reads

FORMAT_VERSION = 1
PRESET = "ofdm.preset"  # stands for other keys, which are what is stored
CARRIER = "ofdm.carrier_hz"
SECTIONS: dict[str, Any] = {f.name: f.type for f in attrs.fields(Keys) if f.name not in DEFAULTS}


@attrs.frozen(init=False)
class Scenario(Keys):
    """Everything that defines a run, as checked keys. The page on scenarios lists them all.

    Args:
        settings: Changes to the defaults, by dotted keys or by sections as dicts.
        **more: The same as keywords.

    Example:
        >>> from ofdmfas.flows import Scenario
        >>> Scenario({"control.scheme": "mm"}, snr_db=20, array={"antennas": 6}).array.antennas
        6
    """

    _preset: str | None = attrs.field(default=None, eq=False, repr=False, kw_only=True)
    states_power: bool = attrs.field(default=False, eq=False, repr=False, kw_only=True)
    states_carrier: bool = attrs.field(default=False, eq=False, repr=False, kw_only=True)

    @noting_reads(None)
    def __init__(self, settings: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        check_kind(
            "a scenario", settings or {}, Mapping, "a dict of keys (load_scenario reads files)"
        )
        given = current_keys(flatten(settings or {}) | flatten(more))  # it may have been stored
        check_whole("version", given.pop("version", FORMAT_VERSION), 1, FORMAT_VERSION)
        stated: dict[str, Any] = {"states_carrier": CARRIER in given}
        check_choice(PRESET, preset := str(given.pop(PRESET, None)).lower(), ("none", *PRESETS))
        given = _preset_keys(preset) | given
        own = {key: given.pop(key) for key in list(given) if key.startswith(STAGE)}
        fields = _by_section({key: _understood(key, value) for key, value in given.items()})
        for section in fields.keys() & SECTIONS:
            with blaming(f"{section}."):
                fields[section] = SECTIONS[section](**fields[section])
        for key, value in own.items():
            keys = fields.get("impairments", ImpairmentKeys())
            stages = with_field(keys.stages or (), key.removeprefix(STAGE), value)
            fields["impairments"] = attrs.evolve(keys, stages=stages)
        stated["states_power"] = "snr_db" in given or given.get("link.tx_power_dbm") is not None
        self.__attrs_init__(**fields, preset=preset if preset in PRESETS else None, **stated)
        if self.link.tx_power_dbm is not None and self.snr_db != DEFAULTS["snr_db"]:
            raise InputError(
                "link.tx_power_dbm and link.noise_figure_db replace snr_db; leave it out"
            )
        if self.impairments.speed_kmh is not None and self.impairments.doppler:
            raise InputError("give either impairments.speed_kmh or impairments.doppler")

    def __repr__(self) -> str:
        return f"Scenario({textwrap.shorten(str(self.changes()), 400)})"

    def replace(self, settings: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some keys changed, given as to the constructor."""
        keys, changes = self._keys(), flatten(settings or {}) | flatten(more)
        if not self.states_power:
            del keys["snr_db"]
        if not self.states_carrier:
            del keys[CARRIER]
        if PRESET in changes:  # which takes the place of all that was not stated
            implied = DEFAULTS | _preset_keys(self._preset)
            keys = {
                k: v for k, v in keys.items() if not (k.startswith("ofdm.") and v == implied[k])
            }
        return type(self)(keys | {PRESET: self._preset} | changes)

    @noting_reads(None)
    def _of_trial(self, number: int) -> Self:
        """As ``replace``, but quick, since no other key needs checking."""
        object.__setattr__(other := copy.copy(self), "trial", number)
        return other

    def as_dict(self) -> dict[str, Any]:
        """Every key by section, ready for JSON. A part of your own appears by its name."""
        keys = {key: _plain(value) for key, value in stored_keys(self._keys()).items()}
        return {"version": FORMAT_VERSION} | _by_section(keys)

    def changes(self) -> dict[str, Any]:
        """The dotted keys that differ from their defaults, ready for JSON."""
        keys = {key: _plain(value) for key, value in self._keys().items()}
        return {key: value for key, value in keys.items() if value != DEFAULTS[key]}

    def stated(self) -> dict[str, Any]:
        """The keys off their defaults with their Python values, apart from those of ``ofdm``."""
        keys = self._keys()
        return {key: keys[key] for key in self.changes() if not key.startswith("ofdm.")}

    def code(self) -> dict[str, Any]:
        """The dotted keys that hold parts of your own, with those parts."""
        return {key: value for key, value in self._keys().items() if is_part(value)}

    @noting_reads(None)
    def _keys(self) -> dict[str, Any]:
        return dict(zip(DEFAULTS, operator.attrgetter(*DEFAULTS)(self), strict=True))

    @property
    def region(self) -> Aperture:
        """Where the antennas may stand."""
        return region_of(self.array)

    @property
    def power(self) -> Real:
        """Each user's limit P, against unit noise."""
        if (budget := self.link.snr_db(self.ofdm)) is not None:
            return np.full(self.channel.users, 10 ** (budget / 10))
        if np.shape(self.snr_db) not in ((), (self.channel.users,)):
            raise InputError(
                f"snr_db must be one number, or one for each of {self.channel.users} users"
            )
        return np.full(self.channel.users, 10 ** (np.asarray(self.snr_db) / 10))


def doppler_of(scenario: Scenario) -> float:
    """The largest shift, in subcarrier spacings."""
    grid, speed = scenario.ofdm, scenario.impairments.speed_kmh
    if speed is None:
        return scenario.impairments.doppler
    doppler = speed / 3.6 / grid.wavelength * grid.subcarriers / grid.bandwidth_hz
    if doppler > 0.5:
        raise InputError(f"impairments.speed_kmh shifts by {doppler:.2g} subcarriers; at most 0.5")
    return doppler


def _preset_keys(name: str | None) -> dict[str, Any]:
    return {f"ofdm.{key}": value for key, value in PRESETS.get(name or "", {}).items()}


def pilots_of(scenario: Scenario) -> str:
    """The name of its pilot plan. Cyclic shifts leave too few subcarriers to null interferers."""
    shifts = scenario.control.cyclic_shifts
    if shifts is None and scenario.interference.sources:
        shifts = False
    return plan_for(scenario.control.pilots, shifts, scenario.channel.users, scenario.ofdm)


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested sections as dotted keys."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if name in SECTIONS and attrs.has(type(value)):
            value = attrs.asdict(value, recurse=False)
        key = f"{prefix}{name}"
        flat |= flatten(value, f"{key}.") if isinstance(value, Mapping) else {key: value}
    return flat


def _by_section(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Nest dotted keys, as the inverse of ``flatten``."""
    sections: dict[str, Any] = {}
    for key, value in keys.items():
        section, _, name = key.rpartition(".")
        (sections.setdefault(section, {}) if section else sections)[name] = value
    return sections


def _understood(key: str, value: Any) -> Any:
    """A value as people write it."""
    if key not in FIELDS:
        raise InputError(f"unknown key {key!r}; {_nearest(key)}")
    if DEFAULTS[key] is None and isinstance(value, str) and value.lower() == "none":
        return None
    if isinstance(value, float) and FIELDS[key].type in (int, int | None) and value.is_integer():
        return int(value)  # such as 1e4
    return value


def _nearest(key: str) -> str:
    if inside := [known for known in DEFAULTS if known.startswith(f"{key}.")]:
        return f"it is a section, with keys such as {inside[0]!r}"
    moved = [known for known in DEFAULTS if known.rpartition(".")[2] == key.rpartition(".")[2]]
    return f"did you mean {moved[0]!r}?" if moved else suggest(key, DEFAULTS)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if is_part(value):
        return part_name(value)
    return value.item() if isinstance(value, np.generic) else value


class Call:
    """Watches the work that is done for a scenario. A key counts as used once it has been read.

    So code reads a key only where that key takes effect.

    unread    the keys off their defaults that nothing has read so far, with their values
    warnings  all that were given, shown or not, each once
    """

    def __init__(self, scenario: Scenario | None, only: Callable[[str], bool] = bool) -> None:
        stated = scenario.stated() if scenario else {}
        self.unread = {key: value for key, value in stated.items() if only(key)}
        self._said: list[str] = []
        self._inputs: set[str] = set()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._said))

    @contextmanager
    def watching(self) -> Iterator["Call"]:
        """Within it, reads and warnings count, and no file that is read can be an output."""
        with noting_reads(self.unread), gathering(self._said), guarding_inputs(self._inputs):
            yield self

    def name_unread(self, who: str) -> None:
        """Warn of the keys that were not read, as ``who`` takes no notice of them."""
        if self.unread:
            warn_of_ignored(who, sorted(self.unread))


def warn_of_ignored(who: str, keys: list[str]) -> None:
    notify(f"{who} takes no notice of {', '.join(keys)}", ModelWarning)
