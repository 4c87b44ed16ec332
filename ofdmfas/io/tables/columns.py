"""Columns that are found by their names, with their units: of path tables, scans and patterns."""

import cmath
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Self, TypeAlias

import attrs
import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.tables.cells import is_missing, is_number
from ofdmfas.io.tables.table import Row, Table, place, plain_name, starts_with_units
from ofdmfas.io.tables.totals import is_summary
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Array, Integers, Mask, Real

AXES = ("x", "y", "z")
ANGLES = ("theta", "zenith", "elevation", "phi", "azimuth")
LABELS = ("user", "node", "step", "file", "parameter")  # the quantities that are no numbers
# By quantity, each unit in seconds, radians, hertz or metres; None where it is the model's own.
UNITS: dict[str, Mapping[str, float | None]] = {
    "delay": {"samples": None, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12},
    **{angle: {"rad": 1.0, "deg": math.pi / 180} for angle in (*ANGLES, "phase")},
    "doppler": {"hz": 1.0, "khz": 1e3},
    **{f: {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9} for f in ("frequency", "carrier")},
    **{x: {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "wavelengths": None} for x in (*AXES, "distance")},
}
_SPELLINGS = {
    "samples": "sample",
    "s": "sec second seconds",
    "ns": "nsec nanoseconds",
    "us": "usec microseconds",
    "rad": "radian radians",
    "deg": "degree degrees",
    "m": "metres meters",
    "wavelengths": "wavelength lambda \u03bb",
}
_FRAMING = re.compile(r"[-=]{5,}|END|!.*")  # what instruments write round their rows

Vocabulary: TypeAlias = Mapping[str, tuple[str, str]]  # by plain name, a quantity and its unit
Form: TypeAlias = tuple[str, ...]


def vocabulary(names: Mapping[str, str]) -> dict[str, tuple[str, str]]:
    """Spell out each quantity's names, alone and with its units. A key may fix one: "delay s"."""
    known = {}
    for key, spellings in names.items():
        quantity, _, fixed = key.partition(" ")
        for name in spellings.split():
            known[name] = quantity, fixed
            for unit in UNITS.get(quantity, ()):
                endings = (unit, *_SPELLINGS.get(unit, "").split())
                known |= {name + ending: (quantity, unit) for ending in endings}
    return known


class Column(NamedTuple):
    """A recognised column: its place among the names, its name as written, and its unit."""

    position: int
    name: str
    unit: str


@attrs.frozen
class Schema:
    """What the columns of one kind of file may be.

    known     the names, from ``vocabulary``
    needs     for each thing that is needed, the forms that it may take. The first whole one counts
    optional  the other quantities that are used
    advice    what such a file has, for a message
    rivals    pairs of forms that must not be mixed
    spare     the quantities and names that yield to another column, where two give the same
    telling   a pattern for the names that get a note if they are left out
    """

    known: Vocabulary
    needs: Sequence[Sequence[Form]]
    optional: Form
    advice: str
    rivals: Sequence[Sequence[Form]] = ()
    spare: Form = ()
    telling: str = "."

    def quantities(self, names: Iterable[str]) -> list[str]:
        """List what the known names stand for."""
        return [self.known[name][0] for name in map(plain_name, names) if name in self.known]

    def find(self, names: Sequence[str], file: str, notes: list[str]) -> dict[str, Column]:
        """Find the column of each quantity that is used. Any other that may matter gets a note."""
        found = self._recognised(names, file)
        needed = [quantity for forms in self.needs for quantity in _form(found, forms)]
        used = [*needed, *self.optional, *["phase"] * ("gain" in needed)]
        columns = {quantity: column for quantity, column in found.items() if quantity in used}
        others = [name for name in names if name not in [c.name for c in columns.values()]]
        for name in others:
            quantity, unit = self.known.get(re.split(r"[\W_]", name.casefold())[0], ("", ""))
            # With no angle recognised, the file may be of any form.
            wanted = quantity in used or (quantity in ANGLES and not found.keys() & {*ANGLES})
            if wanted and quantity in UNITS and quantity not in found and not unit:
                mend = " or ".join(f"{quantity}_{unit}" for unit in UNITS[quantity])
                if quantity in ("theta", "phi"):
                    mend += "; but call a ray tracer's angles zenith and azimuth, with the unit"
                raise InputError(f"{file}: {name!r} names no known unit; rename it {mend}")
        if missing := [quantity for quantity in needed if quantity not in found]:
            raise InputError(f"{file} has no {' or '.join(missing)}; {self.advice}")
        if told := [n for n in others if self.quantities([n]) or re.search(self.telling, n, re.I)]:
            taken = listed(found[quantity].name for quantity in needed)
            notes.append(f"left out: {listed(told)}. Taken are {taken}")
        return columns

    def _recognised(self, names: Sequence[str], file: str) -> dict[str, Column]:
        found: dict[str, Column] = {}
        for at, name in sorted(enumerate(names), key=lambda n: plain_name(n[1]) in self.spare):
            quantity, unit = self.known.get(plain_name(name), ("", ""))
            pairs = (pair[::order] for pair in self.rivals for order in (1, -1))
            rivals = [q for own, other in pairs if quantity in own for q in other if q in found]
            if not quantity or (quantity in UNITS and not unit):
                continue
            if not rivals and quantity not in found:
                found[quantity] = Column(at, name, unit)
            elif not {quantity, plain_name(name)} & {*self.spare}:
                first = found[(rivals or [quantity])[0]].name
                fault = f"conflicts with {name!r}" if rivals else f"and {name!r} both give it"
                raise InputError(f"{file}: {first!r} {fault}; keep one form of the {quantity}")
        return found


