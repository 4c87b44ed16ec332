"""A table with a header, and one row a path."""

import cmath

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.paths.columns import LABELS, Column, count_known, find_columns, with_unit
from ofdmfas.io.paths.quantities import found_in
from ofdmfas.io.paths.source import Format, Found, Source
from ofdmfas.io.tables.numerals import is_missing, is_number
from ofdmfas.io.tables.table import Row, Table, place
from ofdmfas.io.tables.totals import is_summary, total_rows
from ofdmfas.numerics.arrays import Array


def _read(source: Source) -> Found:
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


FORMAT = Format("table", lambda _: True, _read)
