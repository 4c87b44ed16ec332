"""Where a data table's header is, and which of its columns are users, times and values."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import mode
from typing import NamedTuple, TypeAlias

import attrs

from ofdmfas.errors import InputError, listed
from ofdmfas.io.tables.cells import (
    even_step,
    is_missing,
    is_number,
    is_stamp,
    is_text,
    is_value,
    moments,
    one_family,
    one_spelling,
    wholes,
)
from ofdmfas.io.tables.table import Row, Table, plain_name, starts_with_units

CALENDAR = ("year", "season", "quarter", "month", "week", "day", "hour", "minute", "second")
COUNTERS = ("counter", *CALENDAR)
_WORDS = {
    "user": r"(user|ue|name|sensor|node|device|client|worker|agent|station)"
    r"(id|name|index|no|number)?|id",
    "subject": r"sample|subject|participant|voter|site|specimen",
    "serial": r"(serial|mote|meter|home|house|household|location|site|room|patient|subject|"
    r"customer|account)(id|no|nr|num|number)|serial|sn|mote|location|imei|mac|eui|deveui|uid|uuid|"
    r"barcode|zip|postcode",
    "index": r"index|idx|no|nr|(row|record|obs)(names?|id|no|num|number)?|unnamed0\d?",
    "time": r"(unix|utc|local|epoch|posix)?(date|time|datetime|timestamp|ts|datum|zeit|zeitstempel)"
    r"(utc|local|unix|epoch)?(s|ms|us|ns|sec|seconds|min|h)?|epoch|unix|"
    r"(created|recorded|measured)(at)?",
    "remark": r"(remark|comment|note)s?|status",
    "counter": r"t|step|round|tick|slot|period",  # as often values as times
    **{unit: unit for unit in CALENDAR},
    "year": r"year|yr|yyyy|jahr",
    "month": r"month|mo|monat",
    "day": r"day|dy|doy|dayof(year|month)",
    "hour": r"hour|stunde",
}
_QUANTITIES = re.compile(
    r"t|temp\w*|rh|ah|hum\w*|p|press\w*|pm|co|no|nox|o|so|voc|tvoc|light|lux|volt\w*|current|power|"
    r"energy|wind\w*|speed|rain\w*|level|flow|batt\w*|rssi|snr|lat\w*|lon\w*|alt\w*|load|price"
)

TRUTHS = {"true": "1", "yes": "1", "wahr": "1", "false": "0", "no": "0", "falsch": "0"}
_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|\d{1,3}([.\s]\d{3})+)(,\d+([eE][-+]?\d+)?)?")

Columns: TypeAlias = str | int | Sequence[str | int] | None

LABELS = ("user", "text", "serial numbers", "an index")  # as likely to name the users
WIDEST = 2000  # columns up to which each is looked at, in a table with no header


def meaning(heading: str) -> str:
    """One of the keys of ``_WORDS``, or nothing."""
    name, words = plain_name(heading), re.findall(r"[A-Z]?[a-z]+|[A-Z]+", heading)
    serial = len(words) > 1 and words[-1].lower() in ("id", "serial", "sn")
    return next((k for k, word in _WORDS.items() if re.fullmatch(word, name)), "serial" * serial)


def _are_users(headings: Iterable[str]) -> bool:
    return {bool(re.fullmatch(r"user\d+", plain_name(heading))) for heading in headings} == {True}


def _are_unlike(headings: Sequence[str]) -> bool:
    """Whether they name things that cannot be added up, such as temperature and CO."""
    texts = [heading.casefold() for heading in headings]
    words = (filter(_QUANTITIES.fullmatch, re.findall(r"[^\W\d_]+", text)) for text in texts)
    quantities = {next(own, "") for own in words} - {""}
    units = {unit for text in headings for unit in re.findall(r"[(\[](.*)[)\]]\s*$", text)}
    return len(quantities) > 1 or len(units) > 1


def is_wordy(cells: Sequence[str]) -> bool:
    """Whether a row has text and no numbers. A heading may be a quantity, such as 10 Hz."""
    some = [cell for cell in cells[:1000] if cell]
    return not any(map(is_number, some)) and sum(map(is_text, some)) > sum(map(is_missing, some))


def may_be_labels(cells: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Whether a row or a column is years, a count or ids, and stands out from the others by it."""
    if not others or len(set(numbers := wholes(cells))) < max(len(cells), 1):
        return False
    low, high, step, beside = min(numbers), max(numbers), even_step(cells), others[0]
    whole = [abs(int(c)) for own in others[:20] for c in own if wholes([c.removeprefix("-")])]
    near = [number for number in whole if low / 2 < number < 2 * high]
    fractions = not all(cell.removeprefix("-").isdecimal() for cell in beside)
    if len(cells) == 1:
        return low == 0 and fractions  # pandas heads a single column 0
    if low >= 1800 and high <= 2200 and numbers in (sorted(numbers), sorted(numbers)[::-1]):
        return step in (1, 5, 10) or not all(1800 <= n <= 2200 for n in wholes(beside) or [0])
    if (low, step) == (0, 1):
        return wholes(beside) != [len(cells) + number for number in numbers]
    if step and len(cells) >= (4 if (low, step) == (1, 1) else 5) and not even_step(beside):
        return True
    long_ids = low >= 1000 and (not near or (fractions and len(str(low)) == len(str(high))))
    rising = len(cells) > 2 and numbers == sorted(numbers) and not whole
    return long_ids or rising or ((low, step) == (1, 1) and fractions)


