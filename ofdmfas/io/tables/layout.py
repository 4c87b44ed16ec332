"""Which columns of a data table are users, times and values, by the manual's rules."""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import mode
from typing import NamedTuple, TypeAlias

from ofdmfas.errors import InputError, listed
from ofdmfas.io.tables.cells import (
    are_stamps,
    even_step,
    in_order,
    is_text,
    is_value,
    may_be_labels,
    moments,
    one_family,
    one_spelling,
    wholes,
)
from ofdmfas.io.tables.header import CALENDAR, Body, are_unlike, are_users, meaning, sample_of
from ofdmfas.io.tables.table import place, plain_name

Columns: TypeAlias = str | int | Sequence[str | int] | None

SHAPES = ("rows", "long", "wide")
LABELS = ("user", "text", "serial numbers", "an index")  # as likely to name the users
WIDEST = 2000  # columns up to which each is looked at, in a table with no header


class Stated(NamedTuple):
    """The options of ``read_data`` that say what the columns are."""

    names: bool | None
    layout: str | None
    user: str | int | None
    time: Columns
    values: Columns


class Layout(NamedTuple):
    """One of ``SHAPES``, its columns, and what each of the other columns is."""

    shape: str
    user: int | None
    time: list[int]
    values: list[int]
    left_out: dict[int, str]


def find_layout(body: Body, stated: Stated, *, gaps: bool) -> Layout:
    """What is not stated must be plain from the table. With ``gaps``, values may be empty."""
    user, time, values = (_columns(body, given) for given in stated[2:])
    kinds = {column: _kind(body, column) for column in body.used}
    if stated.names is not None:
        kinds[body.used[0]] = "user" if stated.names else "values"
    kinds |= dict.fromkeys(values, "values") | dict.fromkeys(time, "times")
    kinds |= dict.fromkeys(user, "user")

    def of(*wanted: str) -> list[int]:
        return [column for kind in wanted for column in kinds if kinds[column] == kind]

    if not time and stated.layout != "rows":
        settled = {*values, *user, *body.used[: stated.names is not None]}
        free = [column for column in sorted(of("values", "text")) if column not in settled]
        kinds |= dict.fromkeys(_counters(body, kinds, free, stated.layout == "wide"), "times")
    time, values = time or of("times"), values or of("values")
    if not values:
        raise InputError(
            f"{body.table.file} has no column of numbers; give each user a row of them, separated "
            "by commas, semicolons or tabs"
        )
    # Beside times, a count of the rows names nobody.
    labels = user or of("user")[:1] or of(*LABELS[: 3 if time else 4])
    shape, label = _shape(body, stated, labels, bool(of("user")), time, values)
    if shape == "rows":
        time, values = [], sorted(values + of("empty")) if gaps and not stated.values else values
    taken = {label, *time, *values}
    return Layout(shape, label, time, values, {c: kinds[c] for c in kinds if c not in taken})


