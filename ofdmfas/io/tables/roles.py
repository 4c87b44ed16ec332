"""Which columns of a data table hold values, and which only name or date them."""

import re
from typing import NamedTuple

from ofdmfas.errors import InputError
from ofdmfas.io.tables.header import Body, sample_of
from ofdmfas.io.tables.labels import (
    counts_up,
    even_step,
    heads_index,
    heads_names,
    heads_serials,
    is_quantity,
    is_text,
)
from ofdmfas.io.tables.numerals import is_number
from ofdmfas.io.tables.table import place
from ofdmfas.io.tables.times import is_serial_date, is_times

WIDEST = 2000  # columns up to which each is looked at, in a table with no header


class Roles(NamedTuple):
    """``labels`` has the users' names first, if any column does. ``named`` are headed as those."""

    labels: list[int]
    named: list[int]
    times: list[int]
    serials: list[int]
    indexes: list[int]
    empty: list[int]


def find_roles(body: Body, names: bool | None) -> Roles:
    """``names`` says whether the first column names the users; None leaves that to the cells."""
    first, header = body.used[0], body.header
    named, text, indexes, times, serials, empty = (list[int]() for _ in range(6))
    for column in body.used if header or len(body.used) <= WIDEST else [first, body.used[-1]]:
        cells, heading = body.cells(column), body.heading(column)
        outer = bool(header) or column in (first, body.used[-1])
        if names is not None and column == first:
            text += [column] * names
        elif header and not any(cells):
            empty.append(column)
        elif is_times(heading, cells):
            times.append(column)
        # Id may be a current and NO a gas, so the cells must agree with such a heading.
        elif heads_names(heading) and (column == first or all(map(_may_name, cells))):
            named.append(column)
        elif outer and _is_notes(cells, is_headed=bool(heading) or column == first):
            text.append(column)
        elif heads_serials(heading) and all(map(_may_name, cells)):
            serials.append(column)
        elif heads_index(heading) and all(map(str.isdecimal, cells)):
            indexes += [column] * (column == first or even_step(cells) == 1)
        elif header and column == first and not heading:
            (times if all(map(is_serial_date, cells)) else indexes).append(column)
    labels = list(dict.fromkeys([first] * bool(names) + named + text + serials + indexes))
    return Roles(labels, named, times, serials, indexes, empty)


def refuse_numbering(body: Body) -> None:
    """A first column that counts up may be the users' numbers, or times."""
    first, rows = body.used[0], body.rows
    if (
        len({re.sub(r"\d", "", body.heading(column)) for column in body.used[:2]}) == 1
        and body.header
    ):
        return  # x1 beside x2
    cells, *others = (body.cells(column) for column in body.used[:9])
    if len(rows) > 2 and counts_up(cells, others):
        raise InputError(
            f"{place(body.table.file, rows[0].line, first)}: {sample_of(cells)} may number the "
            "users or be values; if the users, head this column user, and if values, add a "
            "column of names (in Python, pass names=True or False). If they are times, pass time=1"
        )


def _may_name(cell: str) -> bool:
    return not cell or cell.isdecimal() or is_text(cell)


def _is_notes(cells: list[str], *, is_headed: bool) -> bool:
    """Whether a column holds only text. Without a heading, one cell of it may be a slip."""
    distinct = dict.fromkeys(cells)
    if any(map(is_number, distinct)) or any(map(is_quantity, distinct)):
        return False
    return sum(map(is_text, cells[:1000])) > (0 if is_headed else 1)
