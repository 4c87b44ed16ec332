"""What the columns of a path file mean: their names and their units."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ofdmfas.errors import InputError, listed
from ofdmfas.io.tables.table import plain_name
from ofdmfas.model import Numerology

_ANGLE = {"rad": 1.0, "deg": math.pi / 180}
UNITS: dict[str, dict[str, float]] = {
    "delay": {"samples": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12},
    **dict.fromkeys(["theta", "phi", "zenith", "elevation", "azimuth", "phase"], _ANGLE),
    "doppler": {"hz": 1.0, "khz": 1e3},
    "distance": {"wavelengths": 1.0, "m": 1.0},
}
_LONG_UNITS = {
    "samples": "sample",
    "s": "sec second seconds",
    "ns": "nsec nanoseconds",
    "us": "usec microseconds",
    "rad": "radian radians",
    "deg": "degree degrees",
    "m": "metres meters",
    "wavelengths": "wavelength lambda",
}
# The names that need no further unit, by the quantity and the unit that they stand for.
_NAMES = {
    ("user", ""): "user userid username userindex",
    ("node", ""): "node rx rxid rxindex receiver bs bsid basestation ap cell",
    ("step", ""): "step timestep timeindex time times snapshot frame realization run trial drop",
    ("gain", ""): "gain",
    ("gain_re", ""): "gainre gainreal",
    ("gain_im", ""): "gainim gainimag",
    ("magnitude", ""): "magnitude mag amplitude amp gainmag gainmagnitude gainabs",
    ("decibels", "db"): "gaindb pathgaindb powerdb powerdbw magnitudedb amplitudedb",
    ("decibels", "dbm"): "powerdbm receivedpowerdbm rxpowerdbm",
    ("decibels", "loss"): "lossdb pathlossdb attenuationdb",
}
_SIONNA = {"thetar": ("zenith", "rad"), "phir": ("azimuth", "rad"), "tau": ("delay", "s")}
LABELS = ("user", "node", "step")
# Each list's forms are tried in order. What a file has beyond the one taken is left out.
_GAINS = [("gain_re", "gain_im"), ("gain",), ("decibels", "phase"), ("magnitude", "phase")]
_ANGLES: list[tuple[str, ...]] = [("theta", "phi"), ("zenith", "azimuth"), ("elevation", "azimuth")]
_TELLING = re.compile(
    r"phase|gain|power|loss|atten|ampl|magn|doppler|elev|offset|polar|weight|valid|mask"
)
_FORMS = (
    "a path file has user, gain_re and gain_im (or gain_db and phase_deg), a delay (such as "
    "delay_samples or delay_ns), and theta_rad and phi_rad, or zenith_rad and azimuth_rad"
)


class Column(NamedTuple):
    """A recognised column: its place among the names, its name as written, and its unit."""

    position: int
    name: str
    unit: str


_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in names.split()} | {
    quantity + spelling: (quantity, unit)
    for quantity, units in UNITS.items()
    for unit in units
    for spelling in (unit, *_LONG_UNITS.get(unit, "").split())
}


def count_known(names: Sequence[str]) -> int:
    """How many of the names belong to a path file, with a unit or without."""
    return sum(n in _MEANINGS or n in UNITS or n in _SIONNA for n in map(plain_name, names))


def meaning_of(name: str) -> tuple[str, str] | None:
    """The quantity and the unit that a name stands for."""
    return _MEANINGS.get(plain_name(name)) or _SIONNA.get(plain_name(name))


def with_unit(name: str, unit: str) -> str:
    """A heading, with the unit from the row under it where that makes a known name."""
    return f"{name} {unit}" if plain_name(name + unit) in _MEANINGS else name


def find_columns(names: Sequence[str], source: str, notes: list[str]) -> dict[str, Column]:
    """The column of each quantity that is used. Any other that might matter gets a note."""
    found, spare = _recognised(names, source)
    _refuse_conflict(found, ("gain_re", "gain_im"), ("gain",), source)
    _refuse_conflict(found, ("theta", "phi"), ("zenith", "azimuth"), source)
    gain, angles = (_form(found, forms) for forms in (_GAINS, _ANGLES))
    others = [name for name in names if plain_name(name) not in _MEANINGS | _SIONNA]
    needed = [*gain, "delay", *angles]
    for quantity in (*needed, "doppler", *["phase"] * (gain == ("gain",))):
        if quantity not in found:
            _refuse_unknown_unit(quantity, others, source)
    if missing := [quantity for quantity in needed if quantity not in found]:
        raise InputError(f"{source} has no {' or '.join(missing)}; {_FORMS}")
    used = {*needed, *LABELS, "doppler", "distance", *["phase"] * (gain == ("gain",))}
    spare += [column.name for quantity, column in found.items() if quantity not in used]
    telling = [n for n in others if _TELLING.search(plain_name(n)) or plain_name(n) in UNITS]
    if spare or telling:
        taken = listed((found[quantity].name for quantity in needed), 6)
        notes.append(f"left out: {listed([*spare, *telling])}. The paths are taken from {taken}")
    return {quantity: column for quantity, column in found.items() if quantity in used}


def unit_factor(quantity: str, unit: str, numerology: Numerology) -> float:
    """The factor to samples, radians, subcarrier spacings or wavelengths."""
    factor = UNITS[quantity][unit]
    if (quantity, unit) == ("distance", "m"):
        return 1 / numerology.wavelength
    if quantity == "doppler":
        return factor * numerology.subcarriers / numerology.bandwidth_hz
    return factor * numerology.bandwidth_hz if quantity == "delay" and unit != "samples" else factor


def _recognised(names: Sequence[str], source: str) -> tuple[dict[str, Column], list[str]]:
    found: dict[str, Column] = {}
    spare = []
    for position, name in enumerate(names):
        if meaning := _MEANINGS.get(plain_name(name)):
            quantity, unit = meaning
            if quantity not in found:
                found[quantity] = Column(position, name, unit)
            elif quantity in ("node", "step", "decibels", "magnitude", "phase", "elevation"):
                spare.append(name)
            else:
                raise InputError(
                    f"{source}: {found[quantity].name!r} and {name!r} both give the {quantity}; "
                    "keep one"
                )
    for position, name in enumerate(names):
        quantity, unit = _SIONNA.get(plain_name(name), ("", ""))
        if quantity and not found.keys() & {quantity, *["theta"] * (unit == "rad")}:
            found[quantity] = Column(position, name, unit)
    return found, spare


def _form(found: Mapping[str, Column], forms: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The first that is whole, or else the first that is begun."""
    whole = (form for form in forms if found.keys() >= set(form))
    begun = (form for form in forms if found.keys() & set(form) - {"phase"})
    return next(whole, None) or next(begun, forms[0])


def _refuse_conflict(
    found: Mapping[str, Column], usual: tuple[str, ...], other: tuple[str, ...], source: str
) -> None:
    first, second = ([found[q].name for q in form if q in found] for form in (usual, other))
    if first and second:
        raise InputError(
            f"{source}: {first[0]!r} conflicts with {second[0]!r}; "
            f"keep either {' and '.join(usual)}, or {' and '.join(other)}"
        )


def _refuse_unknown_unit(quantity: str, names: Sequence[str], source: str) -> None:
    # With no angle recognised, the file may be of any form. A ray tracer's is the likelier.
    upright = ("zenith", "elevation")
    stems = {"theta": ("theta", *upright), "zenith": upright, "phi": ("phi", "azimuth")}
    for stem in stems.get(quantity, [quantity]):
        for name in names:
            if stem in UNITS and plain_name(name).startswith(stem):
                choices = " or ".join(f"{stem}_{unit}" for unit in UNITS[stem])
                if stem in ("theta", "phi"):
                    choices += "; but call a ray tracer's angles zenith and azimuth, with the unit"
                raise InputError(f"{source}: {name!r} names no known unit; rename it {choices}")
