"""Users' data, from a table, a workbook or a .npy file."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.tables.arranging import ARRANGERS
from ofdmfas.io.tables.data_checks import odd_columns, totals_among
from ofdmfas.io.tables.data_layout import SHAPES, Columns, Layout, PerfectCSISchedule, find_layout
from ofdmfas.io.tables.header import Body, find_body
from ofdmfas.io.tables.numerals import EMPTY, NOT_FINITE, is_number, parse_numbers
from ofdmfas.io.tables.table import Row, place, read_table
from ofdmfas.io.tables.tidying import tidied
from ofdmfas.io.tables.times import is_stamp
from ofdmfas.io.tables.totals import total_rows
from ofdmfas.io.text import opened
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.files import PathLike
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_choice

Markers = str | float | Sequence[str | float] | None


@attrs.frozen(eq=False)
class DataTable:
    """D values for each of K users, as ``read_data`` found them.

    values    (K, D) floats, read-only. From a .npy file they are mapped, not loaded or checked
    users     the rows' names, if the file has any
    columns   the values' headings or times, if the file has any
    gaps      whether NaN stands for a value that a user does not have
    notes     what was understood, and what was left out
    """

    values: Real
    users: tuple[str, ...] | None
    columns: tuple[str, ...] | None
    _file: str = attrs.field(repr=False)
    _lines: Sequence[int] = attrs.field(default=(), repr=False)
    _positions: Sequence[int] = attrs.field(default=(), repr=False)
    _origin: Callable[[int, int], tuple[int, int]] | None = attrs.field(
        default=None, kw_only=True, repr=False
    )
    gaps: bool = attrs.field(default=False, kw_only=True)
    notes: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    def where(self, row: int, column: int) -> str:
        """How to find ``values[row, column]`` in the file, for a message."""
        if not self._lines:
            return f"{self._file}, row {row}, column {column} (counted from 0)"
        line, position = self._origin(row, column) if self._origin else (row, column)
        return place(
            self._file,
            self._lines[line],
            self._positions[position],
            self.columns[column] if self.columns else "",
            self.users[row] if self.users else "",
        )


def read_data(
    file: PathLike,
    *,
    header: bool | None = None,
    names: bool | None = None,
    layout: str | None = None,
    user: str | int | None = None,
    time: Columns = None,
    values: Columns = None,
    missing: Markers = None,
    totals: bool = True,
    sheet: str | int | None = None,
) -> DataTable:
    """Read users' data from a text table, an Excel workbook or a .npy file.

    The options are needed only where the table leaves them in doubt, and then an ``InputError``
    says so. What was understood comes as a warning. Columns go by heading, or by number from 1.

    header   whether the first row below any title holds headings
    names    whether the first column names the users
    layout   "rows" for a row a user, "long" for a row a user and time, "wide" for a row a time
    user     the column that names the users
    time     the column, or columns, of the time
    values   the columns to take; by default all that hold numbers
    missing  what marks a missing value, such as -200; empty cells and NaN then do too
    totals   whether rows that add up others are left out
    sheet    a workbook's, by name or number
    """
    told = PerfectCSISchedule(names=names, layout=layout, user=user, time=time, values=values)
    if layout is not None:
        check_choice("layout", layout, SHAPES)
    if Path(file).suffix.lower() == ".npy":
        if any(option is not None for option in (user, time, values, missing)) or layout == "long":
            raise InputError(f"{file} has no headings; of the options, only layout='wide' applies")
        return DataTable(_map_array(file, wide=layout == "wide"), None, None, str(file))
    notes: list[str] = []
    body = find_body(tidied(read_table(file, sheet), notes), header, notes)
    data = _arranged(body, find_layout(body, told, notes), missing, totals, notes)
    for note in data.notes:
        warnings.warn(f"{file}: {note}", stacklevel=2)
    return data


def _arranged(
    body: Body, layout: Layout, missing: Markers, totals: bool, notes: list[str]
) -> DataTable:
    file = body.table.file
    _check_users(file, len(body.rows) - 64 if layout.shape == "rows" else 0)  # before the work
    numbers = _numbers(body, layout, missing)
    if totals and layout.shape != "rows" and layout.time:
        body, numbers = _without_undated_totals(body, layout, numbers, notes)
    notes += odd_columns(body, layout.values, numbers)
    origin, users, columns, understood = ARRANGERS[layout.shape](body, layout, numbers)
    table = np.where(origin < 0, np.nan, numbers.ravel()[origin])
    kept, filled = np.ones(len(table), bool), np.flatnonzero(~np.isnan(table).all(0))
    if totals and len(table) <= limits.USERS + 64:
        in_rows = layout.shape == "rows"
        places = (
            [f"line {r.line}" for r in body.rows]
            if in_rows
            else [f"user {u!r}" for u in users or range(1, len(table) + 1)]
        )
        try:
            kept[totals_among(table, users, places, notes)] = False
        except InputError as error:
            raise InputError(f"{file}, {error}") from None
    _check_users(file, int(kept.sum()))
    if not len(filled):
        raise InputError(f"{file}: every value is missing")
    width = table.shape[1]
    table, origin = table[kept][:, filled], origin[kept][:, filled]
    table.flags.writeable = False
    if absent := int(np.isnan(table).sum() + kept.sum() * (width - len(filled))):
        notes.append(
            f"{absent:,} values are missing, and each column goes by the users that have one"
        )
    return DataTable(
        table,
        users and tuple(name for name, keep in zip(users, kept, strict=True) if keep),
        columns and tuple(columns[column] for column in filled),
        file,
        [row.line for row in body.rows],
        layout.values,
        origin=lambda row, column: divmod(int(origin[row, column]), len(layout.values)),
        gaps=bool(np.isnan(table).any()),
        notes=(*filter(None, [understood]), *notes),
    )


def _numbers(body: Body, layout: Layout, missing: Markers) -> Real:
    given = [missing] if isinstance(missing, str | int | float) else missing or ()
    markers = [str(marker).strip() for marker in given]
    words = {marker.casefold() for marker in markers}
    rows = body.rows
    if markers:
        rows = [
            Row(line, ["" if c.casefold() in words else c for c in cells]) for line, cells in rows
        ]
    try:
        numbers = body.table.numbers(
            rows, layout.values, body.header, layout.user, gaps=bool(markers)
        )
    except InputError as error:
        gap = str(error).endswith((EMPTY, NOT_FINITE))
        raise InputError(
            f"{error}{'. To go by the other users there, pass missing=NaN' * gap}"
        ) from None
    numeric = parse_numbers([m for m in markers if is_number(m)], ".", lambda _: "missing")
    return np.where(np.isin(numbers, numeric), np.nan, numbers)


def _without_undated_totals(
    body: Body, layout: Layout, numbers: Real, notes: list[str]
) -> tuple[Body, Real]:
    """Among rows with times, one that has none must be their total."""
    cells = body.cells(layout.time[0])
    dated = {cell: is_stamp(cell) or is_number(cell) for cell in set(cells)}
    undated = [row for row, cell in enumerate(cells) if not dated[cell]]
    if not undated or 2 * len(undated) > len(cells):
        return body, numbers
    if unexplained := sorted({*undated} - {*total_rows(numbers)}):
        raise InputError(
            f"{body.table.file}, line {body.rows[unexplained[0]].line} has no time, and is no "
            "total of the rows above; mend it, or delete it"
        )
    notes += [f"line {body.rows[row].line} is left out, as the total of others" for row in undated]
    rows = [row for row, cell in zip(body.rows, cells, strict=True) if dated[cell]]
    return attrs.evolve(body, rows=rows), np.delete(numbers, undated, axis=0)


def _check_users(file: PathLike, users: int) -> None:
    if users > limits.USERS:
        raise InputError(
            f"{file} is over the limit of {limits.USERS:,} users; if each column is a user, "
            "transpose it or pass layout='wide'"
        )


def _map_array(file: PathLike, *, wide: bool) -> Real:
    with opened(file):  # for its messages about a file that is missing or closed to us
        try:
            array = np.lib.format.open_memmap(file, mode="r")
        except Exception as error:  # a damaged header raises many kinds
            raise InputError(
                f"{file} is cut short, or not a .npy file of numbers ({error}); "
                "save a rectangular array with numpy.save"
            ) from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{file} holds {array.dtype}; save real numbers")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{file} has shape {array.shape}; save an array of (users, values)")
    array = array.T if wide else array
    _check_users(file, len(array))
    values = array[:, None] if array.ndim == 1 else array
    if array.dtype.kind != "f":
        if array.size > limits.ELEMENTS:
            raise InputError(
                f"{file} is over the limit of {limits.ELEMENTS:,} integers; save it as floats"
            )
        values = np.array(values, float)
        values.flags.writeable = False
    return values
