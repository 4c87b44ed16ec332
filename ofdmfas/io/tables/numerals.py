"""Numbers as tables spell them: decimal points or commas, with or without thousands marks."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ofdmfas.errors import InputError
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
