"""Paths by column, from a table or the arrays of a .npz or .mat file. Units are checked here."""

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.source import Source, amplitude, like_radians, paths_of
from ofdmfas.io.tables.cells import NameKey, is_missing, moments, name_key, one_spelling
from ofdmfas.io.tables.columns import ANGLES, LABELS, UNITS, Fields, Form, Schema, vocabulary
from ofdmfas.io.tables.totals import total_rows
from ofdmfas.model import Paths
from ofdmfas.numerics.arrays import Array, Complex, Integers, Mask, Real
from ofdmfas.validation import limits

SLACK = 1e-2  # radians by which a printed angle may pass its range
USERS = {"user": "user userid username userindex"}
_PHASED: list[Form] = [("decibels", "phase"), ("magnitude", "phase")]
GAINS = [("gain_re", "gain_im"), ("gain",), *_PHASED]
_DIRECTIONS: list[Form] = [("theta", "phi"), ("zenith", "azimuth"), ("elevation", "azimuth")]
_NAMES = {
    "node": "node rx rxid rxindex receiver bs bsid basestation ap cell",
    "step": "step timestep timeindex time times snapshot frame realization run trial drop",
    "gain_re": "gainre gainreal",
    "gain_im": "gainim gainimag",
    "magnitude": "magnitude mag amplitude amp gainmag gainmagnitude gainabs",
    "decibels": "gaindb pathgaindb powerdb powerdbw magnitudedb amplitudedb",
    "decibels dbm": "powerdbm receivedpowerdbm rxpowerdbm",
    "decibels loss": "lossdb pathlossdb attenuationdb",
    **{name: name for name in ("gain", "phase", "delay", "doppler", *ANGLES)},
    "distance m": "distancem distancemetres distancemeters",
    "distance wavelengths": "distancewavelengths distancewavelength distancelambda",
    **{"zenith rad": "thetar", "azimuth rad": "phir", "delay s": "tau"},  # Sionna's
}
PATHS = Schema(
    vocabulary(USERS | _NAMES),
    needs=[GAINS, [("delay",)], _DIRECTIONS],
    optional=("user", "node", "step", "doppler", "distance"),
    advice="a path file has user, gain_re and gain_im (or gain_db and phase_deg), a delay (such as "
    "delay_samples or delay_ns), and theta_rad and phi_rad, or zenith_rad and azimuth_rad",
    rivals=[GAINS[:2], _DIRECTIONS[:2]],
    spare=("node", "step", "decibels", "magnitude", "phase", "elevation", "thetar", "phir", "tau"),
    telling="phase|gain|power|loss|atten|ampl|magn|doppler|elev|offset|polar|weight|valid|mask|"
    "^distance$",
)


def read_columns(source: Source) -> Paths:
    """Read one label and one value of each quantity a row. A row that is all NaN is no path."""
    fields = _of_arrays(source) if source.arrays else _of_table(source)
    users, owner = number_users(fields)
    values = {q: column for q, column in fields.values.items() if q not in LABELS}
    kept = ~np.all([np.isnan(column) for column in values.values()], axis=0)
    if "decibels" in values:  # in any other form, a gain of 0 is none
        # A user's only row is meant as a path.
        kept &= ~source.padding([*values.values(), np.bincount(owner)[owner] == 1])
    for what in ("node", "step"):
        kept &= _chosen_rows(source, fields, what, owner) if what in fields.values else True
    return paths_of(source, users, owner[kept], **_paths(source, fields.only(kept)))


def _of_table(source: Source) -> Fields:
    """Sums of delays and of angles are no path's, whatever their row is called."""
    fields = Fields.of_table(source.table, PATHS, source.notes)
    summed = np.transpose([v for q, v in fields.values.items() if q not in (*LABELS, "gain")])
    totals = total_rows(summed, least_columns=3)
    source.notes += [f"{fields.where('', r)} is left out, as the total of others" for r in totals]
    return fields.only(~np.isin(range(len(summed)), totals))