def _form(found: Mapping[str, Column], forms: Sequence[Form]) -> Form:
    """Choose the first form that is whole, or else the first that is begun."""
    whole = (form for form in forms if found.keys() >= set(form))
    begun = (form for form in forms if found.keys() & set(form) - {"phase"})
    return next(whole, None) or next(begun, forms[0])


@attrs.frozen(eq=False)
class Fields:
    """A file's ``values`` by quantity, as written: one a row, and NaN where there is none.

    ``where(quantity, row)`` names a cell, and ``where("", row)`` its row.
    """

    file: str
    columns: Mapping[str, Column]
    values: dict[str, Array]
    where: Callable[[str, int], str]

    @classmethod
    def of_table(cls, table: Table, schema: Schema, notes: list[str]) -> Self:
        """Read the rows under the one with the most known names."""
        header = max(table.top, key=lambda row: len(schema.quantities(row.cells[:1000])))
        table = headed(table, header, schema.known)
        names, rows = [*map(table.heading, range(len(header.cells)))], table.rows
        columns = schema.find(names, f"{table.file}, line {header.line}", notes)
        table.check_rows(notes)
        users = table.cells(columns["user"].position) if "user" in columns else []
        if len(users) > 1 and is_summary(users[-1]) and users.count(users[-1]) == 1:
            notes.append(f"line {rows.pop().line} is left out, as the total or mean of other rows")

        def where(quantity: str, index: int) -> str:
            line = f"line {rows[index].line}"
            return place(line, *columns[quantity][:2]) if quantity else line

        cells = {q: table.cells(column.position) for q, column in columns.items()}
        values = {q: np.array(cells.pop(q), object) for q in LABELS if q in cells}
        gains = (is_number(cell) or is_missing(cell) for cell in cells.get("gain", ()))
        if "gain" in cells and not ("phase" in cells and all(gains)):
            each = ((cell, where("gain", i)) for i, cell in enumerate(cells.pop("gain")))
            values["gain"] = np.array([_complex(cell, f"{table.file}, {at}") for cell, at in each])
        numbers = table.numbers([columns[quantity].position for quantity in cells], gaps=True)
        values |= zip(cells, numbers.T, strict=True)
        return cls(table.file, columns, values, where)

    @classmethod
    def of_arrays(cls, file: str, columns: Mapping[str, Column], arrays: dict[str, Array]) -> Self:
        """Broadcast the arrays of these columns against each other, and flatten them."""
        shape, values = np.broadcast_shapes(*(array.shape for array in arrays.values())), {}
        for quantity, array in arrays.items():
            kinds, what = ("biufc", "numbers") if quantity == "gain" else ("biuf", "real numbers")
            kinds, what = ("iufUS", "numbers or strings") if quantity in LABELS else (kinds, what)
            if array.dtype.kind not in kinds or not array.size:
                raise InputError(f"{file}, {columns[quantity].name} must be an array of {what}")
            array = np.char.decode(array, "latin-1") if array.dtype.kind == "S" else array
            array = array if quantity in LABELS else array.astype(np.result_type(array, float))
            values[quantity] = np.broadcast_to(array, shape).ravel()

        def where(quantity: str, index: int) -> str:
            name = columns[quantity].name if quantity in columns else "element "
            return f"{name}{[int(i) for i in np.unravel_index(index, shape)]}"

        return cls(file, columns, values, where)

    def only(self, kept: Mask) -> Self:
        """Keep these rows."""
        rows, values = np.flatnonzero(kept), {q: own[kept] for q, own in self.values.items()}
        return attrs.evolve(self, values=values, where=lambda q, i: self.where(q, rows[i]))

    def labels(self, quantity: str) -> tuple[list[str], Integers]:
        """List a column's distinct labels, and give each row's place among them."""
        distinct, which = np.unique(self.values[quantity], return_inverse=True)
        return [str(label).strip() for label in distinct.tolist()], which

    def scaled(self, quantity: str, grid: Numerology) -> Real:
        """Convert a column to the model's unit. One that is not there is 0."""
        values = self.values.get(quantity, np.zeros(len(self.values["user"])))
        unit = self.columns[quantity].unit if quantity in self.columns else ""
        return values * unit_factor(quantity, unit, grid)

    def refuse(self, quantity: str, bad: Mask, fault: str) -> None:
        """Refuse the first row that is ``bad``, by its cell and its value."""
        if bad.any():
            value = self.values[quantity][index := int(bad.argmax())]
            shown = repr(str(value)[:40]) if quantity in LABELS else f"{value.real:g}"
            raise InputError(f"{self.file}, {self.where(quantity, index)}: {shown} {fault}")


