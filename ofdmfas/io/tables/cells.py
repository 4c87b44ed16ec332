"""What a table's cell holds: a number, a name or a time."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.numerics.arrays import Real

EMPTY = "the cell is empty; fill it in, or delete the row"


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]\d+|[eE]\d+)?", re.ASCII
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '") | {
    code + 0xFEE0: code
    for code in range(0x21, 0x7F)  # full-width forms
}
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[-+.,\deE\n]*", re.ASCII)
_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity|\u221e)|n/?a|null|none|missing|[-?.\u2013\u2014]+|#(n/a|nv|\S+[!?])",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return bool(_marks(plain(cell)))


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or is what programs write where they have no number."""
    return bool(_MISSING.fullmatch(cell.removeprefix("'")))


def is_ambiguous(cell: str) -> bool:
    """Whether the cell's one mark could set off either thousands or decimals, as in 1,234."""
    return bool(_AMBIGUOUS.fullmatch(cell))


def parse_numbers(cells: Sequence[str], usual: str, where: Callable[[int], str]) -> Real:
    """The finite numbers in all of a table's numeric cells. ``where(i)`` names ``cells[i]``.

    A cell such as 1,234 follows the decimal mark that the other cells show. If they show none,
    only the ``usual`` mark for this kind of table is taken for a decimal one.
    """
    values = _parse_plain(cells, usual)
    if values is None:
        values = _parse_each([plain(cell) for cell in cells], usual, where)
    if not np.isfinite(values).all():
        index = int(np.argmin(np.isfinite(values)))
        raise InputError(f"{where(index)}: {cells[index][:40]} is too large; rescale the values")
    return values


def _parse_plain(cells: Sequence[str], usual: str) -> Real | None:
    """The quick way, for cells with a single kind of mark that is surely decimal."""
    text = "\n".join(cells)
    marks = [mark for mark in ".," if mark in text]
    if len(marks) > 1 or not _PLAIN.fullmatch(text):
        return None
    if marks and marks != [usual] and all(is_ambiguous(c) for c in cells if marks[0] in c):
        return None
    with suppress(ValueError):
        pointed = (cell.replace(",", ".") for cell in cells) if marks == [","] else cells
        return np.fromiter(map(float, pointed), float, len(cells))
    return None


def _parse_each(cells: list[str], usual: str, where: Callable[[int], str]) -> Real:
    possible = [_marks(cell) for cell in cells]
    shown = {marks for marks in possible if len(marks) == 1}
    values = np.empty(len(cells))
    for index, (cell, marks) in enumerate(zip(cells, possible, strict=True)):
        if not marks:
            raise InputError(f"{where(index)}: {_fault(cell)}")
        if is_ambiguous(cell):
            marks = "".join(shown) or (usual if usual in cell else "")
            if len(marks) != 1:
                raise InputError(
                    f"{where(index)}: the mark in {cell} may set off thousands or decimals; "
                    f"write {re.sub('[.,]', '', cell)} or {cell}0"
                )
        values[index] = float(cell.translate(_TO_PYTHON[marks[0]]))
    return values


def plain(cell: str) -> str:
    """Without typographic signs, or the quoting by which a spreadsheet keeps a number as text."""
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def _marks(cell: str) -> str:
    """The decimal marks with which the cell is a number."""
    return "".join(mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell))


def _fault(cell: str) -> str:
    if not cell:
        return EMPTY
    if is_missing(cell):
        return f"{cell} is not a finite number; put one in, or delete the row"
    return f"{cell[:40]!r} is not a number; write a plain one, such as -1.5e-3, with no unit"


NameKey: TypeAlias = tuple[str | int, ...]

# Meant as a value, such as 12 % or TRUE, and so not to be passed over as a name.
_QUANTITY = re.compile(
    r"(?!(\d+\.){2})\W{0,3}\d[\d., ]*(e[-+]?\d+)?\s?[^\d]{0,6}|"
    r"\(?[-+\d.e]+[ij]\)?|true|false|yes|no",
    re.IGNORECASE,
)


