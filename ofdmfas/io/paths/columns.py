"""What the columns of a path file mean: names, units, and the step from columns to ``Paths``."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ofdmfas import limits
from ofdmfas.arrays import Array, Integers, Mask, Real
from ofdmfas.channel.arrivals import Arrivals
from ofdmfas.channel.near_field import NearField
from ofdmfas.errors import InputError
from ofdmfas.io.tables.table import plain_name
from ofdmfas.model import Numerology, Paths

Where: TypeAlias = Callable[[str, int], str]  # names the cell of a quantity and a path

_ANGLE = {"rad": 1.0, "deg": math.pi / 180}
_UNITS: dict[str, dict[str, float]] = {
    "delay": {"samples": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12},
    "theta": _ANGLE,
    "phi": _ANGLE,
    "zenith": _ANGLE,
    "azimuth": _ANGLE,
    "doppler": {"hz": 1.0, "khz": 1e3},
    "distance": {"wavelengths": 1.0, "m": 1.0},
}
_LONG_UNITS = {"sample": "samples", "sec": "s", "seconds": "s", "radians": "rad", "degrees": "deg"}
_FORMS = (
    "a path file has user, gain_re, gain_im, a delay (such as delay_samples or delay_ns), "
    "and theta_rad and phi_rad, or zenith_rad and azimuth_rad"
)


class Column(NamedTuple):
    """A recognised column: its place among the names, its name as written, and its unit."""

    position: int
    name: str
    unit: str


def _meanings() -> dict[str, tuple[str, str]]:
    names = {
        "user": ("user", "userid", "username", "userindex"),
        "gain": ("gain",),
        "gain_re": ("gainre", "gainreal"),
        "gain_im": ("gainim", "gainimag"),
    }
    meanings = {name: (quantity, "") for quantity in names for name in names[quantity]}
    for quantity, units in _UNITS.items():
        meanings |= {quantity + unit: (quantity, unit) for unit in units}
        meanings |= {
            quantity + long: (quantity, u) for long, u in _LONG_UNITS.items() if u in units
        }
    return meanings


_MEANINGS = _meanings()


def count_known(names: Sequence[str]) -> int:
    """How many of the names belong to a path file, with a unit or without."""
    return sum(name in _MEANINGS or name in _UNITS for name in map(plain_name, names))


def find_columns(names: Sequence[str], source: str) -> dict[str, Column]:
    """The column of each quantity. All but ``user`` and ``doppler`` must be there."""
    found: dict[str, Column] = {}
    for position, name in enumerate(names):
        if meaning := _MEANINGS.get(plain_name(name)):
            quantity, unit = meaning
            if quantity in found:
                raise InputError(
                    f"{source}: {found[quantity].name!r} and {name!r} both give the {quantity}; "
                    "keep one"
                )
            found[quantity] = Column(position, name, unit)
    gain = _one_form(found, ("gain_re", "gain_im"), ("gain",), source)
    angles = _one_form(found, ("theta", "phi"), ("zenith", "azimuth"), source)
    others = [name for name in names if plain_name(name) not in _MEANINGS]
    for quantity in (*gain, "delay", *angles, "doppler", "distance"):
        if quantity not in found:
            _refuse_unknown_unit(quantity, others, source)
    if missing := [quantity for quantity in (*gain, "delay", *angles) if quantity not in found]:
        raise InputError(f"{source} has no {' or '.join(missing)}; {_FORMS}")
    return found


def _one_form(
    found: Mapping[str, Column], usual: tuple[str, ...], other: tuple[str, ...], source: str
) -> tuple[str, ...]:
    first, second = ([found[q].name for q in form if q in found] for form in (usual, other))
    if first and second:
        raise InputError(
            f"{source}: {first[0]!r} conflicts with {second[0]!r}; "
            f"keep either {' and '.join(usual)}, or {' and '.join(other)}"
        )
    return other if second else usual


def _refuse_unknown_unit(quantity: str, names: Sequence[str], source: str) -> None:
    # With no angle recognised, the file may be of either form.
    for stem in {"theta": ("theta", "zenith"), "phi": ("phi", "azimuth")}.get(quantity, [quantity]):
        for name in names:
            if stem in _UNITS and plain_name(name).startswith(stem):
                choices = " or ".join(f"{stem}_{unit}" for unit in _UNITS[stem])
                raise InputError(f"{source}: {name!r} names no known unit; rename it {choices}")


def build_paths(
    users: Sequence[str],
    values: Mapping[str, Array],
    columns: Mapping[str, Column],
    where: Where,
    numerology: Numerology,
) -> Paths:
    """``Paths`` from one user label and one finite value of each quantity for every path."""

    def refuse(quantity: str, bad: Mask, fault: str) -> None:
        if bad.any():
            index = int(bad.argmax())
            raise InputError(f"{where(quantity, index)}: {values[quantity][index]:g} {fault}")

    scaled: dict[str, Real] = {
        q: values[q] * unit_factor(q, columns[q].unit, numerology) for q in _UNITS if q in values
    }
    refuse(
        "delay",
        abs(scaled["delay"]) > limits.DELAY,
        f"is over the limit of {limits.DELAY:,} samples; check the unit in the column's name",
    )
    if columns["delay"].unit == "samples" and abs(scaled["delay"]).max() < 1e-4:
        refuse("delay", scaled["delay"] != 0, "looks like seconds; rename the column delay_s")
    names = ("theta", "phi") if "theta" in values else ("zenith", "azimuth")
    for name in names:
        if columns[name].unit == "rad":
            mend = f"is more than a turn in radians; if in degrees, rename the column {name}_deg"
            refuse(name, abs(scaled[name]) > 6.3, mend)
    if all(columns[n].unit == "deg" and _like_radians(values[n]) for n in names):
        raise InputError(
            f"{where(names[0], 0)}: no angle is over 6.3, which looks like radians; rename the "
            f"columns {names[0]}_rad and {names[1]}_rad, after converting if they are degrees"
        )
    gain = values["gain"] if "gain" in values else values["gain_re"] + 1j * values["gain_im"]
    if "distance" in scaled:
        refuse("distance", (scaled["distance"] <= 0) & (gain != 0), "must be positive")
    rays = _by_user(_number_users(users, where), scaled | {"gain": gain}, where)
    distance = rays.pop("distance", None)
    paths = Arrivals.traced(**rays) if "zenith" in rays else Paths.from_angles(**rays)
    return (
        paths if distance is None else NearField.of(paths, np.where(distance > 0, distance, np.inf))
    )


def unit_factor(quantity: str, unit: str, numerology: Numerology) -> float:
    """The factor to samples, radians or subcarrier spacings."""
    factor = _UNITS[quantity][unit]
    if (quantity, unit) == ("distance", "m"):
        return 1 / numerology.wavelength
    if quantity == "doppler":
        return factor * numerology.subcarriers / numerology.bandwidth_hz
    return factor * numerology.bandwidth_hz if quantity == "delay" and unit != "samples" else factor


def _like_radians(angles: Real) -> bool:
    return bool(abs(angles).max() <= 6.3 and len(np.unique(angles[angles % 1 != 0])) >= 4)


def _number_users(labels: Sequence[str], where: Where) -> Integers:
    """Each path's user index. Users are sorted, so that the order of the rows does not matter."""
    keys: dict[str, tuple[str | int, ...]] = {}
    for index, label in enumerate(labels):
        if label not in keys:
            keys[label] = _sort_key(label, where("user", index))
            if len(keys) > 2 * limits.USERS:
                break
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys.values())))}
    if len(ranks) > limits.USERS or len(keys) > 2 * limits.USERS:
        raise InputError(f"{where('user', 0)}: there are over {limits.USERS:,} users, the limit")
    spelt: dict[tuple[str | int, ...], str] = {}
    for label, key in keys.items():
        if (first := spelt.setdefault(key, label)) != label and not _is_numbered(key):
            raise InputError(
                f"{where('user', labels.index(label))}: {first!r} and {label!r} may be one user "
                "or two; spell them alike, or further apart"
            )
    if all(map(_is_numbered, ranks)):
        numbers = [int(key[1]) for key in ranks]
        for expected, key in enumerate(ranks, start=numbers[0]):
            if numbers[0] <= 1 and key[1] != expected:
                raise InputError(
                    f"{where('user', labels.index(spelt[key]))}: there is a user {key[1]} but no "
                    f"user {expected}; if that user has no paths, give it one with zero gain, "
                    "and otherwise number the users without a gap"
                )
    return np.array([ranks[keys[label]] for label in labels])


