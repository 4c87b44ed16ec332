"""Which rows and columns of a data table are values, and which only name them."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ofdmfas.errors import InputError
from ofdmfas.io.tables.labels import (
    counts_up,
    even_step,
    heads_index,
    heads_names,
    is_quantity,
    is_text,
    is_wordy,
)
from ofdmfas.io.tables.numerals import is_number
from ofdmfas.io.tables.table import Row, Table, place, plain_name

_SUMMARY = re.compile(r"(grand)?totals?|sum|mean|average")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|\d{1,3}([.\s]\d{3})+)(,\d+([eE][-+]?\d+)?)?")


class Layout(NamedTuple):
    """The users' rows, the columns of their values, and the header and name column, if any."""

    rows: list[Row]
    columns: list[int]
    header: Row | None
    names: int | None


def find_layout(table: Table, header: bool | None, names: bool | None) -> Layout:
    """Sort the table's cells. Where the options say ``None``, it must be plain from the cells."""
    rows = _without_titles(table)
    top = _find_header(table, rows, header)
    if table.guessed and table.separator == "," and not (top and len(top.cells) > 1):
        _refuse_split_decimals(table, table.under(top) if top else rows)
    if top:
        rows = table.under(top)
        if not rows:
            raise InputError(f"{table.file}: no row of numbers follows line {top.line}")
        # R leaves out the heading of its row names.
        if all(len(row.cells) == len(top.cells) + 1 and is_text(row.cells[0]) for row in rows):
            top = Row(top.line, ["", *top.cells])
    model = top or max(rows, key=lambda row: len(row.cells))
    table.check_widths(rows, model)
    used = range(min(map(_indent, [model, *rows])), len(model.cells))
    labels = _label_columns(table, rows, used, top, names)
    columns = [column for column in used if column not in labels]
    if not columns:
        raise InputError(
            f"{table.file} has no column of numbers; give each user a row of them, separated by "
            "commas, semicolons or tabs"
        )
    layout = Layout(rows, columns, top, labels[0] if labels else None)
    _check_one_row_a_user(table, layout)
    return layout


def _check_one_row_a_user(table: Table, layout: Layout) -> None:
    rows, columns, header, names = layout
    if names is not None:
        if _SUMMARY.fullmatch(plain_name(last := rows[-1].cell(names))):
            raise InputError(
                f"{table.file}, line {rows[-1].line}: {last!r} looks like a summary of the rows "
                "above; delete the row, or rename it if it is a user"
            )
        lines: dict[str, int] = {}
        for row in rows if header and plain_name(header.cell(names)).startswith("user") else []:
            if (name := row.cell(names)) and lines.setdefault(name, row.line) != row.line:
                raise InputError(
                    f"{table.file}, lines {lines[name]} and {row.line} are both user {name!r}; "
                    "put all of a user's values in one row"
                )
    if header and all(re.fullmatch(r"user\d+", plain_name(header.cell(c))) for c in columns):
        raise InputError(
            f"{table.file}, line {header.line}: the columns are headed as users; transpose the "
            "table, so that each user has a row"
        )
    if all(len(row.cells) == 1 for row in rows):
        filled = {row.line for row in table.rows + table.comments}
        for line in range((header or rows[0]).line, rows[-1].line):
            if line not in filled:
                raise InputError(
                    f"{place(table.file, line, 0)}: in a single column, a blank line may be "
                    "an empty cell; fill it in, or delete the line"
                )


def _indent(row: Row) -> int:
    return next((column for column, cell in enumerate(row.cells) if cell), 0)


def _without_titles(table: Table) -> list[Row]:
    """From the header on, or from the first values if there is none."""
    rows = table.rows
    width = max(len(row.cells) for row in rows[-2:])
    for index, (row, below) in enumerate(pairwise(rows)):
        first = row.cells[_indent(row)]
        if len(row.cells) < width and is_wordy(row) and len(row.cells) - _indent(row) == 1:
            continue
        is_title = is_text(first) and not heads_names(first)
        if is_title and table.separator == " " and len(row.cells) != width and is_wordy(row):
            continue
        # Any other row of several cells is a title only if a header follows it.
        if len(row.cells) < width:
            is_title &= any(is_wordy(r) and len(r.cells) >= width for r in rows[index + 1 :][:20])
        else:
            apart = below.line > row.line + 1 or heads_names(below.cells[0])
            is_title &= apart and is_wordy(row) and is_wordy(below)
        if not is_title:
            return rows[index:]
    return rows[-1:]