def one_spelling(name: str) -> str:
    """The same for every way in which Unicode can write a name."""
    return name if name.isascii() else unicodedata.normalize("NFKC", name)


def name_key(name: str) -> NameKey:
    """Text and numbers in turn, without case, so that ue2 comes before UE10 and 1.0 is 1."""
    name = one_spelling(name)
    with_decimals = re.fullmatch(r"\+?\d+[.,]\d*(e[-+]?\d\d?)?", name, re.IGNORECASE)
    if with_decimals and (number := float(name.replace(",", "."))).is_integer():
        name = str(int(number))
    parts = re.split(r"(\d{1,1000})", " ".join(name.casefold().split()))
    return tuple(int(part) if odd % 2 else part for odd, part in enumerate(parts))


def namesakes(users: Iterable[str]) -> list[str]:
    """A note on users whose names differ at most in case, spaces or a trailing mark."""
    alike: dict[NameKey, list[str]] = {}
    for name in filter(None, users):
        alike.setdefault(name_key(re.sub(r"(?<=[^\W_])[\W_]+$", "", name)), []).append(name)
    pairs = [f"{names[0]!r} and {names[1]!r}" for names in alike.values() if len(names) > 1]
    return [f"{listed(pairs, 3)} are taken for two users; if they are one, mend that"] * bool(pairs)


def is_text(cell: str) -> bool:
    """Whether the cell is a name or a remark, and no attempt at a value."""
    return not (is_missing(cell) or is_value(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or (len(cell) < 40 and bool(_QUANTITY.fullmatch(cell)))


def is_wordy(cells: Sequence[str]) -> bool:
    """Whether a row has text and no numbers. A heading may be a quantity, such as 10 Hz."""
    some = [cell for cell in cells[:1000] if cell]
    return not any(map(is_number, some)) and sum(map(is_text, some)) > sum(map(is_missing, some))


def one_family(names: Iterable[str]) -> bool:
    """Whether they are one name, numbered."""
    return len(stems := {re.sub(r"\d+", "#", name) for name in names}) == 1 and "#" in stems.pop()


def wholes(cells: Sequence[str]) -> list[int]:
    """As whole numbers without a sign; none unless all are."""
    return [*map(int, cells)] if all(cell.isdecimal() and len(cell) < 30 for cell in cells) else []


def even_step(cells: Sequence[str]) -> int:
    """The step by which whole numbers rise evenly, or 0 if they do not."""
    steps = {later - earlier for earlier, later in pairwise(wholes(cells))}
    return max(steps.pop(), 0) if len(steps) == 1 else 0


def may_be_labels(cells: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Whether a row or a column is years, a count or ids, and stands out from the others by it."""
    if not others or len(set(numbers := wholes(cells))) < max(len(cells), 1):
        return False
    low, high, step, beside = min(numbers), max(numbers), even_step(cells), others[0]
    whole = [abs(int(c)) for own in others[:20] for c in own if wholes([c.removeprefix("-")])]
    near = [number for number in whole if low / 2 < number < 2 * high]
    fractions = not all(cell.removeprefix("-").isdecimal() for cell in beside)
    if len(cells) == 1:
        return low == 0 and fractions  # pandas heads a single column 0
    if low >= 1800 and high <= 2200 and numbers in (sorted(numbers), sorted(numbers)[::-1]):
        return step in (1, 5, 10) or not all(1800 <= n <= 2200 for n in wholes(beside) or [0])
    if (low, step) == (0, 1):
        return wholes(beside) != [len(cells) + number for number in numbers]
    if step and len(cells) >= (4 if (low, step) == (1, 1) else 5) and not even_step(beside):
        return True
    long_ids = low >= 1000 and (not near or (fractions and len(str(low)) == len(str(high))))
    rising = len(cells) > 2 and numbers == sorted(numbers) and not whole
    return long_ids or rising or ((low, step) == (1, 1) and fractions)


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
