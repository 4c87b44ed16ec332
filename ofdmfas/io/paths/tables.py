"""Paths by column, from a table or the arrays of a .npz or .mat file. Units are checked here."""

import cmath
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.columns import (
    LABELS,
    UNITS,
    Column,
    count_known,
    find_columns,
    unit_factor,
    with_unit,
)
from ofdmfas.io.paths.source import Found, Source, amplitude, like_radians
from ofdmfas.io.tables.cells import NameKey, is_missing, is_number, name_key, one_spelling
from ofdmfas.io.tables.table import Row, Table, place
from ofdmfas.io.tables.totals import is_summary, total_rows
from ofdmfas.numerics.arrays import Array, Complex, Integers, Mask, Real
from ofdmfas.validation import limits

Where: TypeAlias = Callable[[str, int], str]  # names the cell of a quantity and a path
SLACK = 1e-2  # radians by which a printed angle may pass its range


def headed_table(
    source: Source,
    count_known: Callable[[Sequence[str]], int],
    with_unit: Callable[[str, str], str],
    find_columns: Callable[[Sequence[str], str, list[str]], dict[str, Column]],
) -> tuple[Table, Row, list[Row], dict[str, Column]]:
    """The table, its header, the rows under that and the columns, by the headings of a path file
    or of a scan. The header is the row with the most known names.
    """
    table = source.table.with_hashed_names()
    header = max(table.top, key=lambda row: count_known(row.cells[:1000]))
    rows = table.under(header)
    if units := table.units_row(rows):
        names = [with_unit(name, units.cell(at)) for at, name in enumerate(header.cells)]
        header, rows = Row(header.line, names), rows[1:]
    heading = f"{source}, line {header.line}"
    columns = find_columns(header.cells, heading, source.notes)
    if "user" not in columns:
        raise InputError(
            f"{heading} has no user; add that column, with a number or name in each row"
        )
    table.check_widths(rows, header)
    source.notes += table.skipped_rows(header)
    return table, header, rows, columns


def where_in(source: Source, rows: list[Row], columns: dict[str, Column]) -> Where:
    def where(quantity: str, index: int) -> str:
        position, name, _ = columns[quantity]
        return place(str(source), rows[index].line, position, name)

    return where


def paths_of_table(source: Source) -> Found:
    table, header, rows, columns = headed_table(source, count_known, with_unit, find_columns)
    if not rows:
        raise InputError(f"{source}, line {header.line}: no paths follow the header")
    rows = _without_totals(source, table, rows, columns, header)
    where = where_in(source, rows, columns)
    places = {quantity: c.position for quantity, c in columns.items() if quantity not in LABELS}
    there = np.array([not all(is_missing(row.cell(at)) for at in places.values()) for row in rows])
    paths = [row for row, kept in zip(rows, there, strict=True) if kept]
    is_complex = "gain" in places and not (
        "phase" in places and all(is_number(row.cell(places["gain"])) for row in paths)
    )
    real = [quantity for quantity in places if quantity != "gain" or not is_complex]
    numbers = np.full((len(rows), len(real)), np.nan)
    numbers[there] = table.numbers(paths, [places[quantity] for quantity in real], header)
    values: dict[str, Array] = dict(zip(real, numbers.T, strict=True))
    if is_complex:
        values["gain"] = np.full(len(rows), np.nan, complex)
        for index in np.flatnonzero(there).tolist():
            values["gain"][index] = complex_in(
                rows[index].cell(places["gain"]), where("gain", index)
            )
    labels = {q: [row.cell(c.position) for row in rows] for q, c in columns.items() if q in LABELS}
    return _found_in(source, labels, values, columns, where)


def _without_totals(
    source: Source, table: Table, rows: list[Row], columns: dict[str, Column], header: Row
) -> list[Row]:
    """Sums of delays and of angles are no path's, whatever their row is called."""
    summed = [c.position for q, c in columns.items() if q not in (*LABELS, "gain")]
    filled = [row for row in rows if all(is_number(row.cell(at)) for at in summed)]
    sums = total_rows(table.numbers(filled, summed, header), least_columns=3) if filled else []
    totals = [filled[index] for index in sums]
    if is_summary((last := rows[-1]).cell(columns["user"].position)) and last not in totals:
        raise InputError(
            f"{source}, line {last.line} looks like a summary of the rows above; delete it, or "
            "rename it if it is a user"
        )
    source.notes += [f"line {row.line} is left out, as the total of other rows" for row in totals]
    return [row for row in rows if row not in totals]


def complex_in(cell: str, where: str, name: str = "gain") -> complex:
    # A real number is refused, since a column called gain often holds decibels or a power.
    text = cell.replace(" ", "").replace(",", ".").replace("i", "j")
    try:
        if "j" in text and cmath.isfinite(value := complex(text)):
            return value
    except ValueError:
        pass
    raise InputError(
        f"{where}: {cell[:40]!r} is not a complex amplitude such as 0.3-0.1j; write one, or use "
        f"the columns {name}_re and {name}_im, or {name}_db or magnitude with a phase"
    )


