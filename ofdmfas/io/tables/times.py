"""Telling times from other cells, and putting them in order."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise

from ofdmfas.io.tables.numerals import is_number

_MONTH = r"(jan|feb|mar|m\u00e4r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_SPELT = rf"(\w{{3,9}},? )?(\d\d?\.? {_MONTH}|{_MONTH} \d\d?|{_MONTH}),? \d{{4}}"
_DAY = r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](\d\d?|[a-z]{3})[-/.](\d{4}|\d\d)|\d{4}-\d\d)"
_CLOCK = r"\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|[-+]\d\d(:?\d\d)?))?"
_STAMP = re.compile(
    rf"({_DAY}|{_SPELT})([t_ ,]+{_CLOCK})?|{_CLOCK}|\d{{8}}t\d{{4,6}}z?", re.IGNORECASE
)


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date or a time of day, and no number."""
    return len(cell) < 50 and bool(_STAMP.fullmatch(cell)) and not is_number(cell)


def are_stamps(cells: Sequence[str]) -> bool:
    """Allowing for a row of totals."""
    some = [cell for cell in (*cells[:100], *cells[100:][-100:]) if cell]
    return 3 * sum(map(is_stamp, some)) >= 2 * len(some) > 0


def moments(cells: Sequence[str]) -> list[float] | None:
    """As numbers that sort like the times; None where the format leaves that in doubt."""
    with suppress(ValueError):
        return [float(cell.replace(",", ".")) for cell in cells]
    with suppress(ValueError):
        return [datetime.strptime(cell, "%B" if cell[3:] else "%b").month for cell in cells]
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
