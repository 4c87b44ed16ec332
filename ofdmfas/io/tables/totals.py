"""Rows that only add up other rows."""

import re

import numpy as np

from ofdmfas.io.tables.table import plain_name
from ofdmfas.numerics.arrays import Mask, Real

_SUMMARY = re.compile(r"(grand|sub)?totals?|sum|mean|average")
COLUMNS = 64  # that are enough to judge by


def is_summary(name: str) -> bool:
    """Whether a row is called what a total is called."""
    return bool(_SUMMARY.fullmatch(plain_name(name)))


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
