"""From a table's numbers to one row a user."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.tables.data_layout import Layout
from ofdmfas.io.tables.header import Body
from ofdmfas.io.tables.labels import name_key, one_spelling
from ofdmfas.io.tables.times import moments
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.validation import limits

Names = tuple[str, ...] | None


class Arranged(NamedTuple):
    """``origin`` (K, D) has each value's place in the table's numbers, flattened, or -1."""

    origin: Integers
    users: Names
    columns: Names
    understood: str


def _by_row(body: Body, layout: Layout, numbers: Real) -> Arranged:
    users = None if layout.user is None else tuple(body.cells(layout.user))
    return Arranged(
        np.arange(numbers.size).reshape(numbers.shape), users, _headings(body, layout), ""
    )


def _wide(body: Body, layout: Layout, numbers: Real) -> Arranged:
    origin, times = np.arange(numbers.size).reshape(numbers.shape).T, _times(body, layout)
    said = (
        f"its {len(origin):,} columns are taken for users, and its {len(numbers):,} rows for times"
    )
    return Arranged(origin, _headings(body, layout), tuple(times) if times else None, said)


def _long(body: Body, layout: Layout, numbers: Real) -> Arranged:
    assert layout.user is not None
    spelt = {name: one_spelling(name) for name in body.cells(layout.user)}
    if "" in spelt:
        line = body.rows[body.cells(layout.user).index("")].line
        raise InputError(
            f"{body.table.file}, line {line}: the user is missing; give one in every row"
        )
    users = sorted(dict.fromkeys(spelt.values()), key=name_key)
    user = _places([spelt[name] for name in body.cells(layout.user)], users)
    times, when = _slots(_times(body, layout), user)
    limits.check_elements(users=len(users), times=len(times), columns=numbers.shape[1])
    rows = np.full((len(users), len(times)), -1)
    rows[user[::-1], when[::-1]] = np.arange(len(user))[::-1]
    _refuse_conflicts(body, numbers, rows[user, when])
    if len(users) > 1 and ((rows >= 0).sum(0) > 1).mean() < 0.1:
        raise InputError(
            f"{body.table.file}: the users' times hardly ever agree; name a column that they share "
            "with time=, or round the times"
        )
    starts = rows[:, None] * numbers.shape[1] + np.arange(numbers.shape[1])[:, None]
    origin = np.where(rows[:, None] < 0, -1, starts).reshape(len(users), -1)
    several = len(layout.values) > 1
    columns = tuple(
        f"{f'{body.name(c)} at ' * several}{time}" for c in layout.values for time in times
    )
    by = " and ".join(map(body.name, layout.time)) or "the order of the rows"
    said = f"it is taken for {len(users):,} users by {body.name(layout.user)}, "
    said += f"at {len(times):,} times by {by}"
    return Arranged(origin, tuple(users), columns, said)


ARRANGERS: dict[str, Callable[[Body, Layout, Real], Arranged]] = {
    "rows": _by_row,
    "wide": _wide,
    "long": _long,
}


def _headings(body: Body, layout: Layout) -> Names:
    return tuple(map(body.heading, layout.values)) if body.header else None


def _times(body: Body, layout: Layout) -> list[str]:
    return [" ".join(row.cell(c) for c in layout.time) for row in body.rows] if layout.time else []


def _slots(times: list[str], user: Integers) -> tuple[list[str], Integers]:
    """The distinct times in order, and each row's. With no times, each user's rows count up."""
    if not times:
        order, counts = np.argsort(user, kind="stable"), np.bincount(user)
        when = np.empty_like(user)
        when[order] = np.arange(len(user)) - (np.cumsum(counts) - counts)[user[order]]
        return [str(slot) for slot in range(counts.max())], when
    spellings = list(dict.fromkeys(times))
    _, first, slot = np.unique(
        moments(spellings) or range(len(spellings)), return_index=True, return_inverse=True
    )
    return [spellings[index] for index in first], slot[_places(times, spellings)]


def _places(items: Sequence[str], distinct: Sequence[str]) -> Integers:
    places = {item: place for place, item in enumerate(distinct)}
    return np.array([places[item] for item in items])


def _refuse_conflicts(body: Body, numbers: Real, first: Integers) -> None:
    """A row that is given twice does no harm, unless the two differ."""
    same = (numbers == numbers[first]) | (np.isnan(numbers) & np.isnan(numbers[first]))
    if not same.all():
        row = int(same.all(1).argmin())
        raise InputError(
            f"{body.table.file}, lines {body.rows[first[row]].line} and {body.rows[row].line} give "
            "one user two values for one time; keep one, or name the columns that tell them apart "
            "with time="
        )