def _kind(body: Body, column: int) -> str:
    first, outer = column == body.used[0], column in (body.used[0], body.used[-1])
    if not (body.header or outer or len(body.used) <= WIDEST):
        return "values"
    cells, heading = body.cells(column), body.heading(column)
    word, distinct = meaning(heading), dict.fromkeys(cells)
    if body.header and not any(cells):
        return "empty"
    if word == "time" or are_stamps(cells):
        return "times"
    # Id may be a current and NO a gas, so the cells must agree with such a heading.
    may_name = word and all(not cell or cell.isdecimal() or is_text(cell) for cell in distinct)
    if word == "user" and (first or may_name):
        return "user"
    # Without a heading, one cell of text may be a slip.
    texts = not any(map(is_value, distinct)) and sum(map(is_text, cells[:1000]))
    if (body.header or outer) and texts > (not heading and not first):
        return "remarks" if word == "remark" or 2 * cells.count("") > len(cells) else "text"
    if word == "serial" and may_name:
        return "serial numbers"
    if (
        word == "index"
        and (rows := _counts(cells))
        and (first or rows[-1] - rows[0] + 1 == len(rows))
    ):
        return "an index"
    if body.header and first and not plain_name(heading).strip("1") and not heading.isdecimal():
        dated = all(re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", cell) for cell in cells)  # as in Excel
        return "times" if dated else "an index"
    return "values"


def _counters(body: Body, kinds: dict[int, str], free: list[int], wide: bool) -> list[int]:
    """Those of the ``free`` columns, such as year, month and step, that are times here."""
    times, numbers = ([c for c in kinds if kinds[c] == kind] for kind in ("times", "values"))
    words = {c: word for c in free if (word := meaning(body.heading(c))) in ("counter", *CALENDAR)}
    if not (values := [column for column in numbers if column not in words]):
        words.pop(numbers[-1] if numbers else -1, None)
    labels = [c for kind in LABELS[:3] for c in kinds if kinds[c] == kind and c not in words]
    headings = [*map(body.heading, values)]
    wide |= are_users(headings)
    if labels and _mostly_repeats(body, labels[0]):  # then times recur from user to user
        shared = [column for column in words if _mostly_repeats(body, column)]
        found = [column for column in shared if words[column] != "counter"]
        key = [labels[0], *times, *found]
        return found + [c for c in shared if _repeats(body, key) > _repeats(body, [*key, c])][:1]
    if labels:
        return labels * (wide and not times and labels == [body.used[0]] and labels[0] in free)
    leading = [column for column in words if column < min(values, default=0)]
    if not leading or _repeats(body, times + leading) or (times and not _repeats(body, times)):
        return []
    first = body.cells(leading[0])
    rises = len(first) > 1 and (order := moments(first)) and order == sorted(order)
    dated = words[leading[0]] == "year" or any(_steps_on(body.cells(c)) for c in leading)
    wide |= bool(rises and len(values) > 1 and one_family(headings))
    wide |= bool(dated and words[leading[0]] != "counter" and _counts(first))
    return leading * (wide or kinds[leading[0]] == "text")


def _counts(cells: list[str]) -> list[int]:
    """Under a heading that says so, 3.0 is one too."""
    return wholes([re.sub(r"[.,]0$", "", cell) for cell in cells])


def _steps_on(cells: list[str]) -> bool:
    """As hours and months do, which also wrap round."""
    steps = [later - earlier for earlier, later in pairwise(_counts(cells))]
    return len(steps) > 1 and 2 * steps.count(mode(steps)) > len(steps) and mode(steps) > 0


def _shape(
    body: Body, stated: Stated, labels: list[int], named: bool, time: list[int], values: list[int]
) -> tuple[str, int | None]:
    """And the column of the users."""
    label, headings = next(iter(labels), None), [*map(body.heading, values)]
    if stated.layout in ("rows", "wide"):
        return stated.layout, label if stated.layout == "rows" else None
    if label is None and stated.layout == "long":
        raise _ask(body, "no column of it names the users")
    if label is not None and (stated.layout or _repeats(body, [label])):
        if not time and not stated.layout:
            surely = stated.user or plain_name(body.heading(label)).startswith("user")
            if surely or (named and _mostly_repeats(body, label)):
                raise _ask(body, _twice(body, label))
            return "rows", label  # namesakes, or a column of cities
        alike = len(values) > 1 and not are_unlike(headings)
        if named or stated.layout or _repeats(body, time) or not alike:
            fitting = [column for column in labels if not _repeats(body, [column, *time])]
            if len({len(set(body.cells(column))) for column in fitting}) > 1:
                raise _ask(body, f"any of {listed(map(body.name, fitting))} may name the users")
            return "long", (fitting or labels)[0]
        if not one_family(headings):
            raise _ask(body, f"{body.name(label)} may name the users, or be a remark")
    elif label is not None:
        return "rows", label
    if stated.names is None and not stated.values and body.used[0] in values[:-1]:
        _refuse_numbering(body, timed=bool(time))
    if time and _may_hide_a_user(body, time, values):
        raise _ask(body, "it has times, but does not show whose each row is")
    alike = bool(time) and len(values) > 1 and not are_unlike(headings)
    return "wide" if alike or stated.time or are_users(headings) else "rows", None


def _columns(body: Body, given: Columns) -> list[int]:
    """By heading, or else by number from 1."""
    found = []
    for item in [] if given is None else [given] if isinstance(given, str | int) else given:
        headed = body.used if isinstance(item, str) else ()
        exact = [c for c in headed if body.heading(c) == item]
        alike = [c for c in headed if plain_name(body.heading(c)) == plain_name(str(item))]
        if len(fits := exact or alike or [c for c in body.used if str(c + 1) == str(item)]) != 1:
            known = listed(map(body.name, body.used), 12)
            raise InputError(f"{body.table.file} has no single column {item!r}; it has {known}")
        found += fits
    return found


def _repeats(body: Body, columns: list[int]) -> bool:
    keys = zip(*(map(one_spelling, body.cells(column)) for column in columns), strict=True)
    return len(set(filled := [*filter(any, keys)])) < len(filled)


def _mostly_repeats(body: Body, column: int) -> bool:
    return 3 * len(set(map(one_spelling, body.cells(column)))) <= 2 * len(body.rows)


def _may_hide_a_user(body: Body, time: list[int], values: list[int]) -> bool:
    """Whether times recur or jump about, or an unheaded column could be the users' numbers."""
    times = [*map(" ".join, zip(*map(body.cells, time), strict=True))]
    if len(set(times)) < 0.9 * len(times) or not in_order([t for t in times if t[:1].isdigit()]):
        return True
    return not body.header and any(wholes(body.cells(c)) and _repeats(body, [c]) for c in values)


def _refuse_numbering(body: Body, *, timed: bool) -> None:
    """A first column that counts up may number the rows. Under x1 beside x2 it does not."""
    first, (cells, *others) = body.used[0], map(body.cells, body.used[:9])
    counts = even_step(cells) == 1 and int(cells[0]) < 2 if timed else may_be_labels(cells, others)
    counts = counts and bool(even_step(cells) or int(cells[0]) < 2200)
    if counts and len(cells) > 2 and not one_family(map(body.heading, body.used[:2])):
        raise InputError(
            f"{place(body.table.file, body.rows[0].line, first)}: {sample_of(cells)} may "
            "number the rows or be values; say whether the column is names (in Python, pass "
            f"names=True or False){'' if timed else f'. If they are times, pass time={first + 1}'}"
        )


def _twice(body: Body, user: int) -> str:
    lines: dict[str, int] = {}
    pairs = ((lines.setdefault(one_spelling(r.cell(user)), r.line), r) for r in body.rows)
    line, row = next((line, row) for line, row in pairs if row.cell(user) and line != row.line)
    return f"lines {line} and {row.line} are both user {row.cell(user)!r}"


def _ask(body: Body, doubt: str) -> InputError:
    return InputError(
        f"{body.table.file}: {doubt}. Say which columns hold what, by heading or by number from 1, "
        "with user=, time= and values=; or pass layout='rows' if each row is a user, layout='wide' "
        "if each column is, or layout='long' to take each user's rows in their order"
    )
