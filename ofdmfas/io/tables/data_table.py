"""Users' data, from a table, a workbook or a .npy file, arranged as one row a user."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence

import attrs
import numpy as np

from ofdmfas.errors import InputError, Notice, blaming, listed, refusing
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
from ofdmfas.io.tables.layout import (
    CALENDAR,
    SHAPES,
    Body,
    Columns,
    Layout,
    Stated,
    find_body,
    find_layout,
    meaning,
)
from ofdmfas.io.tables.table import WORKBOOKS, Row, place, read_table, suffix_of
from ofdmfas.io.tables.totals import total_rows, totals_among
from ofdmfas.io.text import opened
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.output.display import Brief
from ofdmfas.output.files import PathLike
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_choice

Markers = str | float | Sequence[str | float] | None
Labels = Sequence[str] | None
LEFT_OUT = "left out"  # the notes that say so are part of the summary

MARKERS = [-99.9, -99.99, -127, -200, -999.9, -32768, 32767, 65535]
MARKERS += [-99, -999, -9999, -99999, 999, 9999, 99999]
EPOCH = 6e8, 4.2e9  # seconds: the years 1989 to 2103
LOOKED_AT = 256  # columns


@attrs.frozen(eq=False)
class DataTable(Brief):
    """D values for each of K users, as ``read_data`` found them.

    Attributes:
        values: (K, D) floats, read-only. From a .npy file they are mapped, not loaded or checked.
        users: The rows' names, if the file has any.
        columns: The values' headings or times, if the file has any.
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
            f"{self._file}, line {self._lines[line]}",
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
        check_choice("layout", layout, SHAPES)
    if suffix_of(file) == ".npy":
        if any(option is not None for option in (user, time, values, missing)) or layout == "long":
            raise InputError(f"{file} has no headings; of the options, only layout='wide' applies")
        array = _map_array(file, wide=layout == "wide")
        said = f"an array of {_count(len(array), 'user')} with {_count(array.shape[1], 'value')}"
        return DataTable(array, None, None, str(file), summary=said)
    notes: list[str] = []
    if sheet is not None and suffix_of(file) not in WORKBOOKS:
        raise InputError(f"{file} is no workbook, so it has no sheets")
    table = read_table(file if sheet is None else f"{file}#{sheet}")
    body = find_body(table, True if suffix_of(file) == ".parquet" else header, names, notes)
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
    origin, users, columns = _by_user(body, layout, numbers)
    table, kept = np.where(origin < 0, np.nan, numbers.ravel()[origin]), np.ones(len(origin), bool)
    if totals and len(table) <= limits.USERS + 64:
        places = [f"line {row.line}" for row in body.rows if in_rows] or [
            f"user {user!r}" for user in users or range(1, len(table) + 1)
        ]
        with blaming(f"{file}, "):
            kept[totals_among(table, users, places, totals == "always", notes)] = False
    _check_users(file, int(kept.sum()))
    table, origin = table[kept], origin[kept]
    users = users and [*itertools.compress(users, kept)]
    if (absent := np.isnan(table)).all():
        raise InputError(f"{file}: every value is missing")
    summary, table.flags.writeable = _summary(body, layout, table.shape, notes), False
    usual = in_rows and not notes and {*layout.left_out.values()} <= {"text", "remarks", "an index"}
    notes = [summary] * (not usual) + [note for note in notes if LEFT_OUT not in note]
    notes += _odd_columns(body, layout.values, numbers) + namesakes(users or ())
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
        if array.size > limits.ELEMENTS:
            raise InputError(
                f"{file} is over the limit of {limits.ELEMENTS:,} integers; save it as floats"
            )
        values = np.array(values, float)
        values.flags.writeable = False
    return values


