"""From the columns of a table, or arrays named like them, to paths. Units are checked here."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.columns import UNITS, Column, unit_factor
from ofdmfas.io.paths.source import Found, Source, amplitude, like_radians
from ofdmfas.io.tables.cells import NameKey, name_key, one_spelling
from ofdmfas.numerics.arrays import Array, Complex, Integers, Mask, Real
from ofdmfas.validation import limits


def number_users(
    labels: Sequence[str], where: Callable[[str, int], str]
) -> tuple[list[str], Integers]:
    """The users, sorted so that the rows' order does not matter, and each row's place there."""
    keys: dict[str, NameKey] = {}
    spelt: dict[NameKey, tuple[str, int]] = {}
    for index, label in enumerate(labels):
        if label in keys:
            continue
        if not label or label.casefold() in ("nan", "#n/a"):
            raise InputError(f"{where('user', index)}: the user is missing; give one in every row")
        if len(label) > 1000:
            raise InputError(
                f"{where('user', index)}: a user's name can have at most 1,000 characters"
            )
        keys[label] = key = name_key(label)
        first = spelt.setdefault(key, (label, index))[0]
        if one_spelling(first) != one_spelling(label) and not _is_numbered(key):
            raise InputError(
                f"{where('user', index)}: {first!r} and {label!r} may be one user or two; spell "
                "them alike, or further apart"
            )
    ranks = {key: rank for rank, key in enumerate(sorted(spelt))}
    if all(map(_is_numbered, ranks)) and (start := int(min(ranks)[1])) <= 1:
        for expected, key in enumerate(ranks, start=start):
            if key[1] != expected:
                raise InputError(
                    f"{where('user', spelt[key][1])}: there is a user {key[1]} but no user "
                    f"{expected}; if that user has no paths, give it one with zero gain, and "
                    "otherwise number the users without a gap"
                )
    names = [str(key[1]) if _is_numbered(key) else spelt[key][0] for key in ranks]
    return names, np.array([ranks[keys[label]] for label in labels])


def chosen_rows(
    source: Source,
    labels: Mapping[str, Sequence[str]],
    owner: Integers,
    columns: Mapping[str, Column],
) -> Mask:
    """Paths to several nodes, or of several times, are not one channel."""
    kept = np.ones(len(owner), bool)
    for what in ("node", "step"):
        if what not in labels:
            continue
        values, which = _distinct(labels[what])
        mixed = len(np.unique(owner * len(values) + which)) > len(np.unique(owner))
        if getattr(source.reading, what) is None and not mixed:
            continue
        if getattr(source.reading, what) is None and len(values) == len(owner):
            source.notes.append(
                f"{columns[what].name} is left out; if it parts channels, set file.{what}"
            )
        elif what == "step":
            kept &= which == source.step(len(values))
        else:
            keys, node = [name_key(value) for value in values], source.node()
            if node is None or name_key(node) not in keys:
                raise InputError(
                    f"{source}: {columns[what].name} has the nodes {listed(values)}; name the one "
                    "with the array in file.node (in Python, node=)"
                )
            kept &= which == keys.index(name_key(node))
    return kept


def _distinct(labels: Sequence[str]) -> tuple[list[str], Integers]:
    try:
        values = sorted(set(labels), key=lambda label: float(label.replace(",", ".")))
    except ValueError:
        values = sorted(set(labels), key=name_key)
    places = {value: place for place, value in enumerate(values)}
    return values, np.array([places[label] for label in labels])


def _is_numbered(key: NameKey) -> bool:
    return len(key) == 3 and key[0] == key[2] == ""


Where: TypeAlias = Callable[[str, int], str]  # names the cell of a quantity and a path
SLACK = 1e-2  # radians by which a printed angle may pass its range


def found_in(
    source: Source,
    labels: Mapping[str, Sequence[str]],
    values: Mapping[str, Array],
    columns: Mapping[str, Column],
    where: Where,
) -> Found:
    """From one label and one value of each quantity a row. A row that is all NaN is no path."""
    users, owner = number_users(labels["user"], where)
    there = ~np.all([np.isnan(column) for column in values.values()], axis=0)
    if "decibels" in values:  # in any other form, a gain of 0 is none
        # A user's only row is meant as a path.
        there &= ~source.padding([*values.values(), np.bincount(owner)[owner] == 1])
    rows = np.flatnonzero(there & chosen_rows(source, labels, owner, columns))
    cells = _Cells(
        source,
        {q: column[rows] for q, column in values.items()},
        columns,
        lambda q, i: where(q, rows[i]),
    )
    return Found(users, owner[rows], cells.paths())


class _Cells:
    def __init__(
        self, source: Source, values: dict[str, Array], columns: Mapping[str, Column], where: Where
    ) -> None:
        self._source, self._values, self._columns, self._where = source, values, columns, where
        for quantity, column in values.items():
            silent = column == -np.inf if quantity == "decibels" else False
            if (bad := ~(np.isfinite(column) | silent)).any():
                index = int(bad.argmax())
                raise InputError(f"{where(quantity, index)} is {column[index]}; it must be finite")
        self._scaled: dict[str, Real] = {
            quantity: column * unit_factor(quantity, columns[quantity].unit, source.numerology)
            for quantity, column in values.items()
            if quantity in UNITS
        }

    def paths(self) -> dict[str, Array]:
        scaled = self._scaled
        self._check_delays()
        angles = [q for q in ("theta", "zenith", "elevation", "phi", "azimuth") if q in scaled]
        self._check_units(angles)
        gain = self._gain()
        self._check_directions(gain != 0)
        if "distance" in scaled:
            self._refuse("distance", (scaled["distance"] <= 0) & (gain != 0), "must be positive")
        if "elevation" in scaled:
            scaled["zenith"] = np.pi / 2 - scaled.pop("elevation")
        return {q: column for q, column in scaled.items() if q != "phase"} | {"gain": gain}

    def _gain(self) -> Complex:
        values, source = self._values, self._source
        gain: Array
        if "gain_re" in values:
            gain = values["gain_re"] + 1j * values["gain_im"]
        elif "decibels" in values:
            unit, decibels = self._columns["decibels"].unit, values["decibels"]
            self._refuse("decibels", abs(decibels) * np.isfinite(decibels) > 3000, "is too large")
            gain = source.gain_of(decibels, 0) if unit == "dbm" else amplitude(decibels)
            gain = 1 / gain if unit == "loss" else gain
        else:
            gain = values[name := "gain" if "gain" in values else "magnitude"]
            if np.iscomplexobj(gain) and gain.imag.any():
                if self._scaled.pop("phase", None) is not None:
                    source.notes.append(
                        f"{self._columns['phase'].name} is left out, as the gain is complex"
                    )
            elif "phase" in values or (gain.real[gain != 0] < -10).all():
                mend = (
                    "is no magnitude; if the column is in decibels, rename it gain_db, with a phase"
                )
                self._refuse(name, gain.real < 0, mend)
        if "phase" in self._scaled:
            self._check_units(["phase"])
            gain = gain * np.exp(1j * self._scaled["phase"])
        seconds = self._scaled["delay"] / source.numerology.bandwidth_hz
        return source.at_baseband(gain.astype(complex), seconds, usually=True)

    def _check_delays(self) -> None:
        delay = self._scaled["delay"]
        self._refuse(
            "delay",
            (abs(delay) > limits.DELAY) & (self._source.reading.remove_delay is None),
            f"is over the limit of {limits.DELAY:,} samples; check the unit in the column's name",
        )
        if self._columns["delay"].unit == "samples" and abs(delay).max(initial=0) < 1e-4:
            self._refuse("delay", delay != 0, "looks like seconds; rename the column delay_s")

    def _check_units(self, names: Sequence[str]) -> None:
        for name in names:
            # A phase that has not been wrapped may be large, but then it is not within +-360.
            degrees = name != "phase" or abs(self._scaled[name]).max(initial=0) <= 360
            if self._columns[name].unit == "rad" and degrees:
                mend = f"is over a turn in radians; if in degrees, rename the column {name}_deg"
                self._refuse(name, abs(self._scaled[name]) > 6.3, mend)
        if all(self._columns[n].unit == "deg" and like_radians(self._values[n]) for n in names):
            raise InputError(
                f"{self._where(names[0], 0)}: no angle is over 6.3, which looks like radians; "
                f"rename the columns {' and '.join(f'{n}_rad' for n in names)}, after converting "
                "if they are degrees"
            )

    def _check_directions(self, heard: Mask) -> None:
        scaled, notes = self._scaled, self._source.notes
        if "elevation" in scaled:
            mend = (
                "is over a right angle; if it is measured from straight up, call the column zenith"
            )
            self._refuse("elevation", abs(scaled["elevation"]) > np.pi / 2 + SLACK, mend)
        if "zenith" in scaled:
            below, zenith = heard & (scaled["zenith"] < -SLACK), scaled["zenith"]
            if abs(zenith[heard]).max(initial=0) <= np.pi / 2 + SLACK:
                mend = "is no zenith; if it is measured from the horizon, call the column elevation"
                self._refuse("zenith", below, mend)
            if (outside := heard & (abs(zenith - np.pi / 2) > np.pi / 2 + SLACK)).any():
                notes.append(
                    f"{outside.sum()} zeniths lie outside 0 to 180 degrees, and go over a pole"
                )
        if "phi" in scaled and (heard & (abs(scaled["phi"] - np.pi / 2) > np.pi / 2 + SLACK)).any():
            notes.append(
                "phi goes beyond 0 to 180 degrees, as a ray tracer's azimuth does. If these angles "
                "point towards the source, call them zenith and azimuth, or every path is mirrored"
            )

    def _refuse(self, quantity: str, bad: Mask, fault: str) -> None:
        if bad.any():
            index = int(bad.argmax())
            value = self._values[quantity][index].real
            raise InputError(f"{self._where(quantity, index)}: {value:g} {fault}")
