"""A scan's table or arrays as rows: one user, point and frequency each."""

import itertools
from collections.abc import Callable

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.paths.array_files import ARRAY_SUFFIXES
from ofdmfas.io.paths.columns import Column
from ofdmfas.io.paths.formats.tables import complex_in
from ofdmfas.io.paths.scans import columns as names
from ofdmfas.io.paths.selection import number_users
from ofdmfas.io.paths.source import Source
from ofdmfas.io.tables.numerals import is_missing
from ofdmfas.io.tables.table import Row, Table, place
from ofdmfas.io.tables.totals import is_summary
from ofdmfas.numerics.arrays import Array, Integers

# The order of axes that their lengths leave open, as meshgrid and Scan have them.
ORDER = ("z", "y", "x", "user", "frequency", "subcarrier")


@attrs.frozen(eq=False)
class Rows:
    """``values`` by quantity, NaN where missing. ``where`` names a quantity's cell in a row."""

    users: list[str]
    owner: Integers
    values: dict[str, Array]
    columns: dict[str, Column]
    where: Callable[[str, int], str]


def is_scan(source: Source) -> bool:
    if source.suffix in ARRAY_SUFFIXES:
        headers = [[key.rpartition(".")[2] for key in source.arrays]]
    else:
        headers = [row.cells[:1000] for row in _top(source.table)]
    return any(map(names.is_of_scan, headers)) and not any(map(names.is_of_paths, headers))


def rows_of(source: Source) -> Rows:
    return _of_arrays(source) if source.suffix in ARRAY_SUFFIXES else _of_table(source)


def _top(table: Table) -> list[Row]:
    return [*table.rows[:200], *table.comments[:200][::-1]]


def _of_table(source: Source) -> Rows:
    table = source.table.with_hashed_names()
    header = max(_top(table), key=lambda row: names.count_known(row.cells[:1000]))
    rows = table.under(header)
    if units := table.units_row(rows):
        cells = [names.with_unit(name, units.cell(at)) for at, name in enumerate(header.cells)]
        header, rows = Row(header.line, cells), rows[1:]
    heading = f"{source}, line {header.line}"
    columns = names.find_columns(header.cells, heading, source.notes)
    if "user" not in columns:
        raise InputError(
            f"{heading} has no user; add that column, with a number or name in each row"
        )
    table.check_widths(rows, header)
    source.notes += table.skipped_rows(header)
    if not (rows := [row for row in rows if not all(map(is_missing, row.cells))]):
        raise InputError(f"{heading}: no points follow the header")
    labels = [row.cell(columns["user"].position) for row in rows]
    if is_summary(labels[-1]) and labels.count(labels[-1]) == 1:
        source.notes.append(f"line {rows.pop().line} is left out, as a summary of other rows")
        labels.pop()

    def where(quantity: str, index: int) -> str:
        position, name, _ = columns[quantity]
        return place(table.file, rows[index].line, position, name)

    real = {q: column.position for q, column in columns.items() if q not in ("user", "h")}
    numbers = table.numbers(rows, list(real.values()), header, gaps=True)
    values: dict[str, Array] = dict(zip(real, numbers.T, strict=True))
    if "decibels" in real:  # where -inf is a null, and no gap
        silent = [row.cell(real["decibels"]).casefold() == "-inf" for row in rows]
        values["decibels"][silent] = -np.inf
    if "h" in columns:
        texts = enumerate(row.cell(columns["h"].position) for row in rows)
        values["h"] = np.array(
            [np.nan if _is_gap(text) else complex_in(text, where("h", i), "h") for i, text in texts]
        )
    return Rows(*number_users(labels, where), values, columns, where)


def _is_gap(cell: str) -> bool:
    return is_missing(cell) or "nan" in cell.casefold()


