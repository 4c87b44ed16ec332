"""What the columns of a scan mean."""

from collections.abc import Sequence

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.columns import Column, meaning_of
from ofdmfas.io.tables.table import plain_name

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
AXES = ("x", "y", "z")
# Tried in order.
H_FORMS = [("h_re", "h_im"), ("h",), ("magnitude", "phase"), ("decibels", "phase")]
_LENGTHS = {unit: unit for unit in METRES} | dict.fromkeys(["metres", "meters"], "m")
_LENGTHS |= dict.fromkeys(["wavelengths", "wavelength", "lambda", "\u03bb"], "wavelengths")
_PARTS = {
    ("h_re", ""): "re real",
    ("h_im", ""): "im imag",
    ("magnitude", ""): "magnitude mag abs amplitude amp",
    ("decibels", ""): "db magnitudedb magdb amplitudedb",
    ("phase", "rad"): "phaserad phaseradians",
    ("phase", "deg"): "phasedeg phasedegrees",
    ("phase", ""): "phase",
}
_MEANINGS = {
    **{h + name: m for m, names in _PARTS.items() for name in names.split() for h in ("", "h")},
    **{h + name: m for m, ns in _PARTS.items() for name in ns.split() for h in ("gain", "s21")},
    **dict.fromkeys(["h", "s21"], ("h", "")),
    **{axis + name: (axis, unit) for axis in AXES for name, unit in (_LENGTHS | {"": ""}).items()},
    **{f + unit: ("frequency", unit) for f in ("frequency", "freq", "f") for unit in (*HERTZ, "")},
    **dict.fromkeys(["subcarrier", "subcarriers", "subcarrierindex"], ("subcarrier", "")),
}
_UNITS: dict[str, tuple[str, ...]] = dict.fromkeys(AXES, ("m", "mm", "wavelengths"))
_UNITS |= {"phase": ("deg", "rad"), "frequency": ("hz", "ghz")}
_FORMS = (
    "a scan has user, x_m and y_m (or _mm, _wavelengths), and h_re and h_im (or magnitude or "
    "magnitude_db, with phase_deg); across frequency, also subcarrier or frequency_hz"
)


def count_known(names: Sequence[str]) -> int:
    return sum(_meaning(name) is not None for name in names)


def is_of_scan(names: Sequence[str]) -> bool:
    """Whether they hold a position, or h by that name."""
    found = {meaning[0] for name in names if (meaning := _meaning(name))}
    return bool(found & {"x", "y"} or {"hre", "h"} & set(map(plain_name, names))) and len(found) > 1


def is_of_paths(names: Sequence[str]) -> bool:
    """Whether they hold a delay or a direction, as every path file does and no scan."""
    quantities = {meaning[0] for name in names if (meaning := meaning_of(name))}
    return bool(quantities & {"delay", "theta", "zenith"})


def with_unit(name: str, unit: str) -> str:
    """A heading, with the unit from the row under it where that makes a known name."""
    return f"{name} {unit}" if plain_name(unit) and _meaning(name + unit) else name


def find_columns(names: Sequence[str], source: str, notes: list[str]) -> dict[str, Column]:
    """The column of each quantity that is used. The others get a note."""
    found: dict[str, Column] = {}
    for position, name in enumerate(names):
        if meaning := _meaning(name):
            quantity, unit = meaning
            if quantity in found:
                raise InputError(
                    f"{source}: {found[quantity].name!r} and {name!r} both give the {quantity}; "
                    "keep one"
                )
            found[quantity] = Column(position, name, unit)
    form = next((form for form in H_FORMS if found.keys() >= set(form)), None)
    if form is None or not found.keys() & {"x", "y"}:
        raise InputError(f"{source} has no {'x' if form else 'whole h'}; {_FORMS}")
    used = {"user", *AXES, *form, "frequency" if "frequency" in found else "subcarrier"}
    found = {quantity: column for quantity, column in found.items() if quantity in used}
    others = [name for name in names if name and name not in [c.name for c in found.values()]]
    unitless = [(q, column.name) for q, column in found.items() if q in _UNITS and not column.unit]
    for name in others:  # such as y_in, without which the scan would pass for a line
        stem = name.casefold().replace("(", "_").replace(" ", "_").partition("_")[0]
        unitless += [(stem, name)] * (stem in ("x", "y", "frequency") and stem not in found)
    for quantity, name in unitless:
        choices = " or ".join(f"{quantity}_{unit}" for unit in _UNITS[quantity])
        raise InputError(f"{source}: {name!r} names no known unit; rename it {choices}")
    if others:
        notes.append(f"left out: {listed(others)}")
    return found


def _meaning(name: str) -> tuple[str, str] | None:
    return ("user", "") if meaning_of(name) == ("user", "") else _MEANINGS.get(plain_name(name))
