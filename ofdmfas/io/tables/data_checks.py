"""Numbers in a data table that are probably no data: totals, markers, times and serial numbers."""

import re
from collections.abc import Sequence

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.tables.header import Body
from ofdmfas.io.tables.totals import is_summary, mean_row, total_rows
from ofdmfas.numerics.arrays import Real

MARKERS = (
    -99,
    -99.9,
    -99.99,
    -127,
    -200,
    -999,
    -999.9,
    -9999,
    -32768,
    -99999,
    999,
    9999,
    32767,
    65535,
    99999,
)
EPOCH = 6e8, 4.2e9  # seconds: the years 1989 to 2103
LOOKED_AT = 256  # columns


def totals_among(
    values: Real, names: Sequence[str] | None, places: Sequence[str], notes: list[str]
) -> list[int]:
    """The rows to leave out. One that may add up by chance is kept, with a note."""
    found, left_out = total_rows(values), []
    for row in found or mean_row(values):
        name = names[row] if names else ""
        family = names and sum(_stem(other) == _stem(name) for other in names) > 1
        plain = bool(names and any(names) and (not name or is_summary(name)))
        beyond_chance = (
            row in total_rows(values, least_columns=2) and (bool(names) or len(values) > 4)
            if found
            else bool(names and mean_row(values, least_columns=3)) and len(values) > 3
        )
        what = "total" if found else "mean"
        if plain or (beyond_chance and not family):
            left_out.append(row)
            notes.append(
                f"{places[row]} is left out, as the {what} of others; to keep it, pass totals=False"
            )
        elif found:
            notes.append(f"{places[row]} adds up others; if it is their total, delete it")
    if names and is_summary(names[-1]) and len(values) - 1 not in left_out:
        raise InputError(
            f"{places[-1]}: {names[-1]!r} looks like a summary of those before it; delete it, or "
            "pass totals=False if it is a user"
        )
    return left_out


def odd_columns(body: Body, columns: list[int], numbers: Real) -> list[str]:
    """A note on each column that may hold markers for missing values, or no values at all."""
    notes, marked = [], dict[float, str]()
    least = float(np.nan_to_num(abs(numbers), nan=np.inf).min())
    for column, values in zip(columns[:LOOKED_AT], numbers.T, strict=False):
        values = values[~np.isnan(values)]
        for marker in np.intersect1d(values, MARKERS):
            rest = values[values != marker]
            apart = len(rest) and abs(rest - marker).min() > max(
                2 * np.ptp(rest), 0.5 * abs(marker)
            )
            if apart or (len(rest) and marker < 0 <= rest.min()):
                marked.setdefault(marker, body.name(column))
        if kind := _counter(values, least):
            notes.append(
                f"{body.name(column)} is taken for data, but looks like {kind}; if so, pick the "
                "others with values="
            )
    return notes[:3] + [
        f"{marker:g} in {name} is taken for a value; if it marks a missing one, pass "
        f"missing={marker:g}"
        for marker, name in marked.items()
    ]


def _counter(values: Real, least: float) -> str | None:
    whole, size = len(values) > 1 and not (values % 1).any(), abs(values).min(initial=np.inf)
    if len(values) < 2 or size < 1e5 or least > size / 100:
        return None
    if any(
        EPOCH[0] < size / unit and values.max() / unit < EPOCH[1] for unit in (1, 1e3, 1e6, 1e9)
    ):
        return "times"
    return (
        "serial numbers"
        if whole and len(set(values)) == len(values) and np.ptp(values) < size
        else None
    )


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", name)
