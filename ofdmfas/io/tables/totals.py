"""Rows that only add up other rows."""

import re
from collections.abc import Sequence

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.tables.cells import one_family
from ofdmfas.io.tables.table import plain_name
from ofdmfas.numerics.arrays import Mask, Real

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
    named = any(names) and any(not names[r] or _hints(names, r) for r in found)
    if names and is_summary(names[-1]) and len(values) - 1 not in found:
        raise InputError(
            f"{places[-1]}: {names[-1]!r} looks like a summary of those before it; delete it, or "
            "pass totals=False if it is a user"
        )
    if named or sure:
        notes += [f"{places[row]} is left out, as the {what} of others" for row in found]
        return found
    strong = total_rows(values, least_columns=2) if sums else mean_row(values, least_columns=3)
    # A few rows of small numbers add up by chance, and so do made-up ones.
    unlike = names and not all(_is_numbered(names, row) for row in strong)
    if strong and (unlike if names else sums) and len(values) > (2 if names else 4) + (not sums):
        raise InputError(
            f"{places[strong[-1]]} is the {what} of others, which may be chance; to leave it out, "
            "pass totals='always', and to keep it, totals=False"
        )
    notes += [
        f"{places[r]} adds up others; if it is their total, pass totals='always'" for r in sums
    ]
    return []


def _hints(names: Sequence[str], row: int) -> bool:
    """Whether its name is a total's, in a word that not all names have."""
    hinted = [bool(_HINT.search(name.casefold().replace("_", " "))) for name in names]
    return hinted[row] and not all(hinted)


def _is_numbered(names: Sequence[str], row: int) -> bool:
    return sum(one_family([name, names[row]]) for name in names) > 1


def total_rows(values: Real, *, least_columns: int = 1) -> list[int]:
    """Those that are the sum of all other rows, or of the rows since the total before.

    Only a column in which two of those rows are not zero counts towards ``least_columns``.
    """
    values = np.nan_to_num(values[:, :COLUMNS] / 1.0)
    if len(values) < 3 or np.isin(values, (-1, 0, 1)).all():  # votes add up by chance
        return []
    with np.errstate(all="ignore"):
        return _totals(values, _rounding(values), least_columns)


def mean_row(values: Real, *, least_columns: int = 1) -> list[int]:
    """The last, if it is the mean of the others and they differ."""
    values = np.nan_to_num(values[:, :COLUMNS] / 1.0)
    if len(values) < 3:
        return []
    with np.errstate(all="ignore"):
        others, slack = values[:-1], _rounding(values) + 1e-12 * abs(values[-1])
        telling = np.ptp(others, axis=0) > 20 * slack
        matches = (abs(others.mean(0) - values[-1]) <= slack).all()
    return [len(values) - 1] if matches and telling.sum() >= least_columns else []


def _totals(values: Real, rounding: Real, least: int) -> list[int]:
    def adds_up(rows: Real, sums: Real, counts: Real) -> Mask:
        slack = np.minimum(rounding * np.sqrt(counts + 1), 2e-3 * abs(rows)) + 1e-9 * abs(rows)
        telling = ((counts >= 2) & (rows != 0)).sum(-1)
        return np.asarray((abs(rows - sums) <= slack).all(-1) & (telling >= least))

    filled, found, start = 1.0 * (values != 0), list[int](), 0
    while len(found) < 1000:
        rest, counts = values[start:], filled[start:]
        hits = np.flatnonzero(adds_up(rest, rest.cumsum(0) - rest, counts.cumsum(0) - counts))
        if not len(hits):
            break
        found.append(start + int(hits[0]))
        start = found[-1] + 1
    # A lone subtotal with rows after it is more likely chance.
    found = found if len(found) > 1 or start == len(values) else []
    plain = np.delete(np.arange(len(values)), found)
    rest, counts = values[plain], filled[plain]
    grand = plain[adds_up(rest, rest.sum(0) - rest, counts.sum(0) - counts)]
    return sorted([*found, *grand[-1:].tolist()])


def _rounding(values: Real) -> Real:
    """Half a unit in each column's last printed place; none for whole numbers."""
    rounding = np.zeros(values.shape[1])
    for decimals in range(9, -1, -1):
        exact = (abs(values.round(decimals) - values) <= 1e-13 * abs(values)).all(0)
        rounding[exact] = 0.5 * 10.0**-decimals * bool(decimals)
    return rounding