def paths_of_arrays(source: Source) -> Found:
    """They are (users, paths), or flat beside ``user``."""
    named = _group(source)
    columns = find_columns(list(named), str(source), source.notes)
    arrays = {q: named[column.name] for q, column in columns.items() if q not in LABELS}
    shape, listed_users = arrays["delay"].shape, "user" in columns
    for quantity, array in arrays.items():
        # MATLAB has no flat arrays, and rows and columns get mixed.
        flat = listed_users and array.squeeze().shape == arrays["delay"].squeeze().shape
        if array.shape != shape and not flat:
            raise InputError(
                f"{source}: {columns[quantity].name} has shape {array.shape}, but "
                f"{columns['delay'].name} has {shape}; give each array one value a path"
            )
        if array.dtype.kind not in ("biufc" if quantity == "gain" else "biuf"):
            kind = "numbers" if quantity == "gain" else "real numbers"
            raise InputError(f"{source}, {columns[quantity].name} must be an array of {kind}")
    if len(shape) > 2 or not arrays["delay"].size:
        raise InputError(
            f"{source}: the arrays have shape {shape}; they must be flat or (users, paths)"
        )
    if not listed_users and len(shape) != 2:
        raise InputError(
            f"{source}: flat arrays do not say whose each path is; add an array called user, "
            "or give them the shape (users, paths)"
        )

    def where(quantity: str, index: int) -> str:
        name = columns.get(quantity, columns["delay"]).name
        return f"{source}, {name}{[int(i) for i in np.unravel_index(index, shape)]}"

    given = {"user": np.arange(len(arrays["delay"]) if shape else 1)}
    given |= {q: named[column.name] for q, column in columns.items() if q in LABELS}
    labels = {
        quantity: _labels(source, quantity, array, shape)
        for quantity, array in given.items()
        if quantity == "user" or array.size > 1
    }
    values = {q: array.astype(np.result_type(array, float)).ravel() for q, array in arrays.items()}
    return _found_in(source, labels, values, columns, where)


def _group(source: Source) -> dict[str, Array]:
    """The file's own arrays, or the fields of the struct that holds the paths."""
    groups: dict[str, dict[str, Array]] = {"": {}}
    for key, array in source.arrays.items():
        struct, _, name = key.rpartition(".") if source.suffix == ".mat" else ("", "", key)
        groups.setdefault(struct, {})[name] = array
    known = {struct: count_known(list(named)) for struct, named in groups.items()}
    whole = [struct for struct in groups if known[struct] >= 4] or [
        max(known, key=known.__getitem__)
    ]
    if len(whole) > 1 and not (source.reading.node is None and "" in whole):
        node = source.node()
        if not (whole := [struct for struct in whole if struct.casefold() == node]):
            raise InputError(
                f"{source} has paths in each of {listed(s for s in known if known[s] >= 4)}; name "
                "one with file.node (in Python, node=)"
            )
    if beside := [key for key in source.arrays if count_known([key.rpartition(".")[2]])]:
        others = [key for key in beside if key.rpartition(".")[0] != whole[0]]
        if others and source.suffix == ".mat" and source.reading.node is None:
            source.notes.append(f"{listed(others)} is left out, as it stands apart from the paths")
    return groups[whole[0]]


def _labels(source: Source, name: str, array: Array, shape: tuple[int, ...]) -> list[str]:
    """The label of each path."""
    if array.dtype.kind not in "iufUS":
        raise InputError(f"{source}: {name} must hold numbers or strings; try astype(str)")
    texts = np.char.decode(array, "latin-1") if array.dtype.kind == "S" else array
    labels = [str(label).strip() for label in texts.ravel().tolist()]
    if array.size == np.prod(shape) and array.squeeze().shape in (shape, (array.size,), ()):
        return labels
    if len(shape) == 2 and array.size == shape[0]:
        return [label for label in labels for _ in range(shape[1])]
    if name != "user":
        return [""] * int(np.prod(shape))
    raise InputError(
        f"{source}: user has shape {array.shape}, which does not fit the other arrays' {shape}; "
        "give one user a path, or one a row"
    )


def number_users(labels: Sequence[str], where: Where) -> tuple[list[str], Integers]:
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


def _chosen_rows(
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


def _found_in(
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
    rows = np.flatnonzero(there & _chosen_rows(source, labels, owner, columns))
    kept = {quantity: column[rows] for quantity, column in values.items()}
    cells = _Cells(source, kept, columns, lambda quantity, index: where(quantity, rows[index]))
    return Found(users, owner[rows], cells.paths())


class _Cells:
    """The values of the paths, as written and in our units."""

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
