"""An antenna's pattern, from a table, a solver's or a chamber's export, or a Planet file."""

import re

import attrs
import numpy as np

from ofdmfas.channel.patterns import PatternTable
from ofdmfas.errors import InputError, blaming, listed, notify
from ofdmfas.io.tables.cells import is_number
from ofdmfas.io.tables.columns import UNITS, headed, vocabulary
from ofdmfas.io.tables.layout import find_body
from ofdmfas.io.tables.table import TABLES, Row, Table, plain_name, read_table
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.files import PathLike

SUFFIXES = (*TABLES, ".dat", ".tab", ".msi", ".pln", ".prn")
DIPOLE_DBI = 2.15
NULL_DBI = -100  # for a gain of nothing

_UPRIGHT = {
    "zenith": "zenith zen zenithangle",
    "theta": "theta thetaangle \u03b8",
    "elevation": "elevation elev el elevationangle",
}
_OTHERS = {"azimuth": "azimuth az phi azimuthangle phiangle \u03c6", "frequency": "frequency freq"}
_KNOWN = vocabulary(_UPRIGHT | _OTHERS)
_NUMBER = r"[-+\u2212]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?"
# What a heading holds fixed, as HFSS has Freq='2.4GHz' Phi='0deg'. A frequency needs no name.
_FIXED = re.compile(
    r"(?:(freq\w*?|theta|phi|azimuth|elevation|zenith)[\s_='\"]*"
    rf"|(?<![\d.])(?={_NUMBER} ?[kmg]hz))"
    rf"({_NUMBER}) ?([kmg]?hz|deg|rad|\u00b0)?'?"
)
_GAIN = re.compile(r"gain|grlz|dir(?!ection)|db[id](?![a-z])|^\W*(total)?\W*(db|linear)?\W*$")
_VARIABLE = re.compile(r"(\S+)='[^']*'")  # HFSS lists a design's own too, as in L='3mm'
_TOTAL = re.compile(r".*tot.*|(gain|reali[sz]ed|grlz|dir(ectivity)?|abs|mag|db[idc10]*|lin(ear)?)*")
_SPELLINGS = {
    "dBi": r"dbic?(?![a-z])",
    "dBd": r"db\(?d(?![a-z])",
    "dB": r"db(10)?(?!\(d\)|[a-z\d])",
    "a ratio": r"\[\s*\]|linear|(\b|_)(lin|ratio)\b|mag\(",
    "": r"db([mwvuf][a-z]?|20)(?![a-z])|normali",  # of something other than a gain
}
_ASIDE = re.compile(r"\d\s*dbm?\b|pol\w*\W+linear|linear\W+pol")  # in a title, as "cable: 3 dB"
_CUT = re.compile(r"(horizontal|vertical)(\s+\d+)?", re.IGNORECASE)
_COLUMNS = (
    "a pattern has one column each of zenith (or theta, elevation), azimuth (or phi) and gain_dbi "
    "(or gain_dbd, gain_linear), and this has "
)
Axes = dict[int, tuple[str, str]]  # by column, a quantity and its unit
Given = list[tuple[tuple[str, str], Real]]  # quantities and their units, with values


def read_pattern(file: PathLike) -> PatternTable:
    r"""Read an antenna's gain by direction. What was read comes as a warning.

    Args:
        file: A table of zenith, azimuth and gain, as CST and HFSS export it too; a matrix of theta
            by phi; or a Planet file. Name one of a workbook's sheets as in ``book.xlsx#Sheet2``.

    Returns:
        A function that gives dBi for zenith and azimuth in degrees, in the file's own axes. Of a
        file with several frequencies, ``at(hertz)`` gives that function.

    Example:
        >>> import tempfile, pathlib
        >>> from ofdmfas.io import read_pattern
        >>> file = pathlib.Path(tempfile.mkdtemp(), "horn.csv")
        >>> _ = file.write_text("theta,phi,dBd\n0,0,-9\n90,0,3.85\n90,180,-9\n180,0,-9")
        >>> float(read_pattern(file)(90, 0))
        6.0
    """
    notes: list[str] = []
    tables = patterns_in(read_table(file), notes)
    bands = {table.hertz: table for table in tables if len(tables) > 1}
    notes.append(f"it has {len(bands)} frequencies" if bands else tables[0].summary)
    notify(f"{file}: {'; '.join(notes)}")
    return attrs.evolve(tables[0], bands=bands)


def is_pattern(table: Table) -> bool:
    """Whether it has Planet's cuts, or a row that heads a direction and its gain."""
    return bool(_cuts(table)) or max(map(_telling, table.top)) > 2


def patterns_in(table: Table, notes: list[str]) -> list[PatternTable]:
    """Read the pattern at each frequency, from the lowest up."""
    return [_planet(table, notes)] if _cuts(table) else _tabulated(table, notes)