def find_body(table: Table, header: bool | None, names: bool | None, notes: list[str]) -> Table:
    """If ``header`` is None, it must be plain from the cells whether there is one."""
    table = attrs.evolve(table, rows=_truths_as_numbers(_without_preamble(table.rows, notes)))
    rows = _without_titles(table, names)
    top = _find_header(table, rows) if header is None else rows[0] if header else None
    rows = table.under(top) if top else rows
    # One column with decimal commas has no separator to tell it from two columns.
    alone = table.guessed and table.separator == "," and not (top and len(top.cells) > 1)
    if alone and all(_DECIMAL_COMMA.fullmatch(",".join(row.cells)) for row in rows):
        for row in (row for row in rows if len(row.cells) == 2):
            raise InputError(
                f"{table.file}, line {row.line}: {','.join(row.cells)} may be one number or two; "
                "for one, make sep=; the first line, and for two, add a header that names both"
            )
    if top and starts_with_units(rows):
        notes.append(f"line {rows.pop(0).line} is taken for units, and left out")
    if top and rows and _lacks_row_names(table, top, rows, names):
        top = Row(top.line, ["", *top.cells])
    elif top and all(len(r.cells) == len(top.cells) + 1 and is_stamp(r.cells[-1]) for r in rows):
        top = Row(top.line, [*top.cells, ""])
    (body := table.body(top, rows)).check_rows(notes)
    if all(len(row.cells) == 1 for row in rows):
        filled = {row.line for row in table.rows + table.comments}
        if blank := set(range((top or rows[0]).line, rows[-1].line)) - filled:
            raise InputError(
                f"{table.file}, line {min(blank)}, column 1: in a single column, a blank line may "
                "be an empty cell; fill it in, or delete the line"
            )
    return body


def _truths_as_numbers(rows: list[Row]) -> list[Row]:
    """With 1 and 0 in the columns that end in true or false."""
    if not (truths := {at for at, cell in enumerate(rows[-1].cells) if cell.casefold() in TRUTHS}):
        return rows
    return [
        Row(line, [TRUTHS.get(c.casefold(), c) if at in truths else c for at, c in enumerate(row)])
        for line, row in rows
    ]


def _without_preamble(rows: list[Row], notes: list[str]) -> list[Row]:
    """Loggers write their settings as pairs, then a blank line, then the table."""
    for index, (above, row) in enumerate(pairwise(rows[:-1][:60]), start=1):
        if len(above.cells) > 2 or not is_text(above.cells[0]):
            break
        heads = row.line > above.line + 1 and len(row.cells) > 1 and is_wordy(row.cells)
        settings = any(is_number(r.cell(1)) for r in rows[:index]) and row.cells != rows[0].cells
        if heads and settings and any(map(is_number, rows[-1].cells)):
            notes.append(f"all above line {row.line} is taken for a preamble, and left out")
            return rows[index:]
    return rows


