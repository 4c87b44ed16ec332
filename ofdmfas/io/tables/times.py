"""Telling a column of times from one of values, and putting times in order."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise

from ofdmfas.io.tables.numerals import is_number
from ofdmfas.io.tables.table import plain_name

_MONTH = r"(jan|feb|mar|m\u00e4r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_SPELT = rf"(\w{{3,9}},? )?(\d\d?\.? {_MONTH}|{_MONTH} \d\d?|{_MONTH}),? \d{{4}}"
_DAY = r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](\d\d?|[a-z]{3})[-/.](\d{4}|\d\d)|\d{4}-\d\d)"
_CLOCK = r"\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|[-+]\d\d(:?\d\d)?))?"
_STAMP = re.compile(
    rf"({_DAY}|{_SPELT})([t_ ,]+{_CLOCK})?|{_CLOCK}|\d{{8}}t\d{{4,6}}z?", re.IGNORECASE
)
_HEADING = re.compile(
    r"(unix|utc|local|epoch|posix)?(date|time|datetime|timestamp|ts|datum|zeit|zeitstempel)"
    r"(utc|local|unix|epoch)?(s|ms|us|ns|sec|seconds|min|h)?|epoch|unix|(created|recorded|measured)(at)?"
)
# These head values as often as times.
_COUNTER = re.compile(r"t|ts|hour|day|week|month|year|minute|second|step|round|tick|slot|period")


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date or a time of day, and no number."""
    return len(cell) < 50 and bool(_STAMP.fullmatch(cell)) and not is_number(cell)


def is_times(heading: str, cells: Sequence[str]) -> bool:
    """By its cells, allowing for a row of totals, or else by its heading."""
    some = [cell for cell in (*cells[:100], *cells[100:][-100:]) if cell]
    stamps = sum(map(is_stamp, some))
    return (stamps > 0 and 3 * stamps >= 2 * len(some)) or bool(
        _HEADING.fullmatch(plain_name(heading))
    )


def is_serial_date(cell: str) -> bool:
    """Whether it is a number as which a spreadsheet keeps a date of this century."""
    return bool(re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", cell))


def may_count_time(heading: str) -> bool:
    return bool(_COUNTER.fullmatch(plain_name(heading)))


def moments(cells: Sequence[str]) -> list[float] | None:
    """As numbers that sort like the times; None where the format leaves that in doubt."""
    with suppress(ValueError):
        return [float(cell.replace(",", ".")) for cell in cells]
    with suppress(ValueError, OverflowError):
        parsed = (datetime.fromisoformat(_with_a_day(cell.replace("/", "-"))) for cell in cells)
        return [(when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp() for when in parsed]
    return None


def in_order(cells: Sequence[str]) -> bool:
    """Whether times never go back, but for the hour in which clocks do. Or never go forward."""
    if (times := moments(cells)) is None:
        return True
    steps = [later - earlier for earlier, later in pairwise(times)]
    return (
        min(sum(step < 0 for step in steps), sum(step > 0 for step in steps)) <= len(steps) // 200
    )


def _with_a_day(cell: str) -> str:
    return f"2000-01-01 {cell.zfill(5)}" if re.match(r"\d\d?:", cell) else cell