def _meaning(heading: str) -> tuple[str, str]:
    """Give a heading's quantity and unit. A matrix's corner names its rows first: Theta/Phi."""
    first, *rest = re.split(r"[\\/]", heading)
    whole = _KNOWN.get(plain_name(heading), ("", ""))
    quantity, unit = whole if whole[0] else _KNOWN.get(plain_name(first), whole)
    return quantity, unit or "rad" * ("rad" in "".join(rest))


def _telling(row: Row) -> int:
    """Count which of the two angles and the gain a row heads. Numbers beside an angle head two."""
    cells = [cell.casefold() for cell in row.cells[:1000] if cell]
    found = {_meaning(cell)[0] for cell in cells} - {"", "frequency"}
    gains = [cell for cell in cells if _GAIN.search(_FIXED.sub("", cell))]
    across = sum(map(is_number, cells)) > 3 or any(map(_FIXED.search, gains))
    return len(found) and len(found) + max(bool(gains), 2 * across)


def _tabulated(table: Table, notes: list[str]) -> list[PatternTable]:
    header = max(table.top, key=_telling)
    if not _telling(header) and not (body := find_body(table, None, False, [])).header:
        names = ["zenith", "azimuth", "gain"] * (len(body.used) == 3)
        header = Row(body.rows[0].line - 1, [""] * body.used[0] + names)
    above = (row for row in [*table.rows, *table.comments] if row.line < header.line)
    titles = [_ASIDE.sub("", " ".join(row.cells).casefold()) for row in above]
    table = headed(table, header, _KNOWN)
    names = [*map(table.heading, range(len(header.cells)))]
    axes = {at: meaning for at, name in enumerate(names) if (meaning := _meaning(name))[0]}
    with blaming(f"{table.file}: "):
        name, gains = _gain_columns(names, axes, notes)
    table.check_rows(notes)
    numbers = table.numbers([*axes, *gains], gaps=True).T
    with blaming(f"{table.file}: "):
        given = [[*zip(axes.values(), numbers, strict=False), *fixed] for fixed in gains.values()]
        dbi = _dbi(name, names[min(axes, default=0)], titles, numbers[len(axes) :], notes)
        rows = np.concatenate([_rows(*own, header) for own in zip(given, dbi, strict=True)])
        signed = any(quantity == "theta" for (quantity, _), _ in given[0])
        if signed and rows[:, 0].max() > 180 and re.search(r"[\\/]", header.cell(min(axes))):
            raise InputError("head the first column theta or phi alone, whichever it is")
        if signed and (abs(rows[:, 0] - 90) > 90).any():
            notes.append("theta -t, or 360 - t, is taken for t at phi + 180")
        if (gaps := ~np.isfinite(rows).all(1)).any():
            notes.append(f"{gaps.sum():,} directions are left out, as a value is missing")
        return [
            PatternTable.of(rows[~gaps & (rows[:, 3] == f), :3], table.file, f, signed=signed)
            for f in np.unique(rows[~gaps, 3]).tolist() or [0]
        ]


def _gain_columns(names: list[str], axes: Axes, notes: list[str]) -> tuple[str, dict[int, Given]]:
    """Find the name of the total gain, and its columns with what each holds fixed."""
    found: dict[str, dict[int, Given]] = {}
    across = "theta" if any(quantity == "azimuth" for quantity, _ in axes.values()) else "phi"
    for second in re.findall(r"[\\/]\W*([^\W\d]+)", " ".join(names[at] for at in axes)):
        across = _meaning(second)[0] or across  # a matrix's corner names its columns too
    others = {at: name.casefold() for at, name in enumerate(names) if name and at not in axes}
    for at, heading in others.items():
        heading = f"{across}={heading}" if is_number(heading.removesuffix("\u00b0")) else heading
        heading = _VARIABLE.sub(lambda own: own[0] if own[1] in _KNOWN else "", heading)
        if _GAIN.search(name := _FIXED.sub("", heading).strip(" -_")):
            found.setdefault(name, {})[at] = [
                (_meaning((what or "freq") + unit), np.array(_number(value)))
                for what, value, unit in _FIXED.findall(heading)
            ]
    totals = [name for name in found if _TOTAL.fullmatch(plain_name(name))] or [*found]
    chosen = [name for name in totals if plain_name(name) in ("gaindbi", "gainlinear")] or totals
    if len(chosen) != 1:
        doubt = f"any of {listed(chosen)} may be the total gain; head it gain_dbi or gain_linear"
        raise InputError(doubt if chosen else _COLUMNS + listed(names))
    if left := listed(heading for at, heading in others.items() if at not in found[chosen[0]]):
        notes.append(f"left out: {left}")
    return chosen[0], found[chosen[0]]


def _units(text: str) -> set[str]:
    found = {unit for unit, spelling in _SPELLINGS.items() if re.search(spelling, text.casefold())}
    return found - {"a ratio"} if found & {"dB", "dBi", "dBd"} else found  # as in dB(Gain) []