def _without_titles(table: Table, names: bool | None) -> list[Row]:
    """From the header on, or from the first values if there is none."""
    rows, spaced = table.rows, table.separator == " "
    width = max(len(row.cells) for row in rows[-2:])
    for index, (row, below) in enumerate(pairwise(rows)):
        words, size = row.cells[row.indent :], len(row.cells)
        apart = below.line > row.line + 1
        if not apart and size > 1 and _lacks_row_names(table, row, rows[index + 1 :], names):
            return rows[index:]
        lone = size < width and len(words) == 1 and is_wordy(words)
        # Any other row is a title only if a header follows it.
        if size < width or (spaced and size > width):
            later = rows[index + 1 : index + 21]
            headed = any(is_wordy(other.cells) and len(other.cells) >= width for other in later)
            title = headed or (spaced and (is_wordy(words) or (apart and size > width)))
        else:
            title = (apart or meaning(below.cells[0]) == "user") and is_wordy(below.cells)
            title &= spaced or is_wordy(words)
        if not (lone or (title and is_text(words[0]) and meaning(words[0]) != "user")):
            return rows[index:]
    return rows[-1:]


def _lacks_row_names(table: Table, top: Row, rows: list[Row], names: bool | None) -> bool:
    """R gives them no heading. They are 1, 2, 3 by default, and in quotes."""
    if any(len(row.cells) != len(top.cells) + 1 for row in rows) or is_wordy(rows[0].cells):
        return False
    first = [row.cells[0] for row in rows]
    counted = first[0] in ("0", "1") and even_step(first) == 1
    return bool(names or table.quoted or counted or all(map(is_text, first)))


def _find_header(table: Table, rows: list[Row]) -> Row | None:
    first, below = rows[0], rows[1:]
    if is_wordy(first.cells):
        return first
    for comment in table.comments if table.separator != " " else ():  # as NumPy's savetxt has it
        fits = len(comment.cells) == len(first.cells) > 1
        if comment.line == first.line - 1 and fits and is_wordy(comment.cells):
            return comment
    corner = first.indent
    if not below or is_stamp(first.cells[corner]):
        return None
    # What is left are numbers after a corner, which may be empty.
    cornered = corner == below[0].indent + 1
    start = corner + is_text(first.cells[corner])
    word, under = meaning(first.cells[corner]), [row.cell(max(start - 1, 0)) for row in below]
    numbers, others = first.cells[start:], [row.cells[start:] for row in below]
    titled = word in ("user", "subject") or (word in ("time", *COUNTERS) and wholes(numbers))
    counted = cornered and under == [str(row) for row in range(len(below))]
    named = cornered and all(map(is_text, under))
    counting = even_step(numbers) or len(wholes(numbers)) == 1
    if titled or (start and is_stamp(under[0])) or ((counted or named) and counting):
        return first
    if counted or named or may_be_labels(numbers, others):
        raise InputError(
            f"{table.file}, line {first.line}: {listed(numbers, 3)} may be headings or a user's "
            "values; say whether the line is a header (in Python, pass header=True or False)"
        )
    return None


class Layout(NamedTuple):
    """A shape (rows, long or wide), its columns, and the other columns by what they are."""

    shape: str
    user: int | None
    time: list[int]
    values: list[int]
    left_out: dict[str, list[int]]


