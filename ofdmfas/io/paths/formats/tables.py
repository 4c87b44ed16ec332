"""Paths by column, from a table or from the arrays of a .npz or .mat file."""

import cmath

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.columns import LABELS, Column, count_known, find_columns, with_unit
from ofdmfas.io.paths.quantities import found_in
from ofdmfas.io.paths.source import ARRAY_SUFFIXES, Format, Found, Source
from ofdmfas.io.tables.cells import is_missing, is_number
from ofdmfas.io.tables.table import Row, Table, place
from ofdmfas.io.tables.totals import is_summary, total_rows
from ofdmfas.numerics.arrays import Array


def _read_table(source: Source) -> Found:
    table = source.table.with_hashed_names()
    header = _find_header(table)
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
    if not rows:
        raise InputError(f"{heading}: no paths follow the header")
    table.check_widths(rows, header)
    source.notes += table.skipped_rows(header)
    rows = _without_totals(source, table, rows, columns, header)

    def where(quantity: str, index: int) -> str:
        position, name, _ = columns[quantity]
        return place(table.file, rows[index].line, position, name)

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
    return found_in(source, labels, values, columns, where)


def _find_header(table: Table) -> Row:
    """The row with the most known names. NumPy's ``savetxt`` writes it as a comment."""
    rows = [*table.rows[:200], *table.comments[:200][::-1]]
    return max(rows, key=lambda row: count_known(row.cells[:1000]))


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


TABLE = Format("table", lambda _: True, _read_table)


def _read_arrays(source: Source) -> Found:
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
    return found_in(source, labels, values, columns, where)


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


ARRAYS = Format("arrays", lambda source: source.suffix in ARRAY_SUFFIXES, _read_arrays)