def _dbi(name: str, corner: str, titles: list[str], gain: Real, notes: list[str]) -> Real:
    """Convert gains by the unit in their name, a matrix's corner or else the titles."""
    titled = set[str]().union(*map(_units, titles)) - ({"a ratio"} if name else set())
    units = _units(name := name or corner)
    units = units if units - {"dB"} else units | titled
    units = {"dBi" if unit == "dB" else unit for unit in units}
    if (gain < 0).any() and "dBd" not in units:  # only decibels go below 0
        units.add("dBi")
    if len(units) != 1 or not (unit := units.pop()):
        raise InputError(
            f"the gain under {name[:40]!r} may be in dBi or a ratio, or in another unit; head it "
            "gain_dbi, gain_dbd or gain_linear, or a matrix as in Theta\\Phi (dBi)"
        )
    notes.append(f"the gain under {listed([name])!r} is taken as {unit}")
    with np.errstate(divide="ignore"):
        dbi = 10 * np.log10(gain) if unit == "a ratio" else gain + DIPOLE_DBI * (unit == "dBd")
    return np.where(dbi == -np.inf, NULL_DBI, dbi)


def _rows(given: Given, dbi: Real, header: Row) -> Real:
    """Give rows of zenith and azimuth in degrees, dBi, and hertz, or 0 if it is not stated."""
    named = {quantity: (unit, values) for (quantity, unit), values in given}
    if len(named) < len(given) or len(named.keys() & _UPRIGHT) != 1 or "azimuth" not in named:
        raise InputError(_COLUMNS + listed(header.cells))
    (unit, hertz), upright = named.get("frequency", ("", np.zeros(1))), min(named.keys() & _UPRIGHT)
    if not unit and (np.ptp(hertz) > 0 or not hertz.ndim):
        raise InputError("head the frequency with its unit, as in frequency_mhz")
    angles = named[upright], named["azimuth"]
    zenith, azimuth = (np.degrees(v).round(2) if own == "rad" else v.round(9) for own, v in angles)
    if upright == "elevation" and (abs(zenith) > 90).any():
        raise InputError("an elevation is over 90; if it is a zenith, head the column theta")
    zenith = (90 - zenith).round(9) if upright == "elevation" else zenith
    hertz = hertz * (UNITS["frequency"].get(unit) or 0)
    return np.column_stack(np.broadcast_arrays(zenith, azimuth, dbi, hertz))


def _number(text: str) -> float:
    return float(text.replace(",", ".").replace("\u2212", "-"))


def _cuts(table: Table) -> list[int]:
    """Find the rows that open Planet's cuts."""
    return [at for at, row in enumerate(table.rows) if _CUT.fullmatch(" ".join(row.cells[:3]))]


def _planet(table: Table, notes: list[str]) -> PatternTable:
    """Make a pattern, degree by degree, from the losses along two cuts."""
    starts, cuts = _cuts(table), {}
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        name, *count = " ".join(table.rows[start].cells).upper().split()
        lines = [row for row in table.rows[start + 1 : end] if not row.cell(0)[:1].isalpha()]
        if count not in ([], [str(len(lines))]):
            raise InputError(f"{table.file}: {name} {listed(count)} has {len(lines)} rows; mend it")
        (cut := table.body(Row(table.rows[start].line, ["angle", "loss"]), lines)).check_rows(notes)
        angle, loss = cut.numbers([0, 1]).T
        if loss.min() < -1 and loss.max() > 1:
            raise InputError(f"{table.file}: {name} must hold losses from the peak, of 0 or more")
        # Some makers write the losses with a minus.
        cuts[name] = np.interp(np.arange(360), angle, abs(loss), period=360)
    head = "\n".join(" ".join(row.cells) for row in table.rows[: starts[0]]).casefold()
    gain = re.search(rf"^gain\b[^\d\n]*?({_NUMBER})", head, re.MULTILINE)
    if not gain or len(starts) != 2 or len(cuts) != 2:
        raise InputError(f"{table.file} must have one each of GAIN, HORIZONTAL and VERTICAL")
    units = re.findall(r"^gain.*?db([id])", head, re.MULTILINE)
    unit = "dBi" if units[:1] == ["i"] else "dBd"
    notes.append(f"GAIN is taken as {unit}, and the cuts as running clockwise and downwards")
    stated = re.search(rf"^frequency\W+({_NUMBER}) *([mg]hz)?$", head, re.MULTILINE)
    hertz = _number(stated[1]) * (1e9 if stated[2] == "ghz" else 1e6) if stated else 0
    across, down = cuts["HORIZONTAL"], cuts["VERTICAL"]
    zenith, azimuth = np.ogrid[:181, :361]
    # The losses add. Behind, the vertical cut's rear half takes over, which holds the loss there.
    behind = np.maximum(-np.cos(np.radians(azimuth)), 0)
    rear = down[270 - zenith] - min(across[180], down[180])
    loss = across[-azimuth] + (1 - behind) * down[zenith - 90] + behind * rear
    dbi = _number(gain[1]) + DIPOLE_DBI * (unit == "dBd") - loss.clip(0, max(*across, *down))
    return PatternTable(np.arange(181.0), np.arange(361.0), dbi, table.file, hertz)