def find_layout(
    body: Table, names: bool | None, shape: str | None, *given: Columns, gaps: bool
) -> Layout:
    """Find what the user left open, given their columns of the user, the time and the values.

    With ``gaps``, values may be empty.
    """
    user, time, values = (_columns(body, own) for own in given)
    kinds = {column: _kind(body, column) for column in body.used}
    if names is not None:
        kinds[body.used[0]] = "user" if names else "values"
    kinds |= dict.fromkeys(values, "values") | dict.fromkeys(time, "times")
    kinds |= dict.fromkeys(user, "user")

    def of(*wanted: str) -> list[int]:
        return [column for kind in wanted for column in kinds if kinds[column] == kind]

    if not time and shape != "rows":
        settled = {*values, *user, *body.used[: names is not None]}
        free = [column for column in sorted(of("values", "text")) if column not in settled]
        kinds |= dict.fromkeys(_counters(body, kinds, free, shape == "wide"), "times")
    time, values = time or of("times"), values or of("values")
    if not values:
        mend = "give each user a row of them, separated by commas, semicolons or tabs"
        raise InputError(f"{body.file} has no column of numbers; {mend}")
    # Beside times, a count of the rows names nobody.
    labels = user or of("user")[:1] or of(*LABELS[: 3 if time else 4])
    label = labels[0] if labels and shape != "wide" else None
    if label is None and shape == "long":
        raise _ask(body, "no column of it names the users")
    headings = [*map(body.heading, values)]
    alike, named = len(values) > 1 and not _are_unlike(headings), bool(of("user"))
    if label is not None and not shape and _repeats(body, [label]):
        surely = user or plain_name(body.heading(label)).startswith("user")
        if not time and (surely or (named and _mostly_repeats(body, label))):
            lines: dict[str, int] = {}
            for name, row in zip(map(one_spelling, body.cells(label)), body.rows, strict=True):
                if name and (line := lines.setdefault(name, row.line)) != row.line:
                    raise _ask(body, f"lines {line} and {row.line} are both user {name!r}")
        elif time and (named or _repeats(body, time) or not alike):
            shape = "long"
        elif time and not one_family(headings):
            raise _ask(body, f"{body.name(label)} may name the users, or be a remark")
        elif time:  # and without times, they are namesakes, or a column of cities
            label = None
    if shape == "long":
        fitting = [column for column in labels if not _repeats(body, [column, *time])]
        if len({len(set(body.cells(column))) for column in fitting}) > 1:
            raise _ask(body, f"any of {listed(map(body.name, fitting))} may name the users")
        label = (fitting or labels)[0]
    if label is None and not shape:
        if names is None and not given[2] and body.used[0] in values[:-1]:
            _refuse_numbering(body, timed=bool(time))
        if time and _may_hide_a_user(body, time, values):
            raise _ask(body, "it has times, but does not show whose each row is")
        shape = "wide" if (time and alike) or given[1] or _are_users(headings) else None
    if (shape := shape or "rows") == "rows":
        time, values = [], sorted(values + of("empty")) if gaps and not given[2] else values
    taken = {label, *time, *values}
    kinds = {column: kind for column, kind in kinds.items() if column not in taken}
    return Layout(shape, label, time, values, {k: of(k) for k in dict.fromkeys(kinds.values())})


