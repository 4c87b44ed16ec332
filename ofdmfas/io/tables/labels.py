"""Signs that a data table's cells are labels rather than values."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import TypeAlias

from ofdmfas.io.tables.numerals import is_missing, is_number
from ofdmfas.io.tables.table import Row, plain_name

NameKey: TypeAlias = tuple[str | int, ...]

# These two match a heading's plain name. pandas calls its index "Unnamed: 0" once read back.
_NAME_HEADING = re.compile(
    r"(user|ue|name|sensor|node|device|client|worker|agent|station)(id|name|index|no|number)?|id"
)
_INDEX_HEADING = re.compile(r"index|idx|row|no|nr|unnamed0\d?")
_SERIAL_HEADING = re.compile(
    r"(serial|mote|meter|home|house|household|location|site|room|patient|subject|customer|account)"
    r"(id|no|nr|num|number)|serial|sn|mote|location|imei|mac|eui|deveui|uid|uuid|barcode|zip|postcode"
)
# Text that is meant as a value, and must not be passed over as a name or a note.
_QUANTITY = re.compile(
    r"\W{0,3}\d[\d., ]*(e[-+]?\d+)?\s?[^\d]{0,6}|\(?[-+\d.e]+[ij]\)?|true|false|yes|no",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}")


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


def is_text(cell: str) -> bool:
    """Whether the cell is a name or a note, and no attempt at a value."""
    return not (is_number(cell) or is_missing(cell) or is_quantity(cell))


def is_quantity(cell: str) -> bool:
    """Whether the cell is a value but no plain number, such as 12 % or TRUE."""
    return len(cell) < 40 and bool(_QUANTITY.fullmatch(cell)) and not _DATE.fullmatch(cell)


def is_wordy(row: Row) -> bool:
    """Whether the row has text and no values. A heading may be a quantity, such as 10 Hz."""
    filled = list(islice(filter(None, row.cells), 1000))  # enough to judge a wide table by
    if any(map(is_number, filled)):
        return False
    return sum(map(is_text, filled)) > sum(map(is_missing, filled))


def heads_names(heading: str) -> bool:
    """Whether the heading is a word for the users."""
    return bool(_NAME_HEADING.fullmatch(plain_name(heading)))


def heads_rows(heading: str) -> bool:
    """Whether the heading is a word for what each row is of."""
    return plain_name(heading) in ("sample", "subject", "participant", "voter", "site", "specimen")


def heads_serials(heading: str) -> bool:
    """Whether whole numbers under this heading would name things, and not measure them."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", heading)
    return bool(_SERIAL_HEADING.fullmatch(plain_name(heading))) or (
        len(words) > 1 and words[-1].lower() in ("id", "serial", "sn")
    )


def heads_index(heading: str) -> bool:
    """Whether the heading is one that programs give to their row numbers."""
    return bool(_INDEX_HEADING.fullmatch(plain_name(heading)))


def counts_up(cells: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Whether a row or column counts up as labels do, and stands out from the ``others`` by it."""
    if not others or not (step := even_step(cells)):
        return False
    start, beside = int(cells[0]), others[0]
    whole = all(cell.lstrip("-").isdecimal() for cell in beside)
    if len(cells) == 1:
        return start == 0 and not whole  # pandas heads a single column 0
    if 1900 <= start <= 2100 and step in (1, 5, 10):
        return True
    if (start, step) == (0, 1):
        return list(beside) != [str(len(cells) + n) for n in range(len(cells))]
    if (start, step) == (1, 1) and not whole:
        return True
    return len(cells) >= (4 if (start, step) == (1, 1) else 5) and not even_step(beside)


def even_step(cells: Sequence[str]) -> int:
    """The step by which whole numbers rise evenly, or 0 if they do not."""
    if not cells or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return 0
    steps = {int(b) - int(a) for a, b in pairwise(cells)} or {1}
    return max(steps.pop(), 0) if len(steps) == 1 else 0
