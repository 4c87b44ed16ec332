"""Rows that only add up other rows."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.tables.cells import one_family
from ofdmfas.io.tables.table import plain_name
from ofdmfas.numerics.arrays import Integers, Real

_SUMMARY = re.compile(r"(grand|sub)?totals?|sum|mean|average")
# Less sure, so only for a row that adds up too.
_HINT = re.compile(
    r"total|gesamt|\b(sum[ma]?e?|somm?[ae]?|alle?|overall|average|avg|mean|mittelwert|world)\b|"
    r"\u03c3|\u2211|\u0438\u0442\u043e\u0433|\u0432\u0441\u0435\u0433\u043e|\u8ba1|\u8a08"
)
COLUMNS = 64  # that are enough to judge by


def is_summary(name: str) -> bool:
    """Whether a row is called what a total is called."""
    return bool(_SUMMARY.fullmatch(plain_name(name)))


def totals_among(
    values: Real, names: Sequence[str], places: Sequence[str], sure: bool, notes: list[str]
) -> list[int]:
    """The rows to leave out: those that add up, if one's name says so too or the user is sure."""
    sums = total_rows(values)
    found, what = sums or mean_row(values), "total" if sums else "mean"
    hinted = [bool(_HINT.search(name.casefold().replace("_", " "))) for name in names]
    named = any(names) and any(not names[r] or (hinted[r] and not all(hinted)) for r in found)
    if names and is_summary(names[-1]) and len(values) - 1 not in found:
        mend = "delete it, or pass totals=False if it is a user"
        raise InputError(f"{places[-1]}: {names[-1]!r} looks like a summary of the others; {mend}")
    if named or sure:
        notes += [f"{places[row]} is left out, as the {what} of others" for row in found]
        return found
    strong = total_rows(values, least_columns=2) if sums else mean_row(values, least_columns=3)
    # A few rows of small numbers add up by chance, and so do made-up ones.
    unlike = names and any(sum(one_family([name, names[r]]) for name in names) < 2 for r in strong)
    if strong and (unlike if names else sums) and len(values) > (2 if names else 4) + (not sums):
        mend = "to leave it out, pass totals='always', and to keep it, totals=False"
        raise InputError(f"{places[strong[-1]]} is the {what} of others, maybe by chance; {mend}")
    notes += [f"{places[r]} adds up others; for a total, pass totals='always'" for r in sums]
    return []


@np.errstate(all="ignore")
def total_rows(values: Real, *, least_columns: int = 1) -> list[int]:
    """Find those that are the sum of all other rows, or of the rows since the total before.

    Only a column in which two of those rows are not zero counts towards ``least_columns``.
    """
    values = np.nan_to_num(values[:, :COLUMNS] / 1.0)
    if len(values) < 3 or np.isin(values, (-1, 0, 1)).all():  # votes add up by chance
        return []
    rounding, found, start = _rounding(values), list[int](), 0

    def adding_up(rows: Real, add: Callable[..., Any]) -> Integers:
        counts = add(rows != 0, 0) - (rows != 0)
        slack = np.minimum(rounding * np.sqrt(counts + 1), 2e-3 * abs(rows)) + 1e-9 * abs(rows)
        telling = ((counts >= 2) & (rows != 0)).sum(1) >= least_columns
        return np.flatnonzero((abs(rows - (add(rows, 0) - rows)) <= slack).all(1) & telling)

    while len(found) < 1000 and len(hits := adding_up(values[start:], np.cumsum)):
        found.append(start + int(hits[0]))
        start = found[-1] + 1
    # A lone subtotal with rows after it is more likely chance.
    found = found if len(found) > 1 or start == len(values) else []
    plain = np.delete(np.arange(len(values)), found)
    return sorted([*found, *plain[adding_up(values[plain], np.sum)][-1:].tolist()])


@np.errstate(all="ignore")
def mean_row(values: Real, *, least_columns: int = 1) -> list[int]:
    """Give the last, if it is the mean of the others and they differ."""
    if len(values := np.nan_to_num(values[:, :COLUMNS] / 1.0)) < 3:
        return []
    others, slack = values[:-1], _rounding(values) + 1e-12 * abs(values[-1])
    telling = (np.ptp(others, axis=0) > 20 * slack).sum() >= least_columns
    return [len(others)] if telling and (abs(others.mean(0) - values[-1]) <= slack).all() else []


def _rounding(values: Real) -> Real:
    """Half a unit in each column's last printed place; none for whole numbers."""
    rounding = np.zeros(values.shape[1])
    for decimals in range(9, -1, -1):
        exact = (abs(values.round(decimals) - values) <= 1e-13 * abs(values)).all(0)
        rounding[exact] = 0.5 * 10.0**-decimals * bool(decimals)
    return rounding