def _kind(body: Table, column: int) -> str:
    first, outer = column == body.used[0], column in (body.used[0], body.used[-1])
    if not (body.header or outer or len(body.used) <= WIDEST):
        return "values"
    cells, heading = body.cells(column), body.heading(column)
    word, distinct = meaning(heading), dict.fromkeys(cells)
    if body.header and not any(cells):
        return "empty"
    some = [cell for cell in (*cells[:100], *cells[100:][-100:]) if cell]
    if word == "time" or 3 * sum(map(is_stamp, some)) >= 2 * len(some) > 0:  # but for any totals
        return "times"
    # Id may be a current and NO a gas, so the cells must agree with such a heading.
    may_name = word and all(not cell or cell.isdecimal() or is_text(cell) for cell in distinct)
    if word == "user" and (first or may_name):
        return "user"
    # Without a heading, one cell of text may be a slip.
    texts = not any(map(is_value, distinct)) and sum(map(is_text, cells[:1000]))
    if (body.header or outer) and texts > (not heading and not first):
        return "remarks" if word == "remark" or 2 * cells.count("") > len(cells) else "text"
    if word == "serial" and may_name:
        return "serial numbers"
    rows = _counts(cells) if word == "index" else []
    if rows and (first or rows[-1] - rows[0] + 1 == len(rows)):
        return "an index"
    if body.header and first and not plain_name(heading).strip("1") and not heading.isdecimal():
        dated = all(re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", cell) for cell in cells)  # as in Excel
        return "times" if dated else "an index"
    return "values"


def _counters(body: Table, kinds: dict[int, str], free: list[int], wide: bool) -> list[int]:
    """Those of the ``free`` columns, such as year, month and step, that are times here."""
    times, numbers = ([c for c in kinds if kinds[c] == kind] for kind in ("times", "values"))
    words = {c: word for c in free if (word := meaning(body.heading(c))) in COUNTERS}
    if not (values := [column for column in numbers if column not in words]):
        words.pop(numbers[-1] if numbers else -1, None)
    labels = [c for kind in LABELS[:3] for c in kinds if kinds[c] == kind and c not in words]
    headings = [*map(body.heading, values)]
    wide |= _are_users(headings)
    if labels and _mostly_repeats(body, labels[0]):  # then times recur from user to user
        shared = [column for column in words if _mostly_repeats(body, column)]
        found = [column for column in shared if words[column] != "counter"]
        key = [labels[0], *times, *found]
        return found + [c for c in shared if _repeats(body, key) > _repeats(body, [*key, c])][:1]
    if labels:
        return labels * (wide and not times and labels == [body.used[0]] and labels[0] in free)
    leading = [column for column in words if column < min(values, default=0)]
    if not leading or _repeats(body, times + leading) or (times and not _repeats(body, times)):
        return []
    first = body.cells(leading[0])
    rises = len(first) > 1 and (order := moments(first)) and order == sorted(order)
    dated = words[leading[0]] == "year" or any(_steps_on(body.cells(c)) for c in leading)
    wide |= bool(rises and len(values) > 1 and one_family(headings))
    wide |= bool(dated and words[leading[0]] != "counter" and _counts(first))
    return leading * (wide or kinds[leading[0]] == "text")


def _counts(cells: list[str]) -> list[int]:
    """Under a heading that says so, 3.0 is one too."""
    return wholes([re.sub(r"[.,]0$", "", cell) for cell in cells])


def _steps_on(cells: list[str]) -> bool:
    """As hours and months do, which also wrap round."""
    steps = [later - earlier for earlier, later in pairwise(_counts(cells))]
    return len(steps) > 1 and 2 * steps.count(mode(steps)) > len(steps) and mode(steps) > 0


def _columns(body: Table, given: Columns) -> list[int]:
    """By heading, or else by number from 1."""
    found = []
    for item in [] if given is None else [given] if isinstance(given, str | int) else given:
        headed = body.used if isinstance(item, str) else ()
        exact = [c for c in headed if body.heading(c) == item]
        alike = [c for c in headed if plain_name(body.heading(c)) == plain_name(str(item))]
        if len(fits := exact or alike or [c for c in body.used if str(c + 1) == str(item)]) != 1:
            known = listed(map(body.name, body.used), 12)
            raise InputError(f"{body.file} has no single column {item!r}; it has {known}")
        found += fits
    return found


def _repeats(body: Table, columns: list[int]) -> bool:
    keys = zip(*(map(one_spelling, body.cells(column)) for column in columns), strict=True)
    return len(set(filled := [*filter(any, keys)])) < len(filled)


def _mostly_repeats(body: Table, column: int) -> bool:
    return 3 * len(set(map(one_spelling, body.cells(column)))) <= 2 * len(body.rows)


def _may_hide_a_user(body: Table, time: list[int], values: list[int]) -> bool:
    """Whether times recur or jump about, or an unheaded column could be the users' numbers."""
    times = body.cells(*time)
    steps = [b - a for a, b in pairwise(moments([t for t in times if t[:1].isdigit()]) or ())]
    jumps = min(sum(step < 0 for step in steps), sum(step > 0 for step in steps))
    if len(set(times)) < 0.9 * len(times) or jumps > len(steps) // 200:  # clocks do go back
        return True
    return not body.header and any(wholes(body.cells(c)) and _repeats(body, [c]) for c in values)


def _refuse_numbering(body: Table, *, timed: bool) -> None:
    """A first column that counts up may number the rows. Under x1 beside x2 it does not."""
    first, (cells, *others) = body.used[0], map(body.cells, body.used[:9])
    counts = even_step(cells) == 1 and int(cells[0]) < 2 if timed else may_be_labels(cells, others)
    counts = counts and bool(even_step(cells) or int(cells[0]) < 2200)
    if counts and len(cells) > 2 and not one_family(map(body.heading, body.used[:2])):
        raise InputError(
            f"{body.file}, line {body.rows[0].line}, column {first + 1}: {listed(cells, 3)} may "
            "number the rows or be values; say whether the column is names (in Python, pass "
            f"names=True or False){'' if timed else f'. If they are times, pass time={first + 1}'}"
        )


def _ask(body: Table, doubt: str) -> InputError:
    return InputError(
        f"{body.file}: {doubt}. Say which columns hold what, by heading or by number from 1, "
        "with user=, time= and values=; or pass layout='rows' if each row is a user, layout='wide' "
        "if each column is, or layout='long' to take each user's rows in their order"
    )