def _sort_key(label: str, cell: str) -> tuple[str | int, ...]:
    """Text and numbers in turn, so that ue2 comes before ue10."""
    if not label or label.casefold() in ("nan", "#n/a"):
        raise InputError(f"{cell}: the user is missing; give one in every row")
    if len(label) > 1000:
        raise InputError(f"{cell}: a user's name can have at most 1,000 characters")
    with_decimals = re.fullmatch(r"\+?\d+[.,]\d*(e[-+]?\d\d?)?", label, re.IGNORECASE)
    if with_decimals and (number := float(label.replace(",", "."))).is_integer():
        label = str(int(number))
    parts = re.split(r"(\d+)", " ".join(label.casefold().split()))
    return tuple(int(part) if odd % 2 else part for odd, part in enumerate(parts))


def _is_numbered(key: tuple[str | int, ...]) -> bool:
    return len(key) == 3 and key[0] == key[2] == ""


def _by_user(user: Integers, flat: Mapping[str, Array], where: Where) -> dict[str, Array]:
    """(K, L) arrays, padded with zeros. Each user's paths keep their order."""
    counts: Counter[int] = Counter()
    slot = np.empty_like(user)
    for index, k in enumerate(user.tolist()):
        slot[index] = counts[k]
        counts[k] += 1
        if counts[k] > limits.PATHS:
            raise InputError(
                f"{where('user', index)}: this user is over the limit of {limits.PATHS:,} paths; "
                "keep the strongest"
            )
    shape = (len(counts), max(counts.values()))
    grids = {name: np.zeros(shape, column.dtype) for name, column in flat.items()}
    for name, grid in grids.items():
        grid[user, slot] = flat[name]
    return grids
