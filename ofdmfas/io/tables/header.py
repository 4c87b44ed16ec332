"""Where a data table's header is, and which rows lie under it."""

import re
from collections.abc import Sequence
from itertools import pairwise

import attrs

from ofdmfas.errors import InputError
from ofdmfas.io.tables.labels import (
    counts_up,
    even_step,
    heads_names,
    heads_rows,
    is_text,
    is_wordy,
)
from ofdmfas.io.tables.table import Row, Table, place
from ofdmfas.io.tables.times import is_stamp

_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|\d{1,3}([.\s]\d{3})+)(,\d+([eE][-+]?\d+)?)?")


@attrs.frozen(eq=False)
class Body:
    """A table's rows of data, its header if it has one, and the columns in use."""

    table: Table
    rows: list[Row]
    header: Row | None
    used: range

    def heading(self, column: int) -> str:
        return self.header.cell(column) if self.header else ""

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def name(self, column: int) -> str:
        """For a message."""
        return repr(self.heading(column)[:40]) if self.heading(column) else f"column {column + 1}"


def find_body(table: Table, header: bool | None, notes: list[str]) -> Body:
    """If ``header`` is None, it must be plain from the cells whether there is one."""
    rows = _without_titles(table)
    top = _find_header(table, rows, header)
    if table.guessed and table.separator == "," and not (top and len(top.cells) > 1):
        _refuse_split_decimals(table, table.under(top) if top else rows)
    if top:
        rows = table.under(top)
        if units := table.units_row(rows):
            notes.append(f"line {units.line} is taken for units, and left out")
            rows = rows[1:]
        if not rows:
            raise InputError(f"{table.file}: no row of numbers follows line {top.line}")
        # R leaves out the heading of its row names.
        if all(len(row.cells) == len(top.cells) + 1 and is_text(row.cells[0]) for row in rows):
            top = Row(top.line, ["", *top.cells])
        elif all(len(row.cells) == len(top.cells) + 1 and is_stamp(row.cells[-1]) for row in rows):
            top = Row(top.line, [*top.cells, ""])
    model = top or max(rows, key=lambda row: len(row.cells))
    table.check_widths(rows, model)
    notes += table.skipped_rows(model)
    if all(len(row.cells) == 1 for row in rows):
        _refuse_blank_lines(table, (top or rows[0]).line, rows[-1].line)
    return Body(table, rows, top, range(min(map(_indent, [model, *rows])), len(model.cells)))


def _refuse_blank_lines(table: Table, first: int, last: int) -> None:
    filled = {row.line for row in table.rows + table.comments}
    for line in range(first, last):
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
    if is_wordy(first) or (below and (heads_names(cells[0]) or heads_rows(cells[0]))):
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
    if is_stamp(cells[0]) or not below:
        return None
    if is_stamp(below[0].cell(_indent(first))) and is_text(cells[0]):
        return first  # over a column of times, with numbered users
    numbers, others = first.cells[start:], [row.cells[start:] for row in below]
    if counts_up(numbers, others) or (is_text(cells[0]) and _rises_alone(numbers, others)):
        raise _header_in_doubt(table, first, first.cells[start:])
    return None


def _rises_alone(cells: list[str], others: list[list[str]]) -> bool:
    """Whether a row is rising whole numbers, such as wavelengths, over rows that have none."""
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    rising = all(int(a) < int(b) for a, b in pairwise(cells))
    return rising and not any(cell.isdecimal() for row in others[:20] for cell in row)


def _header_in_doubt(table: Table, row: Row, cells: list[str]) -> InputError:
    return InputError(
        f"{table.file}, line {row.line}: {sample_of(cells)} may be headings or a user's values; if "
        "headings, delete them or put a letter before each, and if values, add a header above "
        "(in Python, pass header=True or False)"
    )


def sample_of(cells: Sequence[str]) -> str:
    return ", ".join(cells[:3]) + (", ..." if len(cells) > 3 else "")
