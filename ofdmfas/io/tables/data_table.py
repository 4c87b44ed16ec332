"""Users' data, from a table, a workbook or a .npy file, arranged as one row a user."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError, blaming, gathering, listed, notify, quietly, refusing
from ofdmfas.io.tables.cells import (
    is_missing,
    is_number,
    is_stamp,
    is_value,
    moments,
    name_key,
    namesakes,
    one_spelling,
    parse_numbers,
    plain,
)
from ofdmfas.io.tables.layout import CALENDAR, Columns, Layout, find_body, find_layout, meaning
from ofdmfas.io.tables.table import WORKBOOKS, Row, Table, place, read_table, suffix_of
from ofdmfas.io.tables.totals import total_rows, totals_among
from ofdmfas.io.text import opened
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.output.display import Brief
from ofdmfas.output.files import PathLike
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_choice

Markers = str | float | Sequence[str | float] | None
LEFT_OUT = "left out"  # the notes that say so are part of the summary

MARKERS = [-99.9, -99.99, -127, -200, -999.9, -32768, 32767, 65535]
MARKERS += [-99, -999, -9999, -99999, 999, 9999, 99999]
EPOCH = 6e8, 4.2e9  # seconds: the years 1989 to 2103
TICKS = 1, 1e3, 1e6, 1e9  # in a second, as clocks count
LOOKED_AT = 256  # columns


@attrs.frozen(eq=False)
class DataTable(Brief):
    """D values for each of K users, as ``read_data`` found them.

    Attributes:
        values: (K, D) floats, read-only. From a .npy file they are mapped, not loaded or checked.
        users: The rows' names, if the file has any.
        columns: The values' headings or times, if the file has any.
        where: ``where(row, column)`` says how to find that value in the file, for a message.
        gaps: Whether NaN stands for a value that a user does not have.
        notes: The warnings: that line, unless each row is a user and all is taken, and any doubts.
        summary: What was read, in one line.

    Example:
        >>> from ofdmfas.io import read_data
        >>> table = read_data("examples/sensors.csv")
        >>> table.values.shape, table.users[0]
        ((5, 24), 'north')
    """

    values: Real
    users: tuple[str, ...] | None
    columns: tuple[str, ...] | None
    where: Callable[[int, int], str] = attrs.field(repr=False)
    summary: str = ""
    notes: tuple[str, ...] = ()
    gaps: bool = False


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
    """Read users' data from a text table, an Excel workbook, a Parquet file or a .npy file.

    The options are needed only where the table leaves them in doubt, and then an ``InputError``
    says so. Columns go by heading, or by number from 1.

    Args:
        file: The table.
        header: Whether the first row below any title holds headings.
        names: Whether the first column names the users.
        layout: "rows" for a row a user, "long" for a row a user and time, "wide" for a row a time.
        user: The column that names the users.
        time: The column, or columns, of the time.
        values: The columns to take; by default all that hold numbers.
        missing: What marks a missing value, such as -200; empty cells and NaN then do too.
        totals: Whether rows that add up others and are named so are left out; "always" for any
            name.
        sheet: A workbook's sheet, by name or number.

    Returns:
        The values, with the names of the users and the columns.

    Example:
        >>> from ofdmfas.io import read_data
        >>> read_data("examples/sensors.csv").values.shape
        (5, 24)
    """
    if layout is not None:
        check_choice("layout", layout, ("rows", "long", "wide"))
    if suffix_of(file) == ".npy":
        if any(option is not None for option in (user, time, values, missing)) or layout == "long":
            raise InputError(f"{file} has no headings; of the options, only layout='wide' applies")
        return _of_array(file, wide=layout == "wide")
    if sheet is not None and suffix_of(file) not in WORKBOOKS:
        raise InputError(f"{file} is no workbook, so it has no sheets")
    with quietly(), gathering(said := list[str]()):
        table = read_table(file if sheet is None else f"{file}#{sheet}")
    notes = [note.removeprefix(f"{file}: ") for note in said]
    body = find_body(table, True if suffix_of(file) == ".parquet" else header, names, notes)
    found = find_layout(body, names, layout, user, time, values, gaps=missing is not None)
    data = _arranged(body, found, missing, totals, notes)
    for note in data.notes:
        notify(f"{file}: {note}")
    return data


def _arranged(
    body: Table, layout: Layout, missing: Markers, totals: bool | str, notes: list[str]
) -> DataTable:
    file, in_rows = body.file, layout.shape == "rows"
    _check_users(file, (len(body.rows) - 64) * in_rows)  # before the work
    numbers = _numbers(body, layout, missing)
    if totals and layout.time:
        body, numbers = _without_undated_totals(body, layout, numbers, notes)
    origin, users, columns = _by_user(body, layout, numbers)
    table, kept = np.where(origin < 0, np.nan, numbers.ravel()[origin]), np.ones(len(origin), bool)
    if totals and len(table) <= limits.USERS + 64:
        places = [f"user {user!r}" for user in users or range(1, len(table) + 1)]
        places = [f"line {row.line}" for row in body.rows] if in_rows else places
        with blaming(f"{file}, "):
            kept[totals_among(table, users, places, totals == "always", notes)] = False
    _check_users(file, int(kept.sum()))
    table, origin, users = table[kept], origin[kept], [*itertools.compress(users, kept)]
    if (absent := np.isnan(table)).all():
        raise InputError(f"{file}: every value is missing")
    summary, table.flags.writeable = _summary(body, layout, table.shape, notes), False
    usual = in_rows and not notes and layout.left_out.keys() <= {"text", "remarks", "an index"}
    notes = [summary] * (not usual) + [note for note in notes if LEFT_OUT not in note]
    notes += _odd_columns(body, layout.values, numbers) + namesakes(users)
    if absent.any():
        count = f"{absent.sum():,} values are" if absent.sum() > 1 else "1 value is"
        notes.append(f"{count} missing, and each column goes by the users that have one")
    if lost := listed(columns[at] if columns else at + 1 for at in np.flatnonzero(absent.all(0))):
        notes.append(f"no user has a value at {lost}, so the result is NaN there")
    lines, labels = [row.line for row in body.rows], (tuple(users) or None, tuple(columns) or None)

    def where(row: int, column: int) -> str:
        line, at = divmod(int(origin[row, column]), len(layout.values))
        heading, user = columns[column] if columns else "", users[row] if users else ""
        return place(f"{file}, line {lines[line]}", layout.values[at], heading, user)

    return DataTable(table, *labels, where, summary, tuple(notes), bool(absent.any()))


def _summary(body: Table, layout: Layout, shape: tuple[int, ...], notes: list[str]) -> str:
    def names(columns: Iterable[int]) -> str:
        return listed(map(body.name, columns), 6)

    users, values = _count(shape[0], "user"), names(layout.values)
    by = "" if layout.user is None else f" by {body.name(layout.user)}"
    times = _count(shape[1] // (len(layout.values) if layout.shape == "long" else 1), "time")
    times += f" by {names(layout.time) or 'the order of the rows'}"
    taken = {
        "rows": f"rows are taken for {users}{by}, with {_count(shape[1], 'value')}: {values}",
        "wide": f"columns are taken for users, {shape[0]:,} of them ({values}), at {times}",
        "long": f"rows are taken for {users}{by}, at {times}, with the values {values}",
    }[layout.shape]
    left = [f"left out as {kind}: {names(own)}" for kind, own in layout.left_out.items()]
    left += [note for note in notes if LEFT_OUT in note]
    return f"layout {layout.shape}: {taken}; {'; '.join(left) or 'nothing is left out'}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def _numbers(body: Table, layout: Layout, missing: Markers) -> Real:
    given = [missing] if isinstance(missing, str | int | float) else missing or ()
    markers, rows = {plain(str(marker).strip()).casefold() for marker in given}, body.rows
    if markers:
        rows = [Row(n, ["" if plain(c).casefold() in markers else c for c in r]) for n, r in rows]
    try:
        numbers = attrs.evolve(body, rows=rows).numbers(layout.values, layout.user, bool(markers))
    except InputError as error:
        cells = dict.fromkeys(row.cell(column) for row in rows for column in layout.values)
        words = [plain(cell) for cell in cells if not is_value(cell) and not is_missing(cell)]
        if len(words) > 8 or not (words or (not markers and any(map(is_missing, cells)))):
            raise
        advice = [*dict.fromkeys([*map(str, given), *words])] if words else "NaN"
        mend = f"mend it, or if there is no value, pass missing={advice!r}"
        raise InputError(f"{str(error).rpartition('; ')[0]}; {mend}") from None
    numeric = parse_numbers([*filter(is_number, markers)], ".", lambda _: "missing")
    return np.where(np.isin(numbers, [*numeric, -np.inf]), np.nan, numbers)


def _without_undated_totals(
    body: Table, layout: Layout, numbers: Real, notes: list[str]
) -> tuple[Table, Real]:
    """Among rows with times, one that has none must be their total."""
    undated: set[int] = set()
    for cells in map(body.cells, layout.time):
        dated = {cell: is_stamp(cell) or is_number(cell) for cell in set(cells)}
        odd = [row for row, cell in enumerate(cells) if not dated[cell]]
        undated |= {*odd} if 2 * len(odd) <= len(cells) else set()
    if unexplained := undated and sorted(undated - {*total_rows(numbers)}):
        fault = "has no time, and is no total of the rows above; mend it, or delete it"
        raise InputError(f"{body.file}, line {body.rows[unexplained[0]].line} {fault}")
    notes += [f"line {body.rows[at].line} is left out, as a total" for at in sorted(undated)]
    rows = [row for at, row in enumerate(body.rows) if at not in undated]
    return attrs.evolve(body, rows=rows), np.delete(numbers, [*undated], axis=0)


def _check_users(file: PathLike, users: int) -> None:
    if users > limits.USERS:
        mend = "if each column is a user, transpose it or pass layout='wide'"
        raise InputError(f"{file} is over the limit of {limits.USERS:,} users; {mend}")


def _of_array(file: PathLike, *, wide: bool) -> DataTable:
    fault = f"{file} is cut short, or not a .npy file of numbers"
    # Opened for the messages about a file that is missing. A damaged header raises many kinds.
    with opened(file), refusing(fault, "save a rectangular array with numpy.save", Exception):
        array = np.lib.format.open_memmap(file, mode="r")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{file} holds {array.dtype}; save real numbers")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{file} has shape {array.shape}; save an array of (users, values)")
    array = array.T if wide else array
    _check_users(file, len(array))
    values = array[:, None] if array.ndim == 1 else array
    if array.dtype.kind != "f":
        with blaming(f"{file} is best saved as floats: "):
            limits.check_elements(integers=array.size)
        (values := np.array(values, float)).flags.writeable = False
    where = partial("{}, row {}, column {} (counted from 0)".format, file)
    said = f"an array of {_count(len(values), 'user')} with {_count(values.shape[1], 'value')}"
    return DataTable(values, None, None, where, said)


def _by_user(body: Table, layout: Layout, numbers: Real) -> tuple[Integers, list[str], list[str]]:
    """Give each value's place (K, D) in the flattened numbers, or -1; the users; the columns."""
    origin, file = np.arange(numbers.size).reshape(numbers.shape), body.file
    headings = [*map(body.heading, layout.values)] if body.header else []
    names, times = [] if layout.user is None else body.cells(layout.user), body.cells(*layout.time)
    if layout.shape != "long":
        return (origin.T, headings, times) if layout.shape == "wide" else (origin, names, headings)
    names, (keys, slots) = [*map(one_spelling, names)], _slots(body, layout.time, names)
    first: dict[tuple[str, Hashable], int] = {}
    for at, (name, key, row) in enumerate(zip(names, keys, body.rows, strict=True)):
        if not name:
            raise InputError(f"{file}, line {row.line}: the user is missing; give one in every row")
        seen = first.setdefault((name, key), at)  # a row that is given twice does no harm
        if seen != at and not np.array_equal(numbers[seen], numbers[at], equal_nan=True):
            raise InputError(
                f"{file}, lines {body.rows[seen].line} and {row.line} give one user two values for "
                "one time; keep one, or name the columns that tell them apart with time="
            )
    users, shared = sorted(dict.fromkeys(names), key=name_key), Counter(key for _, key in first)
    if len(users) > 1 and sum(count > 1 for count in shared.values()) < 0.1 * len(slots):
        doubt = "; ".join(["the users' times hardly ever agree", *namesakes(users)])
        mend = "name a column that they share with time=, or round them"
        raise InputError(f"{file}: {doubt}; {mend}")
    limits.check_elements(users=len(users), times=len(slots), columns=numbers.shape[1])
    rows = np.array([np.array([first.get((user, key), -1) for key in slots]) for user in users])
    joined = np.where(rows[:, None] < 0, -1, origin[rows].swapaxes(1, 2)).reshape(len(users), -1)
    spelt = dict(zip(keys[::-1], (times or keys)[::-1], strict=True))
    prefixes = [f"{body.name(c)} at " * (len(layout.values) > 1) for c in layout.values]
    return joined, users, [f"{prefix}{spelt[key]}" for prefix in prefixes for key in slots]


