"""What data tables have that is neither a header nor a user's row, taken out with a note."""

from itertools import pairwise

import attrs

from ofdmfas.io.tables.labels import is_text, is_wordy
from ofdmfas.io.tables.numerals import is_number
from ofdmfas.io.tables.table import Row, Table

TRUTHS = {"true": "1", "yes": "1", "wahr": "1", "false": "0", "no": "0", "falsch": "0"}
LONGEST_PREAMBLE = 60  # rows


def tidied(table: Table, notes: list[str]) -> Table:
    table = table.with_hashed_names()
    return attrs.evolve(table, rows=_as_numbers(_without_preamble(table.rows, notes)))


def _without_preamble(rows: list[Row], notes: list[str]) -> list[Row]:
    """Loggers write their settings as pairs, then a blank line, then the table."""
    for index, (above, row) in enumerate(pairwise(rows[:LONGEST_PREAMBLE]), start=1):
        if len(above.cells) > 2 or not is_text(above.cells[0]):
            break
        heads = row.line > above.line + 1 and len(row.cells) > 1 and is_wordy(row)
        settings = any(is_number(r.cell(1)) for r in rows[:index]) and row.cells != rows[0].cells
        if heads and settings and any(map(is_number, rows[-1].cells)) and row is not rows[-1]:
            notes.append(f"all above line {row.line} is taken for a preamble, and left out")
            return rows[index:]
    return rows


def _as_numbers(rows: list[Row]) -> list[Row]:
    """With 1 and 0 in the columns that end in true or false."""
    truths = {at for at, cell in enumerate(rows[-1].cells) if cell.casefold() in TRUTHS}
    if not truths:
        return rows
    return [
        Row(
            line, [TRUTHS.get(c.casefold(), c) if at in truths else c for at, c in enumerate(cells)]
        )
        for line, cells in rows
    ]