def _of_arrays(source: Source) -> Fields:
    """They are (users, paths), or flat beside ``user``."""
    named = _group(source)
    columns = PATHS.find(list(named), str(source), source.notes)
    given = {quantity: named[column.name] for quantity, column in columns.items()}
    shape = given["delay"].shape
    if len(shape) > 2 or ("user" not in given and len(shape) < 2):
        raise InputError(
            f"{source}: arrays of shape {shape} do not say whose each path is; give them the shape "
            "(users, paths), or make them flat and add an array called user"
        )
    arrays = {} if "user" in given else {"user": np.arange(shape[0])[:, None]}
    for quantity, array in given.items():
        # MATLAB has no flat arrays, and rows and columns get mixed.
        flat = "user" in given and array.squeeze().shape == given["delay"].squeeze().shape
        flat |= quantity in LABELS and array.shape == (np.prod(shape),)
        if array.shape == shape or flat:
            arrays[quantity] = array.reshape(shape)
        elif quantity in LABELS and len(shape) == 2 and array.size == shape[0]:
            arrays[quantity] = array.reshape(-1, 1)
        elif quantity not in ("node", "step"):
            raise InputError(
                f"{source}: {columns[quantity].name} has shape {array.shape}, but "
                f"{columns['delay'].name} has {shape}; give each array one value a path"
            )
    return Fields.of_arrays(str(source), columns, arrays)


def _group(source: Source) -> dict[str, Array]:
    """Give the file's own arrays, or the fields of the struct that holds the paths."""
    groups: dict[str, dict[str, Array]] = {"": {}}
    for key, array in source.arrays.items():
        struct, _, name = key.rpartition(".") if source.suffix == ".mat" else ("", "", key)
        groups.setdefault(struct, {})[name] = array
    known = {struct: len(PATHS.quantities(named)) for struct, named in groups.items()}
    whole = [struct for struct in groups if known[struct] >= min(4, max(known.values()))]
    chosen = whole[source.node(whole, [""] * ("" in whole)) if len(whole) > 1 else 0]
    apart = (f"{s}.{n}" for s in groups if s != chosen for n in groups[s] if PATHS.quantities([n]))
    if others := listed(name.lstrip(".") for name in apart):
        source.notes.append(f"{others} is left out, as it stands apart from the paths")
    return groups[chosen]


def number_users(fields: Fields) -> tuple[list[str], Integers]:
    """List the users, sorted whatever the rows' order, and give each row's place among them."""
    if "user" not in fields.values:
        raise InputError(f"{fields.file} has no user; add that column, with a name in each row")
    labels, which = fields.labels("user")

    keys, first = [*map(name_key, labels)], dict[NameKey, int]()
    numbers = {key: key[1] for key in keys if key[::2] == ("", "")}
    for at, (label, key) in enumerate(zip(labels, keys, strict=True)):
        if is_missing(label) or len(label) > 1000:
            mend = "give each row a number, or a name of up to 1,000 characters"
            fields.refuse("user", which == at, f"is no user; {mend}")
        other = labels[first.setdefault(key, at)]
        if one_spelling(other) != one_spelling(label) and key not in numbers:
            mend = "spell them alike, or further apart"
            fields.refuse("user", which == at, f"and {other!r} may be one user or two; {mend}")
    ranks = {key: rank for rank, key in enumerate(sorted(first))}
    if len(numbers) == len(ranks) and (start := int(min(ranks)[1])) <= 1:
        mend = "if it has no paths, give it one with zero gain, or else number users without a gap"
        for key in (key for key, rank in ranks.items() if numbers[key] != start + rank):
            fault = f"is a user, but {start + ranks[key]} is none; {mend}"
            fields.refuse("user", which == first[key], fault)
    names = [str(numbers.get(key, labels[first[key]])) for key in ranks]
    return names, np.take([ranks[key] for key in keys], which)


def _chosen_rows(source: Source, fields: Fields, what: str, owner: Integers) -> Mask | bool:
    """Paths to several nodes, or of several times, are not one channel."""
    labels, which = fields.labels(what)
    if getattr(source.reading, what) is None:
        if len(np.unique(owner * len(labels) + which)) == len(np.unique(owner)):
            return True
        if len(labels) == len(owner):
            name = fields.columns[what].name
            source.notes.append(f"{name} is left out; if it parts channels, set file.{what}")
            return True
    if what == "node":
        return np.asarray(which == source.node(labels))
    order = sorted(zip(moments(labels) or map(name_key, labels), range(len(labels)), strict=True))
    return np.asarray(which == order[source.step(len(labels))][1])