def _slots(body: Table, time: list[int], names: list[str]) -> tuple[list[Any], list[Any]]:
    """Give each row's time, and the distinct times: sorted if they can be, or in the file's order.

    With no times, each user's rows count up.
    """
    ranks = {unit: rank for rank, unit in enumerate([*CALENDAR[:6], "", *CALENDAR[6:]])}
    time = sorted(time, key=lambda c: ranks.get(meaning(body.heading(c)), ranks[""]))
    counts = defaultdict[str, Iterator[int]](itertools.count)
    sortable = all(parts := [moments(body.cells(column)) or [] for column in time])
    keys: list[Any] = [*zip(*parts, strict=True)] if sortable else body.cells(*time)
    keys = keys or [next(counts[one_spelling(name)]) for name in names]
    return keys, sorted({*keys}) if sortable else [*dict.fromkeys(keys)]


def _odd_columns(body: Table, columns: list[int], numbers: Real) -> list[str]:
    """A note on each. None changes what is read."""
    notes, marked = [], dict[float, str]()
    least = float(np.nan_to_num(abs(numbers), nan=np.inf).min())
    for column, values in zip(columns[:LOOKED_AT], numbers.T, strict=False):
        values, name = values[~np.isnan(values)], body.name(column)
        for marker in np.intersect1d(values, MARKERS) if len({*values}) > 1 else ():
            rest = values[values != marker]
            apart = abs(rest - marker).min() > max(2 * np.ptp(rest), abs(marker) / 2)
            if apart or marker < 0 <= rest.min():
                fault = f"{marker:g} in {name} is taken for a value; if it marks a missing one"
                marked.setdefault(marker, f"{fault}, pass missing={marker:g}")
        if len(values) > 1 and (size := abs(values).min()) >= max(1e5, 100 * least):
            times = any(EPOCH[0] * n < size <= values.max() < EPOCH[1] * n for n in TICKS)
            serial = len(set(values[values % 1 == 0])) == len(values) and np.ptp(values) < size
            if like := "times" if times else "serial numbers" * bool(serial):
                fault = f"{name} is taken for data, but looks like {like}"
                notes.append(f"{fault}; if so, pick the others with values=")
    return [*notes[:3], *marked.values()]
