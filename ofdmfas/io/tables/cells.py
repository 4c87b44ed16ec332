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


Where: TypeAlias = Callable[[int], str]

_WHOLE = r"[1-9]\d{0,2}(?:[T ']\d{3})+|\d+"
_NUMBER = rf"[-+]?(?:(?:{_WHOLE})(?:[M]\d*)?|[M]\d+)(?:[eEdD][-+]\d+|[eE]\d+)?"
# By the decimal mark M, with the other for thousands T.
_SPELLINGS = {m: re.compile(_NUMBER.replace("M", m).replace("T", t), re.A) for m, t in (".,", ",.")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_TYPOGRAPHY |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms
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


def parse_numbers(cells: Sequence[str], usual: str, where: Where) -> Real:
    """The finite numbers in all of a table's numeric cells. ``where(i)`` names ``cells[i]``.

    A cell such as 1,234 follows the decimal mark that the other cells show. If they show none,
    only the ``usual`` mark for this kind of table is taken for a decimal one.
    """
    text, values = "\n".join(cells), None
    marks = [mark for mark in ".," if mark in text]
    sure = marks in ([], [usual]) or not all(is_ambiguous(c) for c in cells if marks[0] in c)
    if len(marks) < 2 and sure and _PLAIN.fullmatch(text):  # the quick way
        with suppress(ValueError):
            values = np.array([float(cell.replace(",", ".")) for cell in cells])
    if values is None:
        spelt = [(cell, _marks(cell)) for cell in map(plain, cells)]
        shown = "".join({marks for _, marks in spelt if len(marks) == 1})
        values = np.array([_parse(*own, shown, usual, at, where) for at, own in enumerate(spelt)])
    for index in np.flatnonzero(np.isinf(values)).tolist():
        raise InputError(f"{where(index)}: {cells[index][:40]} is too large; rescale the values")
    return values


def _parse(cell: str, marks: str, shown: str, usual: str, at: int, where: Where) -> float:
    if not marks:
        fault = f"{cell[:40]!r} is not a number; write a plain one, such as -1.5e-3, with no unit"
        if is_missing(cell):
            fault = f"{cell} is not a finite number; put one in, or delete the row"
        raise InputError(f"{where(at)}: {fault if cell else EMPTY}")
    if is_ambiguous(cell) and len(marks := shown or usual * (usual in cell)) != 1:
        raise InputError(
            f"{where(at)}: the mark in {cell} may set off thousands or decimals; "
            f"write {re.sub('[.,]', '', cell)} or {cell}0"
        )
    return float(cell.translate(_TO_PYTHON[marks[0]]))


def plain(cell: str) -> str:
    """Without typographic signs, or the quoting by which a spreadsheet keeps a number as text."""
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def _marks(cell: str) -> str:
    """The decimal marks with which the cell is a number."""
    return "".join(mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell))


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


def moments(cells: Sequence[str]) -> list[float] | None:
    """As numbers that sort like the times; None where the format leaves that in doubt."""
    with suppress(ValueError):
        return [float(cell.replace(",", ".")) for cell in cells]
    with suppress(ValueError):
        return [datetime.strptime(cell, "%B" if cell[3:] else "%b").month for cell in cells]
    with suppress(ValueError, OverflowError):
        dated = (f"2000-01-01 {c.zfill(5)}" if re.match(r"\d\d?:", c) else c for c in cells)
        parsed = (datetime.fromisoformat(cell.replace("/", "-")) for cell in dated)
        return [(when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp() for when in parsed]
    return None
