"""From a table's numbers to one row a user."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.tables.cells import moments, name_key, namesakes, one_spelling
from ofdmfas.io.tables.header import CALENDAR, Body, meaning
from ofdmfas.io.tables.layout import Layout
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.validation import limits


class Arranged(NamedTuple):
    """``origin`` (K, D) has each value's place in the table's numbers, flattened, or -1."""

    origin: Integers
    users: Sequence[str] | None
    columns: Sequence[str] | None


def arrange(body: Body, layout: Layout, numbers: Real) -> Arranged:
    origin = np.arange(numbers.size).reshape(numbers.shape)
    headings = [*map(body.heading, layout.values)] if body.header else None
    times = [*map(" ".join, zip(*map(body.cells, layout.time), strict=True))]
    if layout.shape == "wide":
        return Arranged(origin.T, headings, times or None)
    names = None if layout.user is None else body.cells(layout.user)
    if layout.shape == "rows" or names is None:
        return Arranged(origin, names, headings)
    if "" in names:
        line = body.rows[names.index("")].line
        raise InputError(
            f"{body.table.file}, line {line}: the user is missing; give one in every row"
        )
    users = sorted(dict.fromkeys(map(one_spelling, names)), key=name_key)
    user = _places([*map(one_spelling, names)], users)
    first, when = _slots(body, layout.time, user)
    times = [times[row] if times else str(slot) for slot, row in enumerate(first)]
    limits.check_elements(users=len(users), times=len(times), columns=numbers.shape[1])
    rows = np.full((len(users), len(times)), -1)
    rows[user[::-1], when[::-1]] = np.arange(len(user))[::-1]
    _refuse_conflicts(body, numbers, rows[user, when])
    if len(users) > 1 and ((rows >= 0).sum(0) > 1).mean() < 0.1:
        doubt = "; ".join(["the users' times hardly ever agree", *namesakes(users)])
        raise InputError(
            f"{body.table.file}: {doubt}; name a column that they share with time=, or round them"
        )
    joined = np.where(rows[:, None] < 0, -1, origin[rows].swapaxes(1, 2)).reshape(len(users), -1)
    prefixes = [f"{body.name(c)} at " * (len(layout.values) > 1) for c in layout.values]
    return Arranged(joined, users, [prefix + time for prefix in prefixes for time in times])


def _slots(body: Body, time: list[int], user: Integers) -> tuple[Integers, Integers]:
    """A row of each time in order, and each row's time. With no times, each user's rows count up.

    Times that cannot be sorted keep the file's order.
    """
    order, counts = np.argsort(user, kind="stable"), np.bincount(user)
    keys = [(np.arange(len(user)) - (counts.cumsum() - counts)[user[order]])[order.argsort()]]
    if time:
        ranks = {unit: rank for rank, unit in enumerate([*CALENDAR[:6], "", *CALENDAR[6:]])}
        time = sorted(time, key=lambda c: ranks.get(meaning(body.heading(c)), ranks[""]))
        spellings = [list(dict.fromkeys(body.cells(column))) for column in time]
        keys = [_places(body.cells(c), own) for c, own in zip(time, spellings, strict=True)]
        sortable = [numbers for own in spellings if (numbers := moments(own))]
        if len(sortable) == len(time):
            keys = [np.take(numbers, key) for numbers, key in zip(sortable, keys, strict=True)]
        else:
            whole = [*zip(*keys, strict=True)]
            keys = [_places(whole, list(dict.fromkeys(whole)))]
    _, first, when = np.unique(np.transpose(keys), axis=0, return_index=True, return_inverse=True)
    return first, when.ravel()


def _places(items: Sequence[object], distinct: Sequence[object]) -> Integers:
    places = {item: place for place, item in enumerate(distinct)}
    return np.array([places[item] for item in items])


def _refuse_conflicts(body: Body, numbers: Real, first: Integers) -> None:
    """A row that is given twice does no harm, unless the two differ."""
    if not (same := np.isclose(numbers, numbers[first], 0, 0, equal_nan=True).all(1)).all():
        row = int(same.argmin())
        raise InputError(
            f"{body.table.file}, lines {body.rows[first[row]].line} and {body.rows[row].line} give "
            "one user two values for one time; keep one, or name the columns that tell them apart "
            "with time="
        )


MARKERS = [-99.9, -99.99, -127, -200, -999.9, -32768, 32767, 65535]
MARKERS += [-99, -999, -9999, -99999, 999, 9999, 99999]
EPOCH = 6e8, 4.2e9  # seconds: the years 1989 to 2103
LOOKED_AT = 256  # columns


def odd_columns(body: Body, columns: list[int], numbers: Real) -> list[str]:
    """A note on each. None changes what is read."""
    notes, marked = [], dict[float, str]()
    least = float(np.nan_to_num(abs(numbers), nan=np.inf).min())
    for column, values in zip(columns[:LOOKED_AT], numbers.T, strict=False):
        values = values[~np.isnan(values)]
        for marker in np.intersect1d(values, MARKERS):
            if len(rest := values[values != marker]):
                apart = abs(rest - marker).min() > max(2 * np.ptp(rest), abs(marker) / 2)
                if apart or marker < 0 <= rest.min():
                    marked.setdefault(marker, body.name(column))
        if len(values) > 1 and (size := abs(values).min()) >= max(1e5, 100 * least):
            times = any(
                EPOCH[0] < size / 1e3**n <= values.max() / 1e3**n < EPOCH[1] for n in range(4)
            )
            serial = len(set(values[values % 1 == 0])) == len(values) and np.ptp(values) < size
            notes += [
                f"{body.name(column)} is taken for data, but looks like "
                f"{'times' if times else 'serial numbers'}; if so, pick the others with values="
            ] * bool(times or serial)
    return notes[:3] + [
        f"{marker:g} in {name} is taken for a value; if it marks a missing one, pass "
        f"missing={marker:g}"
        for marker, name in marked.items()
    ]