def _of_arrays(source: Source) -> Rows:
    """Each array is like h, or runs along some of its axes."""
    keys = list(source.arrays)
    columns = names.find_columns([k.rpartition(".")[2] for k in keys], str(source), source.notes)
    arrays = {q: source.arrays[keys[column.position]].squeeze() for q, column in columns.items()}
    for quantity, array in arrays.items():
        kinds = {"user": "iufUS", "h": "iufc"}.get(quantity, "iuf")
        if array.dtype.kind not in kinds or not array.size:
            kind = {"user": "numbers or strings", "h": "numbers"}.get(quantity, "real numbers")
            raise InputError(f"{source}, {columns[quantity].name} must be an array of {kind}")
    if "h" in arrays and arrays["h"].dtype.kind != "c":
        source.notes.append(
            f"{columns['h'].name} is real, and is taken as amplitudes with no phase"
        )
    parts = [quantity for quantity in arrays if quantity not in ORDER]
    shape = arrays[parts[0]].shape
    if arrays[parts[-1]].shape != shape:
        raise InputError(
            f"{source}: {' and '.join(columns[q].name for q in parts)} differ in shape"
        )
    starts = _axes(source, {q: arrays[q].shape for q in ORDER if q in arrays}, shape, columns)
    if "user" not in arrays:
        arrays["user"] = np.arange(shape[starts["user"]]) if "user" in starts else np.array(0)

    def spread(quantity: str, array: Array) -> Array:
        after = len(shape) - starts.get(quantity, 0) - array.ndim
        return np.broadcast_to(array.reshape(array.shape + (1,) * after), shape).ravel()

    def where(quantity: str, index: int) -> str:
        at = [int(i) for i in np.unravel_index(index, shape)]
        return f"{source}, {columns[quantity].name} at {columns[parts[0]].name}{at}"

    given = arrays.pop("user")
    labels, which = np.unique(given.ravel(), return_inverse=True)
    texts = np.char.decode(labels, "latin-1") if labels.dtype.kind == "S" else labels
    users, owner = number_users(
        [str(label).strip() for label in texts.tolist()], lambda *_: f"{source}, user"
    )
    values = {
        q: spread(q, array.astype(np.result_type(array, float))) for q, array in arrays.items()
    }
    return Rows(users, spread("user", owner[which].reshape(given.shape)), values, columns, where)


def _axes(
    source: Source,
    shapes: dict[str, tuple[int, ...]],
    whole: tuple[int, ...],
    columns: dict[str, Column],
) -> dict[str, int]:
    """The axis of h at which each array starts. One that is left over is the users'."""
    partial = {q: shape for q, shape in shapes.items() if shape not in ((), whole)}
    if any(shapes.get(axis) == whole for axis in names.AXES) and not partial:
        return {}
    options = [
        [at for at in range(len(whole)) if whole[at : at + len(shape)] == shape]
        for shape in partial.values()
    ]
    fits = []
    for choice in itertools.product(*options) if len(whole) <= len(ORDER) else ():
        starts = dict(zip(partial, choice, strict=True))
        # Coordinates may share their axes, as a list of points does.
        runs = {(q in names.AXES or q, at, len(partial[q])) for q, at in starts.items()}
        taken = [axis for _, at, count in runs for axis in range(at, at + count)]
        left = [] if whole in shapes.values() else sorted({*range(len(whole))} - {*taken})
        if len(set(taken)) == len(taken) and len(left) <= ("user" not in shapes):
            fits.append((len(left), starts | dict(zip(["user"], left, strict=False))))
    if not fits:
        given = ", ".join(f"{columns[q].name} {shape}" for q, shape in shapes.items())
        raise InputError(
            f"{source}: h has shape {whole}, which does not fit {given}; give h the shape (points, "
            "users) or (points, users, frequencies), or every array one value a row"
        )
    best = min(fits, key=lambda fit: fit[0])[1]
    if len(fits) > 1:
        order = ", ".join(f"{quantity} along axis {at}" for quantity, at in best.items())
        source.notes.append(
            f"h has axes of one length, and is taken to have {order}, counted from 0; if not, "
            "give every array the shape of h"
        )
    return best