def _by_user(body: Body, layout: Layout, numbers: Real) -> tuple[Integers, Labels, Labels]:
    """Each value's place (K, D) in the flattened numbers, or -1; then the users and the columns."""
    origin = np.arange(numbers.size).reshape(numbers.shape)
    headings = [*map(body.heading, layout.values)] if body.header else None
    times = [*map(" ".join, zip(*map(body.cells, layout.time), strict=True))]
    if layout.shape == "wide":
        return origin.T, headings, times or None
    names = None if layout.user is None else body.cells(layout.user)
    if layout.shape == "rows" or names is None:
        return origin, names, headings
    if "" in names:
        line = body.rows[names.index("")].line
        raise InputError(
            f"{body.table.file}, line {line}: the user is missing; give one in every row"
        )
    users = sorted(dict.fromkeys(map(one_spelling, names)), key=name_key)
    user = _places([*map(one_spelling, names)], users)
    first, when = _slots(body, layout.time, user)
    times = [times[row] if times else str(slot) for slot, row in enumerate(first)]
    limits.check_elements(users=len(users), times=len(times), columns=numbers.shape[1])
    rows = np.full((len(users), len(times)), -1)
    rows[user[::-1], when[::-1]] = np.arange(len(user))[::-1]
    _refuse_conflicts(body, numbers, rows[user, when])
    if len(users) > 1 and ((rows >= 0).sum(0) > 1).mean() < 0.1:
        doubt = "; ".join(["the users' times hardly ever agree", *namesakes(users)])
        raise InputError(
            f"{body.table.file}: {doubt}; name a column that they share with time=, or round them"
        )
    joined = np.where(rows[:, None] < 0, -1, origin[rows].swapaxes(1, 2)).reshape(len(users), -1)
    prefixes = [f"{body.name(c)} at " * (len(layout.values) > 1) for c in layout.values]
    return joined, users, [prefix + time for prefix in prefixes for time in times]


def _slots(body: Body, time: list[int], user: Integers) -> tuple[Integers, Integers]:
    """A row of each time in order, and each row's time. With no times, each user's rows count up.

    Times that cannot be sorted keep the file's order.
    """
    order, counts = np.argsort(user, kind="stable"), np.bincount(user)
    keys = [(np.arange(len(user)) - (counts.cumsum() - counts)[user[order]])[order.argsort()]]
    if time:
        ranks = {unit: rank for rank, unit in enumerate([*CALENDAR[:6], "", *CALENDAR[6:]])}
        time = sorted(time, key=lambda c: ranks.get(meaning(body.heading(c)), ranks[""]))
        spellings = [list(dict.fromkeys(body.cells(column))) for column in time]
        keys = [_places(body.cells(c), own) for c, own in zip(time, spellings, strict=True)]
        sortable = [numbers for own in spellings if (numbers := moments(own))]
        if len(sortable) == len(time):
            keys = [np.take(numbers, key) for numbers, key in zip(sortable, keys, strict=True)]
        else:
            whole = [*zip(*keys, strict=True)]
            keys = [_places(whole, list(dict.fromkeys(whole)))]
    _, first, when = np.unique(np.transpose(keys), axis=0, return_index=True, return_inverse=True)
    return first, when.ravel()


def _places(items: Sequence[object], distinct: Sequence[object]) -> Integers:
    places = {item: place for place, item in enumerate(distinct)}
    return np.array([places[item] for item in items])


def _refuse_conflicts(body: Body, numbers: Real, first: Integers) -> None:
    """A row that is given twice does no harm, unless the two differ."""
    if not (same := np.isclose(numbers, numbers[first], 0, 0, equal_nan=True).all(1)).all():
        row = int(same.argmin())
        raise InputError(
            f"{body.table.file}, lines {body.rows[first[row]].line} and {body.rows[row].line} give "
            "one user two values for one time; keep one, or name the columns that tell them apart "
            "with time="
        )


def _odd_columns(body: Body, columns: list[int], numbers: Real) -> list[str]:
    """A note on each. None changes what is read."""
    notes, marked = [], dict[float, str]()
    least = float(np.nan_to_num(abs(numbers), nan=np.inf).min())
    for column, values in zip(columns[:LOOKED_AT], numbers.T, strict=False):
        values = values[~np.isnan(values)]
        for marker in np.intersect1d(values, MARKERS):
            if len(rest := values[values != marker]):
                apart = abs(rest - marker).min() > max(2 * np.ptp(rest), abs(marker) / 2)
                if apart or marker < 0 <= rest.min():
                    marked.setdefault(marker, body.name(column))
        if len(values) > 1 and (size := abs(values).min()) >= max(1e5, 100 * least):
            times = any(
                EPOCH[0] < size / 1e3**n <= values.max() / 1e3**n < EPOCH[1] for n in range(4)
            )
            serial = len(set(values[values % 1 == 0])) == len(values) and np.ptp(values) < size
            notes += [
                f"{body.name(column)} is taken for data, but looks like "
                f"{'times' if times else 'serial numbers'}; if so, pick the others with values="
            ] * bool(times or serial)
    return notes[:3] + [
        f"{marker:g} in {name} is taken for a value; if it marks a missing one, pass "
        f"missing={marker:g}"
        for marker, name in marked.items()
    ]
