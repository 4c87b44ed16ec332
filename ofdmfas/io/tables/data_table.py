"""Users' data, from a table, a workbook or a .npy file."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import attrs
import numpy as np

from ofdmfas.errors import InputError, Notice, listed
from ofdmfas.io.tables.arranging import arrange, odd_columns
from ofdmfas.io.tables.cells import (
    is_missing,
    is_number,
    is_stamp,
    is_value,
    namesakes,
    parse_numbers,
    plain,
)
from ofdmfas.io.tables.header import Body, find_body
from ofdmfas.io.tables.layout import SHAPES, Columns, Layout, Stated, find_layout
from ofdmfas.io.tables.table import Row, place, read_table
from ofdmfas.io.tables.totals import total_rows, totals_among
from ofdmfas.io.text import opened
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.files import PathLike, note_input
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_choice

Markers = str | float | Sequence[str | float] | None
LEFT_OUT = "left out"  # the notes that say so are part of the summary


@attrs.frozen(eq=False)
class DataTable:
    """D values for each of K users, as ``read_data`` found them.

    values    (K, D) floats, read-only. From a .npy file they are mapped, not loaded or checked
    users     the rows' names, if the file has any
    columns   the values' headings or times, if the file has any
    gaps      whether NaN stands for a value that a user does not have
    summary   what was read, in one line
    notes     the warnings: that line, unless each row is a user and all is taken, and any doubts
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
    summary: str = attrs.field(default="", kw_only=True)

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
    totals: bool | str = True,
    sheet: str | int | None = None,
) -> DataTable:
    """Read users' data from a text table, an Excel workbook or a .npy file.

    The options are needed only where the table leaves them in doubt, and then an ``InputError``
    says so. Columns go by heading, or by number from 1.

    header   whether the first row below any title holds headings
    names    whether the first column names the users
    layout   "rows" for a row a user, "long" for a row a user and time, "wide" for a row a time
    user     the column that names the users
    time     the column, or columns, of the time
    values   the columns to take; by default all that hold numbers
    missing  what marks a missing value, such as -200; empty cells and NaN then do too
    totals   whether rows that add up others and are named so are left out; "always" for any name
    sheet    a workbook's, by name or number
    """
    if layout is not None:
        check_choice("layout", layout, SHAPES)
    if Path(file).suffix.lower() == ".npy":
        if any(option is not None for option in (user, time, values, missing)) or layout == "long":
            raise InputError(f"{file} has no headings; of the options, only layout='wide' applies")
        array = _map_array(file, wide=layout == "wide")
        said = f"an array of {_count(len(array), 'user')} with {_count(array.shape[1], 'value')}"
        return DataTable(array, None, None, str(file), summary=said)
    notes: list[str] = []
    body = find_body(read_table(file, sheet), header, names, notes)
    found = find_layout(body, Stated(names, layout, user, time, values), gaps=missing is not None)
    data = _arranged(body, found, missing, totals, notes)
    for note in data.notes:
        warnings.warn(f"{file}: {note}", Notice, stacklevel=2)
    return data


def _arranged(
    body: Body, layout: Layout, missing: Markers, totals: bool | str, notes: list[str]
) -> DataTable:
    file, in_rows = body.table.file, layout.shape == "rows"
    _check_users(file, (len(body.rows) - 64) * in_rows)  # before the work
    numbers = _numbers(body, layout, missing)
    if totals and layout.time:
        body, numbers = _without_undated_totals(body, layout, numbers, notes)
    origin, users, columns = arrange(body, layout, numbers)
    table, kept = np.where(origin < 0, np.nan, numbers.ravel()[origin]), np.ones(len(origin), bool)
    if totals and len(table) <= limits.USERS + 64:
        places = [f"line {row.line}" for row in body.rows if in_rows] or [
            f"user {user!r}" for user in users or range(1, len(table) + 1)
        ]
        try:
            kept[totals_among(table, users, places, totals == "always", notes)] = False
        except InputError as error:
            raise InputError(f"{file}, {error}") from None
    _check_users(file, int(kept.sum()))
    table, origin = table[kept], origin[kept]
    users = users and [*itertools.compress(users, kept)]
    if (absent := np.isnan(table)).all():
        raise InputError(f"{file}: every value is missing")
    summary, table.flags.writeable = _summary(body, layout, table.shape, notes), False
    usual = in_rows and not notes and {*layout.left_out.values()} <= {"text", "remarks", "an index"}
    notes = [summary] * (not usual) + [note for note in notes if LEFT_OUT not in note]
    notes += odd_columns(body, layout.values, numbers) + namesakes(users or ())
    if absent.any():
        count = f"{absent.sum():,} values are" if absent.sum() > 1 else "1 value is"
        notes.append(f"{count} missing, and each column goes by the users that have one")
    if lost := [
        columns[at] if columns else at + 1 for at in np.flatnonzero(absent.all(0)).tolist()
    ]:
        notes.append(f"no user has a value at {listed(lost)}, so the result is NaN there")
    return DataTable(
        table,
        tuple(users) if users else None,
        tuple(columns) if columns else None,
        file,
        [row.line for row in body.rows],
        layout.values,
        origin=lambda row, column: divmod(int(origin[row, column]), len(layout.values)),
        gaps=bool(absent.any()),
        notes=tuple(notes),
        summary=summary,
    )