def unit_factor(quantity: str, unit: str, grid: Numerology) -> float:
    """Give the factor to samples, radians, wavelengths, hertz, or a Doppler shift's spacings."""
    if (factor := UNITS.get(quantity, {}).get(unit)) is None:
        return 1.0
    if quantity == "doppler":
        return factor * grid.subcarriers / grid.bandwidth_hz
    if quantity == "delay":
        return factor * grid.bandwidth_hz
    return factor / grid.wavelength if "m" in UNITS[quantity] else factor


def headed(table: Table, header: Row, known: Vocabulary) -> Table:
    """Keep the rows of values under a header, which takes in any units from the row below it."""
    rows = [row for row in table.under(header) if not _FRAMING.fullmatch(" ".join(row.cells))]
    rows = [row for row in rows if not all(map(is_missing, row.cells))]
    names, has_units = list(header.cells), starts_with_units(rows)
    for at, (name, unit) in enumerate(zip(names, rows[0].cells if rows else (), strict=False)):
        fits = bool(plain_name(unit)) and plain_name(name + unit) in known
        names[at] = f"{name} {unit}".strip() if fits or plain_name(name) not in known else name
        has_units |= fits and not any(map(is_number, rows[0].cells))
    return table.body(Row(header.line, names) if has_units else header, rows[has_units:])


def _complex(cell: str, where: str) -> complex:
    # A real number is refused, since a column called gain often holds decibels or a power.
    if is_missing(cell) or "nan" in cell.casefold():
        return math.nan
    text = cell.replace(" ", "").replace(",", ".").replace("i", "j")
    with suppress(ValueError):
        if "j" in text and cmath.isfinite(value := complex(text)):
            return value
    raise InputError(
        f"{where}: {cell[:40]!r} is not a complex amplitude such as 0.3-0.1j; write one, or use "
        "the columns gain_re and gain_im, or gain_db or magnitude with a phase"
    )
