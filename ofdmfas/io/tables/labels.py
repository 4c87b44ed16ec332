"""Names in tables: telling them from values, and from each other."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TypeAlias

from ofdmfas.errors import listed
from ofdmfas.io.tables.numerals import is_missing, is_number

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
