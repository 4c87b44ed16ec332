"""An antenna's pattern, from a table."""

import math
import re

import numpy as np

from ofdmfas.channel.patterns import PatternTable
from ofdmfas.errors import InputError, blaming, listed
from ofdmfas.io.tables.layout import find_body
from ofdmfas.io.tables.table import plain_name, read_table
from ofdmfas.output.files import PathLike

_HEADINGS = {
    "zenith": r"(zenith|zen|theta|elevation|elev|el)(angle)?(deg|degrees?|rad|radians?)?",
    "azimuth": r"(azimuth|az|phi)(angle)?(deg|degrees?|rad|radians?)?",
    "dBi": r"(gain)?(total)?dbi?|gain|.*dbi",
}


def read_pattern(file: PathLike) -> PatternTable:
    """A function of zenith and azimuth, from a table of those two in degrees and the gain in dBi.

    The columns are found by their headings, and without any are taken in that order.
    """
    body = find_body(table := read_table(file), None, False, [])
    names, columns = {c: plain_name(body.heading(c)) for c in body.used}, list(body.used)
    if body.header or len(columns) != 3:
        fits = [[c for c in names if re.fullmatch(known, names[c])] for known in _HEADINGS.values()]
        if any(len(found) != 1 for found in fits):
            raise InputError(
                f"{file} must have one column each headed {listed(_HEADINGS)}; it has "
                f"{listed(map(body.name, body.used))}"
            )
        columns = [found[0] for found in fits]
    rows = table.numbers(body.rows, columns, body.header)
    rows *= [math.degrees(1) if "rad" in names[column] else 1 for column in columns[:2]] + [1]
    if names[columns[0]].startswith("el"):
        rows[:, 0] = 90 - rows[:, 0]
    rows[:, :2] = np.round(rows[:, :2], 2 if "rad" in names[columns[0]] else 9)
    with blaming(f"{file}, "):
        return PatternTable.of(rows, str(file))
