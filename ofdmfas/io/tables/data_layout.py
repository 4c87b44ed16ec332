"""Whether a data table has a row a user, a row a user and time, or a row a time."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import attrs

from ofdmfas.errors import InputError, listed
from ofdmfas.io.tables.header import Body
from ofdmfas.io.tables.labels import one_spelling
from ofdmfas.io.tables.roles import Roles, find_roles, refuse_numbering
from ofdmfas.io.tables.table import plain_name
from ofdmfas.io.tables.times import in_order, may_count_time, moments

Columns: TypeAlias = str | int | Sequence[str | int] | None

SHAPES = ("rows", "long", "wide")
_QUANTITIES = re.compile(
    r"t|temp\w*|rh|ah|hum\w*|p|press\w*|pm|co|no|nox|o|so|voc|tvoc|light|lux|volt\w*|current|power|"
    r"energy|wind\w*|speed|rain\w*|level|flow|batt\w*|rssi|snr|lat\w*|lon\w*|alt\w*|load|price"
)


@attrs.frozen(kw_only=True)
class PerfectCSISchedule:
    """The options of ``read_data`` that say what the columns are."""

    names: bool | None
    layout: str | None
    user: str | int | None
    time: Columns
    values: Columns


class Layout(NamedTuple):
    """One of ``SHAPES``, and the columns of the users' names, the times and the values."""

    shape: str
    user: int | None
    time: list[int]
    values: list[int]


def find_layout(body: Body, told: PerfectCSISchedule, notes: list[str]) -> Layout:
    """What the user has not told must be plain from the table."""
    roles = find_roles(body, told.names)
    user, time, values = (_columns(body, given) for given in (told.user, told.time, told.values))
    time = time or [column for column in roles.times if column not in user + values]
    if not (time or user) and told.layout != "rows" and _first_is_time(body, told, roles):
        time = [body.used[0]]
    labels = [column for column in roles.labels if column not in time + values]
    taken = {*user, *time, *labels, *roles.times, *roles.empty}
    columns = values or [column for column in body.used if column not in taken]
    if time and not user:  # beside times, a count of the rows names nobody
        labels = [column for column in labels if column not in roles.indexes]
    layout = _shape(body, told, roles, Layout("", next(iter(user), None), time, columns), labels)
    if not layout.values:
        raise InputError(
            f"{body.table.file} has no column of numbers; give each user a row of them, separated "
            "by commas, semicolons or tabs"
        )
    in_use = {layout.user, *(layout.time if layout.shape != "rows" else ())}
    kinds = {"times": roles.times, "serial numbers": roles.serials, "empty": roles.empty}
    for kind, found in kinds.items():
        if not values and (unused := [column for column in found if column not in in_use]):
            notes.append(f"left out as {kind}: {listed(map(body.name, unused))}")
    if layout.shape == "rows" and layout.user is None and layout.time and told.layout is None:
        notes.append("each row is taken for a user; if each column is one, pass layout='wide'")
    for column in {layout.user} & {*roles.named} if layout.shape == "rows" else ():
        if column is not None and _repeats(body, [column]):
            notes.append(f"{_twice(body, column)}, and are taken for two users")
    return layout


def _first_is_time(body: Body, told: PerfectCSISchedule, roles: Roles) -> bool:
    """Whether a first column of hours, steps or weekdays stands beside a column for each user."""
    first, others = body.used[0], list(body.used[1:])
    counts, labels = may_count_time(body.heading(first)), first in roles.labels
    if told.layout is not None:
        return told.layout == "wide" and (counts or labels)
    if told.names is not None or _repeats(body, [first]) or set(roles.labels) - {first}:
        return False
    if _headed_as_users(body, others):
        return counts or labels
    return counts and (labels or (_rises(body, first) and _one_family(body, others)))


def _shape(
    body: Body, told: PerfectCSISchedule, roles: Roles, found: Layout, labels: list[int]
) -> Layout:
    _, user, time, values = found
    name = next(iter(labels), None) if user is None else user
    if told.layout in ("rows", "wide"):
        return Layout(told.layout, name if told.layout == "rows" else None, time, values)
    only_remarks = (
        time and not roles.named and not _repeats(body, time) and _one_family(body, values)
    )
    if user is not None or told.layout == "long":
        return _with_names(body, told, roles, found, labels)
    if labels and not (only_remarks and labels[0] > time[0] and _repeats(body, labels[:1])):
        return _with_names(body, told, roles, found, labels)
    if not time:
        if _headed_as_users(body, values):
            return Layout("wide", None, [], values)
        if told.names is None and told.values is None and len(body.used) > 1:
            refuse_numbering(body)
        return Layout("rows", None, [], values)
    if _may_hide_a_user(body, time, values):
        raise _ask(body, "it has times, but does not show whose each row is")
    if _headed_as_users(body, values) or told.time is not None:
        return Layout("wide", None, time, values)
    unlike = len(values) < 2 or _unlike_quantities(body, values)
    return Layout("rows" if unlike else "wide", None, time, values)


