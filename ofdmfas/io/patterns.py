"""An antenna's pattern, from a table, a solver's or a chamber's export, or a Planet file."""

import re
import warnings
from functools import partial

import numpy as np

from ofdmfas.channel.patterns import PatternSet, PatternTable
from ofdmfas.errors import InputError, Notice, blaming, listed
from ofdmfas.io.tables.cells import is_number
from ofdmfas.io.tables.columns import UNITS, headed, vocabulary
from ofdmfas.io.tables.layout import find_body
from ofdmfas.io.tables.table import TABLES, Row, Table, plain_name, read_table
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.files import PathLike

SUFFIXES = (*TABLES, ".dat", ".tab", ".msi", ".pln", ".prn")
DIPOLE_DBI = 2.15
NULL_DBI = -100  # for a gain of nothing

_KNOWN = vocabulary(
    {
        "zenith": "zenith zen zenithangle",
        "theta": "theta thetaangle \u03b8",
        "elevation": "elevation elev el elevationangle",
        "azimuth": "azimuth az phi azimuthangle phiangle \u03c6",
        "frequency": "frequency freq f",
    }
)
_UPRIGHT = ("zenith", "theta", "elevation")
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?"
# What a heading holds fixed, as HFSS has Freq='2.4GHz' Phi='0deg'. A frequency needs no name.
_FIXED = re.compile(
    rf"(?:(freq\w*?|theta|phi|azimuth|elevation)[\s_='\"]*|(?<![\d.])(?={_NUMBER} ?[kmg]hz))"
    rf"({_NUMBER}) ?([kmg]?hz|deg|rad|\u00b0)?'?"
)
_GAIN = re.compile(r"gain|grlz|dir(?!ection)|db[id](?![a-z])|^\W*(total)?\W*(db|linear)?\W*$")
_PARTIAL = re.compile(
    r"theta|phi|hcp|pol|cross|left|right|hor|ver|phase|ang|(?<![a-z])[hv]\b|(n|dir|l3)[xyz]\b"
)
_DECIBELS = re.compile(r"db(i|ic|d|10)?(?![a-z\d])")
_RATIO = re.compile(r"\[\s*\]|lin(ear)?\b|ratio|mag\(")
_CUT = re.compile(r"(horizontal|vertical)(\s+\d+)?", re.IGNORECASE)


def read_pattern(file: PathLike) -> PatternTable | PatternSet:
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
    if len(tables) == 1:
        notes.append(tables[0].summary)
    warnings.warn(f"{file}: {'; '.join(notes)}", Notice, stacklevel=2)
    return tables[0] if len(tables) == 1 else PatternSet({t.hertz: t for t in tables}, str(file))


def is_pattern(table: Table) -> bool:
    """Whether it has Planet's cuts, or a row that starts to name a direction and its gain."""
    header = max(table.top, key=_telling)
    return bool(_cuts(table)) or _telling(header) > 2


def patterns_in(table: Table, notes: list[str]) -> list[PatternTable]:
    """Read the pattern at each frequency, from the lowest up."""
    if _cuts(table):
        return [_planet(table, notes)]
    rows, signed = _tabulated(table, notes)
    with blaming(f"{table.file}, "):
        return [
            PatternTable.of(rows[rows[:, 3] == hertz, :3], table.file, hertz, signed=signed)
            for hertz in np.unique(rows[:, 3]).tolist()
        ]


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
    across = sum(map(is_number, cells)) > 2 or any(map(_FIXED.search, gains))
    return len(found) and len(found) + max(bool(gains), 2 * across)