def _paths(source: Source, fields: Fields) -> dict[str, Array]:
    """Convert the paths' values to the model's units, and refuse what looks like another unit."""
    for quantity, column in fields.values.items():
        if quantity not in LABELS:
            bad = ~np.isfinite(column) & ((column != -np.inf) | (quantity != "decibels"))
            fields.refuse(quantity, bad, "or an empty cell is no value; fill it in")
    scaled = {q: fields.scaled(q, source.numerology) for q in fields.values if q in UNITS}
    scaled.pop("phase", None)
    late = abs(scaled["delay"])
    fault = f"is over the limit of {limits.DELAY:,} samples; check the unit in the column's name"
    fields.refuse("delay", (late > limits.DELAY) & (source.reading.remove_delay is None), fault)
    if fields.columns["delay"].unit == "samples" and late.max(initial=0) < 1e-4:
        fields.refuse("delay", late > 0, "looks like seconds; rename the column delay_s")
    _check_angles(fields, [quantity for quantity in ANGLES if quantity in scaled])
    gain = gains_of(source, fields)
    _check_directions(fields, scaled, gain != 0, source.notes)
    if "distance" in scaled:
        fields.refuse("distance", (scaled["distance"] <= 0) & (gain != 0), "must be positive")
    if "elevation" in scaled:
        scaled["zenith"] = np.pi / 2 - scaled.pop("elevation")
    seconds = scaled["delay"] / source.numerology.bandwidth_hz
    return scaled | {"gain": source.at_baseband(gain, seconds)}


@np.errstate(invalid="ignore")
def gains_of(source: Source, fields: Fields, *, turn: float = 6.3) -> Complex:
    """Give each row's complex amplitude, from any of ``GAINS``.

    A phase over ``turn`` radians looks like degrees, unless some are too large for those.
    """
    values, phased = fields.values, "phase" in fields.values
    name = "gain" if "gain" in values else "magnitude"
    gain: Array
    if "gain_re" in values:
        gain = values["gain_re"] + 1j * values["gain_im"]
    elif "decibels" in values:
        unit, decibels = fields.columns["decibels"].unit, values["decibels"]
        fields.refuse("decibels", np.isfinite(decibels) & (abs(decibels) > 3000), "is too large")
        gain = source.gain_of(decibels, 0) if unit == "dbm" else amplitude(decibels)
        gain = 1 / gain if unit == "loss" else gain
    elif np.nan_to_num((gain := values[name]).imag).any():
        if phased:
            source.notes.append(f"{fields.columns['phase'].name} is left out: the gain is complex")
        phased = False
    elif phased or (gain.real[gain != 0] < -10).all():
        mend = "if the column is in decibels, rename it gain_db or magnitude_db, with a phase"
        fields.refuse(name, gain.real < 0, f"is no magnitude; {mend}")
    if phased:
        largest = np.nanmax(abs(values["phase"]), initial=0)
        _check_angles(fields, ["phase"], turn if largest <= 360 else np.inf)
        gain = gain * np.exp(1j * fields.scaled("phase", source.numerology))
    return gain.astype(complex)


def _check_angles(fields: Fields, names: list[str], turn: float = 6.3) -> None:
    for name in names:
        if fields.columns[name].unit == "rad":
            mend = f"is over a turn in radians; rename the column {name}_deg, or wrap the radians"
            fields.refuse(name, abs(fields.values[name]) > turn, mend)
    if all(fields.columns[n].unit == "deg" and like_radians(fields.values[n]) for n in names):
        raise InputError(
            f"{fields.file}, {fields.where(names[0], 0)}: no angle is over 6.3, which looks like "
            f"radians; rename the columns {' and '.join(f'{n}_rad' for n in names)}, after "
            "converting if they are degrees"
        )


def _check_directions(fields: Fields, rad: dict[str, Real], heard: Mask, notes: list[str]) -> None:
    outside = {q: heard & (abs(rad[q] - np.pi / 2) > np.pi / 2 + SLACK) for q in rad}
    if "elevation" in rad:
        mend = "is over a right angle; if it is measured from straight up, call the column zenith"
        fields.refuse("elevation", abs(rad["elevation"]) > np.pi / 2 + SLACK, mend)
    if "zenith" in rad and outside["zenith"].any():
        mend = "is no zenith; if it is measured from the horizon, call the column elevation"
        level = abs(rad["zenith"][heard]).max() <= np.pi / 2 + SLACK
        fields.refuse("zenith", outside["zenith"] & level, mend)
        count = outside["zenith"].sum()
        notes.append(f"{count} zeniths lie outside 0 to 180 degrees, and go over a pole")
    if "phi" in rad and outside["phi"].any():
        notes.append(
            "phi goes beyond 0 to 180 degrees, as a ray tracer's azimuth does. If these angles "
            "point towards the source, call them zenith and azimuth, or every path is mirrored"
        )