def _with_names(
    body: Body, told: PerfectCSISchedule, roles: Roles, found: Layout, labels: list[int]
) -> Layout:
    """Some column of names repeats, or the user has said which one is theirs."""
    _, user, time, values = found
    candidates = (
        [user] if user is not None else [c for c in roles.named if c in labels][:1] or labels
    )
    if not candidates:
        raise _ask(body, "no column of it names the users")
    if not _repeats(body, candidates[:1]) and told.layout is None:
        return Layout("rows", candidates[0], time, values)
    names = set(map(one_spelling, body.cells(candidates[0])))
    mostly = 3 * len(names) <= 2 * len(body.rows)
    if not time and told.values is None and mostly and len(values) > 1:
        counters = [column for column in values if may_count_time(body.heading(column))]
        shared = [c for c in counters if 3 * len(set(body.cells(c))) <= 2 * len(body.rows)]
        time = [c for c in shared if not _repeats(body, [candidates[0], c])][:1]
        values = [column for column in values if column not in time]
    if not time and told.layout is None:
        surely = user is not None or plain_name(body.heading(candidates[0])).startswith("user")
        if surely or (roles.named and mostly) or len(names) < len(set(body.cells(candidates[0]))):
            raise _ask(body, _twice(body, candidates[0]))
        return Layout("rows", candidates[0], time, values)  # namesakes, or a column of cities
    if len(candidates) > 1:
        fitting = [column for column in candidates if not _repeats(body, [column, *time])]
        if len({len(set(body.cells(column))) for column in fitting}) > 1:
            raise _ask(body, f"any of {listed(map(body.name, fitting))} may name the users")
        candidates = fitting or candidates
    return Layout("long", candidates[0], time, values)


def _columns(body: Body, given: Columns) -> list[int]:
    """By heading, or else by number from 1."""
    found = []
    for item in [] if given is None else [given] if isinstance(given, str | int) else given:
        exact = [c for c in body.used if isinstance(item, str) and body.heading(c) == item]
        alike = [
            c
            for c in body.used
            if isinstance(item, str) and plain_name(body.heading(c)) == plain_name(item)
        ]
        numbered = [c for c in body.used if str(c + 1) == str(item)]
        if len(fits := exact or alike or numbered) != 1:
            known = listed(map(body.name, body.used), 12)
            raise InputError(f"{body.table.file} has no single column {item!r}; it has {known}")
        found += fits
    return found


def _repeats(body: Body, columns: list[int]) -> bool:
    keys = [tuple(one_spelling(row.cell(column)) for column in columns) for row in body.rows]
    filled = [key for key in keys if any(key)]
    return len(set(filled)) < len(filled)


def _rises(body: Body, column: int) -> bool:
    numbers = moments(body.cells(column)) or []
    return len(numbers) > 1 and numbers == sorted(set(numbers))


def _headed_as_users(body: Body, columns: list[int]) -> bool:
    headings = [plain_name(body.heading(column)) for column in columns]
    return bool(headings) and all(re.fullmatch(r"user\d+", heading) for heading in headings)


def _one_family(body: Body, columns: list[int]) -> bool:
    """Whether the headings are one name, numbered."""
    return (
        bool(body.header)
        and len(columns) > 1
        and len({re.sub(r"\d+", "#", body.heading(c)) for c in columns}) == 1
    )


def _unlike_quantities(body: Body, columns: list[int]) -> bool:
    """Whether the headings name things that cannot be added up, such as temperature and CO."""
    kinds = set()
    for heading in map(body.heading, columns):
        words = re.findall(r"[^\W\d_]+", heading.casefold())
        unit = re.search(r"[(\[](.*)[)\]]\s*$", heading)
        kinds.add((next(filter(_QUANTITIES.fullmatch, words), ""), unit and unit[1]))
    return (
        len({quantity for quantity, _ in kinds} - {""}) > 1
        or len({u for _, u in kinds} - {None}) > 1
    )


def _may_hide_a_user(body: Body, time: list[int], values: list[int]) -> bool:
    """Whether times recur or jump about, or an unheaded column could be the users' numbers."""
    times = [" ".join(row.cell(column) for column in time) for row in body.rows]
    if len(set(times)) < 0.9 * len(times) or not in_order(
        [when for when in times if when[:1].isdigit()]
    ):
        return True
    whole = (c for c in values if all(map(str.isdecimal, body.cells(c))) and _repeats(body, [c]))
    return not body.header and next(whole, None) is not None


def _twice(body: Body, user: int) -> str:
    lines: dict[str, int] = {}
    twice = (
        r
        for r in body.rows
        if r.cell(user) and lines.setdefault(one_spelling(r.cell(user)), r.line) != r.line
    )
    row = next(twice)
    name = row.cell(user)
    return f"lines {lines[one_spelling(name)]} and {row.line} are both user {name!r}"


def _ask(body: Body, doubt: str) -> InputError:
    return InputError(
        f"{body.table.file}: {doubt}. Say which columns hold what, by heading or by number from 1, "
        "with user=, time= and values=; or pass layout='rows' if each row is a user, layout='wide' "
        "if each column is, or layout='long' to take each user's rows in their order"
    )