def _tabulated(table: Table, notes: list[str]) -> tuple[Real, bool]:
    """Give rows of zenith, azimuth, dBi and hertz, and say whether a zenith may go over a pole."""
    header = max(table.top, key=_telling)
    if not _telling(header) and not (body := find_body(table, None, False, [])).header:
        names = ["zenith", "azimuth", "gain"] * (len(body.used) == 3)
        header = Row(body.rows[0].line - 1, [""] * body.used[0] + names)
    header, lines = headed(table, header, _KNOWN)
    axes = {at: meaning for at, name in enumerate(header.cells) if (meaning := _meaning(name))[0]}
    name, gains = _gain_columns(table, header, axes)
    table.check_widths(lines, header)
    numbers = table.numbers(lines, [*axes, *gains], header, gaps=True).T
    dbi = _dbi(table, name, numbers[len(axes) :], notes)
    parts, named = [], dict[str, tuple[str, Real]]()
    for fixed, own in zip(gains.values(), dbi, strict=True):
        given = [*zip(axes.values(), numbers, strict=False), *fixed]
        named = {quantity: (unit, values) for (quantity, unit), values in given}
        if len(named) < len(given) or len(named.keys() & _UPRIGHT) != 1 or "azimuth" not in named:
            raise _lacking(table, header)
        parts.append(
            np.transpose(np.broadcast_arrays(*_placed(table, named), own))[:, [0, 1, 3, 2]]
        )
    rows = np.concatenate(parts)
    if "theta" in named and rows[:, 0].max() > 180 and re.search(r"[\\/]", header.cell(min(axes))):
        raise InputError(f"{table.file}: head the first column theta or phi alone, whichever it is")
    if "theta" in named and (abs(rows[:, 0] - 90) > 90).any():
        notes.append("theta -t, or 360 - t, is taken for t at phi + 180")
    if (gaps := ~np.isfinite(rows).all(1)).any():
        notes.append(f"{gaps.sum():,} directions are left out, as a value is missing")
    if gaps.all():
        raise _lacking(table, header)
    return rows[~gaps], "theta" in named


Fixed = list[tuple[tuple[str, str], Real]]  # quantities and their units, with values


def _gain_columns(
    table: Table, header: Row, axes: dict[int, tuple[str, str]]
) -> tuple[str, dict[int, Fixed]]:
    """Find the name of the total gain, and its columns with what each holds fixed."""
    found: dict[str, dict[int, Fixed]] = {}
    across = "theta" if any(quantity == "azimuth" for quantity, _ in axes.values()) else "phi"
    for at, heading in enumerate(cell.casefold() for cell in header.cells):
        if is_number(heading.removesuffix("\u00b0")):
            heading = f"{across}={heading}"
        fixed: Fixed = [
            (_meaning((what or "freq") + unit), np.array(float(value.replace(",", "."))))
            for what, value, unit in _FIXED.findall(heading)
        ]
        if (
            heading
            and at not in axes
            and _GAIN.search(name := _FIXED.sub("", heading).strip(" -_"))
        ):
            found.setdefault(name, {})[at] = fixed
    totals = [name for name in found if not _PARTIAL.search(name)] or [*found]
    chosen = [name for name in totals if plain_name(name) in ("gaindbi", "gainlinear")] or totals
    if not chosen:
        raise _lacking(table, header)
    if len(chosen) > 1:
        raise InputError(
            f"{table.file}: any of {listed(chosen)} may be the gain; keep one, or head the one to "
            "take gain_dbi or gain_linear. Both polarizations count in a total"
        )
    # A matrix has its unit in the corner, or else in its title.
    above = (" ".join(row.cells).casefold() for row in table.rows[::-1] if row.line <= header.line)
    said = (text for text in above if "db" in text or _RATIO.search(text))
    return chosen[0] or next(said, ""), found[chosen[0]]


def _lacking(table: Table, header: Row) -> InputError:
    return InputError(
        f"{table.file} must have one column each of zenith (or theta, elevation), azimuth (or phi) "
        f"and gain_dbi (or gain_dbd, gain_linear), with values; it has {listed(header.cells)}"
    )


def _dbi(table: Table, name: str, gain: Real, notes: list[str]) -> Real:
    """Convert gains by the unit in their name. With none, negative ones can only be decibels."""
    decibels, negative = _DECIBELS.search(name), (gain < 0).any()
    if decibels or (negative and "db" not in name and not _RATIO.search(name)):
        unit = "dBd" if decibels and decibels[1] == "d" else "dBi"
        gain = gain + DIPOLE_DBI * (unit == "dBd")
    elif _RATIO.search(name) and "db" not in name and not negative:
        with np.errstate(divide="ignore"):
            unit, gain = "a ratio of powers", 10 * np.log10(gain)
    else:
        raise InputError(
            f"{table.file}: the gain {name[:40]!r} may be in dBi or a ratio; head it gain_dbi, "
            "gain_dbd or gain_linear, or give a matrix a title line that says so"
        )
    notes.append(f"{listed([name or 'the matrix'])!r} is taken as {unit}")
    return np.where(gain == -np.inf, NULL_DBI, gain)