def _summary(body: Body, layout: Layout, shape: tuple[int, ...], notes: list[str]) -> str:
    def names(columns: Iterable[int]) -> str:
        return listed(map(body.name, columns), 6)

    users, values = _count(shape[0], "user"), names(layout.values)
    by = "" if layout.user is None else f" by {body.name(layout.user)}"
    times = _count(shape[1] // (len(layout.values) if layout.shape == "long" else 1), "time")
    times += f" by {names(layout.time) or 'the order of the rows'}"
    parts = [
        {
            "rows": f"rows are taken for {users}{by}, with {_count(shape[1], 'value')}: {values}",
            "wide": f"columns are taken for users, {shape[0]:,} of them ({values}), at {times}",
            "long": f"rows are taken for {users}{by}, at {times}, with the values {values}",
        }[layout.shape]
    ]
    for kind in dict.fromkeys(layout.left_out.values()):
        parts += [
            f"left out as {kind}: {names(c for c, k in layout.left_out.items() if k == kind)}"
        ]
    parts += [note for note in notes if LEFT_OUT in note]
    return f"layout {layout.shape}: {'; '.join(parts + ['nothing is left out'] * (len(parts) < 2))}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def _numbers(body: Body, layout: Layout, missing: Markers) -> Real:
    given = [missing] if isinstance(missing, str | int | float) else missing or ()
    markers, rows = {plain(str(marker).strip()).casefold() for marker in given}, body.rows
    if markers:
        rows = [Row(n, ["" if plain(c).casefold() in markers else c for c in r]) for n, r in rows]
    try:
        numbers = body.table.numbers(rows, layout.values, body.header, layout.user, bool(markers))
    except InputError as error:
        cells = dict.fromkeys(row.cell(column) for row in rows for column in layout.values)
        words = [plain(cell) for cell in cells if not is_value(cell) and not is_missing(cell)]
        if len(words) > 8 or not (words or (not markers and any(map(is_missing, cells)))):
            raise
        advice = [*dict.fromkeys([*map(str, given), *words])] if words else "NaN"
        cause = str(error).rpartition("; ")[0]
        raise InputError(
            f"{cause}; mend it, or if there is no value, pass missing={advice!r}"
        ) from None
    numeric = parse_numbers([*filter(is_number, markers)], ".", lambda _: "missing")
    return np.where(np.isin(numbers, numeric), np.nan, numbers)


def _without_undated_totals(
    body: Body, layout: Layout, numbers: Real, notes: list[str]
) -> tuple[Body, Real]:
    """Among rows with times, one that has none must be their total."""
    undated: set[int] = set()
    for cells in map(body.cells, layout.time):
        dated = {cell: is_stamp(cell) or is_number(cell) for cell in set(cells)}
        odd = [row for row, cell in enumerate(cells) if not dated[cell]]
        undated |= {*odd} if 2 * len(odd) <= len(cells) else set()
    if not undated:
        return body, numbers
    if unexplained := sorted(undated - {*total_rows(numbers)}):
        raise InputError(
            f"{body.table.file}, line {body.rows[unexplained[0]].line} has no time, and is no "
            "total of the rows above; mend it, or delete it"
        )
    notes += [f"line {body.rows[at].line} is left out, as a total" for at in sorted(undated)]
    rows = [row for at, row in enumerate(body.rows) if at not in undated]
    return attrs.evolve(body, rows=rows), np.delete(numbers, [*undated], axis=0)


def _check_users(file: PathLike, users: int) -> None:
    if users > limits.USERS:
        raise InputError(
            f"{file} is over the limit of {limits.USERS:,} users; if each column is a user, "
            "transpose it or pass layout='wide'"
        )


def _map_array(file: PathLike, *, wide: bool) -> Real:
    with opened(file):  # for its messages about a file that is missing or closed to us
        try:
            note_input(file)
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
