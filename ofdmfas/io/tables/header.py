"""Where a data table's header is, and which rows lie under it."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

import attrs

from ofdmfas.errors import InputError
from ofdmfas.io.tables.cells import (
    even_step,
    is_number,
    is_stamp,
    is_text,
    is_wordy,
    may_be_labels,
    wholes,
)
from ofdmfas.io.tables.table import Row, Table, place, plain_name

CALENDAR = ("year", "season", "quarter", "month", "week", "day", "hour", "minute", "second")
_WORDS = {
    "user": r"(user|ue|name|sensor|node|device|client|worker|agent|station)"
    r"(id|name|index|no|number)?|id",
    "subject": r"sample|subject|participant|voter|site|specimen",
    "serial": r"(serial|mote|meter|home|house|household|location|site|room|patient|subject|"
    r"customer|account)(id|no|nr|num|number)|serial|sn|mote|location|imei|mac|eui|deveui|uid|uuid|"
    r"barcode|zip|postcode",
    "index": r"index|idx|no|nr|(row|record|obs)(names?|id|no|num|number)?|unnamed0\d?",
    "time": r"(unix|utc|local|epoch|posix)?(date|time|datetime|timestamp|ts|datum|zeit|zeitstempel)"
    r"(utc|local|unix|epoch)?(s|ms|us|ns|sec|seconds|min|h)?|epoch|unix|"
    r"(created|recorded|measured)(at)?",
    "remark": r"(remark|comment|note)s?|status",
    "counter": r"t|step|round|tick|slot|period",  # as often values as times
    **{unit: unit for unit in CALENDAR},
    "year": r"year|yr|yyyy|jahr",
    "month": r"month|mo|monat",
    "day": r"day|dy|doy|dayof(year|month)",
    "hour": r"hour|stunde",
}
_QUANTITIES = re.compile(
    r"t|temp\w*|rh|ah|hum\w*|p|press\w*|pm|co|no|nox|o|so|voc|tvoc|light|lux|volt\w*|current|power|"
    r"energy|wind\w*|speed|rain\w*|level|flow|batt\w*|rssi|snr|lat\w*|lon\w*|alt\w*|load|price"
)


def meaning(heading: str) -> str:
    """One of the keys of ``_WORDS``, or nothing."""
    name, words = plain_name(heading), re.findall(r"[A-Z]?[a-z]+|[A-Z]+", heading)
    serial = len(words) > 1 and words[-1].lower() in ("id", "serial", "sn")
    return next((k for k, word in _WORDS.items() if re.fullmatch(word, name)), "serial" * serial)


def are_users(headings: Iterable[str]) -> bool:
    return {bool(re.fullmatch(r"user\d+", plain_name(heading))) for heading in headings} == {True}


def are_unlike(headings: Iterable[str]) -> bool:
    """Whether they name things that cannot be added up, such as temperature and CO."""
    quantities, units = set(), set()
    for heading in headings:
        words = re.findall(r"[^\W\d_]+", heading.casefold())
        quantities |= {*[*filter(_QUANTITIES.fullmatch, words)][:1]}
        units |= {*re.findall(r"[(\[](.*)[)\]]\s*$", heading)}
    return len(quantities) > 1 or len(units) > 1


TRUTHS = {"true": "1", "yes": "1", "wahr": "1", "false": "0", "no": "0", "falsch": "0"}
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


def find_body(table: Table, header: bool | None, names: bool | None, notes: list[str]) -> Body:
    """If ``header`` is None, it must be plain from the cells whether there is one."""
    table = table.with_hashed_names()
    table = attrs.evolve(table, rows=_truths_as_numbers(_without_preamble(table.rows, notes)))
    rows = _without_titles(table, names)
    top = _find_header(table, rows) if header is None else rows[0] if header else None
    rows = table.under(top) if top else rows
    if table.guessed and table.separator == "," and not (top and len(top.cells) > 1):
        _refuse_split_decimals(table, rows)
    if top and (units := table.units_row(rows)):
        notes.append(f"line {units.line} is taken for units, and left out")
        rows = rows[1:]
    if top and not rows:
        raise InputError(f"{table.file}: no row of numbers follows line {top.line}")
    if top and _lacks_row_names(table, top, rows, names):
        top = Row(top.line, ["", *top.cells])
    elif top and all(len(r.cells) == len(top.cells) + 1 and is_stamp(r.cells[-1]) for r in rows):
        top = Row(top.line, [*top.cells, ""])
    model = top or max(rows, key=lambda row: len(row.cells))
    table.check_widths(rows, model)
    notes += table.skipped_rows(model)
    if all(len(row.cells) == 1 for row in rows):
        filled = {row.line for row in table.rows + table.comments}
        if blank := set(range((top or rows[0]).line, rows[-1].line)) - filled:
            raise InputError(
                f"{place(table.file, min(blank), 0)}: in a single column, a blank line may be "
                "an empty cell; fill it in, or delete the line"
            )
    return Body(table, rows, top, range(min(map(_indent, [model, *rows])), len(model.cells)))


def _indent(row: Row) -> int:
    return next((column for column, cell in enumerate(row.cells) if cell), 0)


def _truths_as_numbers(rows: list[Row]) -> list[Row]:
    """With 1 and 0 in the columns that end in true or false."""
    if not (truths := {at for at, cell in enumerate(rows[-1].cells) if cell.casefold() in TRUTHS}):
        return rows
    return [
        Row(line, [TRUTHS.get(c.casefold(), c) if at in truths else c for at, c in enumerate(row)])
        for line, row in rows
    ]


def _without_preamble(rows: list[Row], notes: list[str]) -> list[Row]:
    """Loggers write their settings as pairs, then a blank line, then the table."""
    for index, (above, row) in enumerate(pairwise(rows[:-1][:60]), start=1):
        if len(above.cells) > 2 or not is_text(above.cells[0]):
            break
        heads = row.line > above.line + 1 and len(row.cells) > 1 and is_wordy(row.cells)
        settings = any(is_number(r.cell(1)) for r in rows[:index]) and row.cells != rows[0].cells
        if heads and settings and any(map(is_number, rows[-1].cells)):
            notes.append(f"all above line {row.line} is taken for a preamble, and left out")
            return rows[index:]
    return rows


def _without_titles(table: Table, names: bool | None) -> list[Row]:
    """From the header on, or from the first values if there is none."""
    rows, spaced = table.rows, table.separator == " "
    width = max(len(row.cells) for row in rows[-2:])
    for index, (row, below) in enumerate(pairwise(rows)):
        words, size = row.cells[_indent(row) :], len(row.cells)
        apart = below.line > row.line + 1
        if not apart and size > 1 and _lacks_row_names(table, row, rows[index + 1 :], names):
            return rows[index:]
        lone = size < width and len(words) == 1 and is_wordy(words)
        # Any other row is a title only if a header follows it.
        if size < width or (spaced and size > width):
            headed = any(
                is_wordy(r.cells) and len(r.cells) >= width for r in rows[index + 1 :][:20]
            )
            title = headed or (spaced and (is_wordy(words) or (apart and size > width)))
        else:
            title = (apart or meaning(below.cells[0]) == "user") and is_wordy(below.cells)
            title &= spaced or is_wordy(words)
        if not (lone or (title and is_text(words[0]) and meaning(words[0]) != "user")):
            return rows[index:]
    return rows[-1:]


def _lacks_row_names(table: Table, top: Row, rows: list[Row], names: bool | None) -> bool:
    """R gives them no heading. They are 1, 2, 3 by default, and in quotes."""
    if any(len(row.cells) != len(top.cells) + 1 for row in rows) or is_wordy(rows[0].cells):
        return False
    first = [row.cells[0] for row in rows]
    counted = first[0] in ("0", "1") and even_step(first) == 1
    return bool(names or table.quoted or counted or all(map(is_text, first)))


def _refuse_split_decimals(table: Table, body: list[Row]) -> None:
    """One column with decimal commas has no separator to tell it from two columns."""
    if all(len(row.cells) <= 2 and _DECIMAL_COMMA.fullmatch(",".join(row.cells)) for row in body):
        for row in (row for row in body if len(row.cells) == 2):
            raise InputError(
                f"{table.file}, line {row.line}: {','.join(row.cells)} may be one number or "
                "two; for one, make sep=; the first line of the file, and for two, add a "
                "header that names both"
            )


def _find_header(table: Table, rows: list[Row]) -> Row | None:
    first, below = rows[0], rows[1:]
    if is_wordy(first.cells):
        return first
    for comment in table.comments if table.separator != " " else ():  # as NumPy's savetxt has it
        fits = len(comment.cells) == len(first.cells) > 1
        if comment.line == first.line - 1 and fits and is_wordy(comment.cells):
            return comment
    corner = _indent(first)
    if not below or is_stamp(first.cells[corner]):
        return None
    # What is left are numbers after a corner, which may be empty.
    cornered = corner == _indent(below[0]) + 1
    start = corner + is_text(first.cells[corner])
    word, under = meaning(first.cells[corner]), [row.cell(max(start - 1, 0)) for row in below]
    numbers, others = first.cells[start:], [row.cells[start:] for row in below]
    if word in ("user", "subject") or (word in ("time", "counter", *CALENDAR) and wholes(numbers)):
        return first
    counted = cornered and under == [str(row) for row in range(len(below))]
    named = cornered and all(map(is_text, under))
    if (start and is_stamp(under[0])) or ((counted or named) and even_step(numbers)):
        return first
    if (counted or named) and wholes(numbers) and len(numbers) == 1:
        return first
    if counted or named or may_be_labels(numbers, others):
        raise InputError(
            f"{table.file}, line {first.line}: {sample_of(numbers)} may be headings or a user's "
            "values; say whether the line is a header (in Python, pass header=True or False)"
        )
    return None


def sample_of(cells: Sequence[str]) -> str:
    return ", ".join(cells[:3]) + (", ..." if len(cells) > 3 else "")