def _placed(table: Table, named: dict[str, tuple[str, Real]]) -> tuple[Real, Real, Real]:
    """Convert to degrees of zenith and of azimuth, and hertz, which is 0 if it is not stated."""
    (unit, hertz), upright = named.get("frequency", ("", np.zeros(1))), min(named.keys() & _UPRIGHT)
    if not unit and (np.ptp(hertz) > 0 or not hertz.ndim):
        raise InputError(f"{table.file}: head the frequency with its unit, as in frequency_mhz")
    zenith, azimuth = (
        np.degrees(values).round(2) if own == "rad" else values.round(9)
        for own, values in (named[upright], named["azimuth"])
    )
    if upright == "elevation" and (abs(zenith) > 90).any():
        raise InputError(
            f"{table.file}: an elevation is within 90 degrees of the horizon; if it is measured "
            "from straight up, head the column theta"
        )
    zenith = (90 - zenith).round(9) if upright == "elevation" else zenith
    return zenith, azimuth, hertz * (UNITS["frequency"].get(unit) or 0)


def _cuts(table: Table) -> list[int]:
    """Find the rows that open Planet's cuts."""
    opening = (at for at, row in enumerate(table.rows) if row.cells[0][:1] in ("H", "V", "h", "v"))
    return [at for at in opening if _CUT.fullmatch(" ".join(table.rows[at].cells))]


def _planet(table: Table, notes: list[str]) -> PatternTable:
    """Make a pattern, degree by degree, from the losses along two cuts."""
    starts, cuts = _cuts(table), {}
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        name, *count = " ".join(table.rows[start].cells).upper().split()
        lines = [row for row in table.rows[start + 1 : end] if not row.cell(0)[:1].isalpha()]
        if not lines or count not in ([], [str(len(lines))]):
            raise InputError(f"{table.file}: {name} {listed(count)} has {len(lines)} rows; mend it")
        table.check_widths(lines, Row(table.rows[start].line, ["angle", "loss"]))
        angle, loss = table.numbers(lines, [0, 1], None).T
        if loss.min() < -1 and loss.max() > 1:
            raise InputError(
                f"{table.file}: {name} must hold losses from the peak, of 0 dB or more"
            )
        cuts[name] = angle, abs(loss)  # some makers write them with a minus
    head = "\n".join(" ".join(row.cells) for row in table.rows[: starts[0]]).casefold()
    gain = re.search(rf"^gain\b[^\d\n]*?({_NUMBER}).*", head, re.MULTILINE)
    if not gain or len(starts) != 2 or len(cuts) != 2:
        raise InputError(f"{table.file} must have one each of GAIN, HORIZONTAL and VERTICAL")
    unit = "dBi" if "dbi" in gain[0] else "dBd"
    notes.append(f"GAIN is taken as {unit}, and the cuts as running clockwise and downwards")
    stated = re.search(rf"^frequency\W+({_NUMBER}) *([mg]hz)?$", head, re.MULTILINE)
    hertz = (
        float(stated[1].replace(",", ".")) * (1e9 if stated[2] == "ghz" else 1e6) if stated else 0
    )
    across, down = (
        partial(np.interp, xp=cuts[n][0], fp=cuts[n][1], period=360) for n in sorted(cuts)
    )
    zenith, azimuth = np.ogrid[:181.0, :361.0]
    # The losses add. Behind, the vertical cut's rear half takes over, which holds the loss there.
    behind = np.maximum(-np.cos(np.radians(azimuth)), 0)
    rear = down(270 - zenith) - min(across(180), down(180))
    loss = across(-azimuth) + (1 - behind) * down(zenith - 90) + behind * rear
    loss = loss.clip(0, max(own.max() for _, own in cuts.values()))
    dbi = float(gain[1].replace(",", ".")) + DIPOLE_DBI * (unit == "dBd") - loss
    return PatternTable(zenith.ravel(), azimuth.ravel(), dbi, table.file, hertz)