def _refuse_split_decimals(table: Table, body: list[Row]) -> None:
    """One column with decimal commas has no separator to tell it from two columns."""
    if all(len(row.cells) <= 2 and _DECIMAL_COMMA.fullmatch(",".join(row.cells)) for row in body):
        for row in body:
            if len(row.cells) == 2:
                raise InputError(
                    f"{table.file}, line {row.line}: {','.join(row.cells)} may be one number or "
                    "two; for one, make sep=; the first line of the file, and for two, add a "
                    "header that names both"
                )


def _find_header(table: Table, rows: list[Row], stated: bool | None) -> Row | None:
    first, below = rows[0], rows[1:]
    if stated is not None:
        return first if stated else None
    cells = first.cells[_indent(first) :]
    if is_wordy(first) or (heads_names(cells[0]) and below):
        return first
    if below and _indent(first) == _indent(below[0]) + 1:  # an empty corner
        corner = [row.cell(_indent(first) - 1) for row in below]
        if all(map(is_text, corner)) or corner == [str(k) for k in range(len(below))]:
            if not even_step(cells):  # it may as well be a user with no name
                raise _header_in_doubt(table, first, cells)
            return first
    if table.separator != " ":  # NumPy's savetxt writes the header as a comment
        for comment in table.comments:
            fits = len(comment.cells) == len(first.cells) > 1
            if comment.line == first.line - 1 and fits and is_wordy(comment):
                return comment
    start = _indent(first) + is_text(cells[0])
    if counts_up(first.cells[start:], [row.cells[start:] for row in below]):
        raise _header_in_doubt(table, first, first.cells[start:])
    return None


def _header_in_doubt(table: Table, row: Row, cells: list[str]) -> InputError:
    return InputError(
        f"{table.file}, line {row.line}: {_sample(cells)} may be headings or a user's values; if "
        "headings, delete them or put a letter before each, and if values, add a header above "
        "(in Python, pass header=True or False)"
    )


def _label_columns(
    table: Table, rows: list[Row], used: range, header: Row | None, stated: bool | None
) -> list[int]:
    """The columns that hold no values, the one with the users' names first."""
    first = used[0]
    named, text, indexes = [], [], []
    for column in used if header else dict.fromkeys([first, used[-1]]):
        cells = [row.cell(column) for row in rows]
        heading = header.cell(column) if header else ""
        if _is_notes(cells, is_headed=bool(heading) or column == first):
            text.append(column)
        if not header or (stated is False and column == first):
            continue
        # Id may be a current and NO a gas, so the cells must agree with such a heading.
        if heads_names(heading):
            if column == first or all(cell.isdecimal() or is_text(cell) for cell in cells):
                named.append(column)
        elif heads_index(heading):
            if all(map(str.isdecimal, cells)) and (column == first or even_step(cells) == 1):
                indexes.append(column)
        elif column == first and not heading:
            indexes.append(column)
    if stated is False and first in text:
        text.remove(first)
    labels = list(dict.fromkeys([first] * bool(stated) + named + text + indexes))
    if stated is None and not labels and len(used) > 1:
        _refuse_numbering(table, rows, used, header)
    return labels


def _is_notes(cells: list[str], *, is_headed: bool) -> bool:
    """Whether a column holds only text. Without a heading, one cell of it may be a slip."""
    if any(map(is_number, cells)) or any(map(is_quantity, cells)):
        return False
    return sum(map(is_text, cells)) > (0 if is_headed else 1)


def _refuse_numbering(table: Table, rows: list[Row], used: range, header: Row | None) -> None:
    first = used[0]
    if header and len({re.sub(r"\d", "", header.cell(column)) for column in used[:2]}) == 1:
        return  # x1 beside x2
    cells, *others = ([row.cell(column) for row in rows] for column in used[:9])
    if len(rows) > 2 and counts_up(cells, others):
        raise InputError(
            f"{place(table.file, rows[0].line, first)}: {_sample(cells)} may number the users or "
            "be values; if they are the users, head this column user, and if values, add a column "
            "of names (in Python, pass names=True or False)"
        )


def _sample(cells: Sequence[str]) -> str:
    return ", ".join(cells[:3]) + (", ..." if len(cells) > 3 else "")
