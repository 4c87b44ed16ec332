"""A scan from a network analyzer: a folder of Touchstone files, one a point."""

import io
import re
from pathlib import Path

import attrs
import numpy as np

from ofdmfas.channel.scan import Scan
from ofdmfas.errors import InputError, listed, refusing
from ofdmfas.io.paths.scans import POINTS, scan_of
from ofdmfas.io.paths.source import Source
from ofdmfas.io.tables.columns import AXES, Column, Fields, Schema, vocabulary
from ofdmfas.io.tables.table import TABLES, read_table
from ofdmfas.io.text import check_expanded, library, read_text
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation import limits

_FILE = re.compile(r"[^.].*\.(s\d\d?p|ts)", re.IGNORECASE)
_COORDINATE = re.compile(
    r"(?:(?<![a-z])|(?<=mm)|(?<=cm))([xyz])[_=]?([-+]?\d+(?:[.,p]\d+)?)_?(mm|cm|m|wavelengths)?",
    re.I,
)
_LIST = Schema(
    vocabulary(POINTS | {"file": "file filename", "parameter": "parameter sparameter"}),
    needs=[[("file",)], [("x",), ("y",)]],
    optional=("user", "parameter", *AXES),
    advice="list the files in a table beside them, such as points.csv, with the columns file, "
    "user, x_mm and y_mm",
)


def is_touchstone(path: Path) -> bool:
    """Whether it is such a file, or a folder with any."""
    return any(_FILE.fullmatch(file.name) for file in (path.iterdir() if path.is_dir() else [path]))


def read_touchstone(source: Source) -> Scan:
    """Read S21 of each file, at the point that a table beside them gives, or else its name."""
    folder = source.path
    if not folder.is_dir():
        raise InputError(f"{source} is one point of a scan; give its folder, {folder.parent}")
    files = sorted(file.name for file in folder.iterdir() if _FILE.fullmatch(file.name))
    check_expanded(source, sum((folder / name).stat().st_size for name in files))
    points = _listed(source) or _named(source, files)
    names = points.values["file"]
    points.refuse("file", ~np.isin(names, files), f"is none of the folder's {listed(files, 3)}")
    if unlisted := sorted({*files} - {*names}):
        source.notes.append(f"{listed(unlisted)} is left out, as {points.file} does not list it")
    sweeps, count = [], 0
    for name, which in zip(names, points.values.get("parameter", [""] * len(names)), strict=True):
        sweeps.append(_sweep(folder / name, which))
        limits.check_elements(measurements=(count := count + len(sweeps[-1][0])))
    rows = np.repeat(range(len(names)), [len(hertz) for hertz, _ in sweeps])
    values = {"user": np.zeros(len(rows), int)} | {q: v[rows] for q, v in points.values.items()}
    values["frequency"], values["gain"] = map(np.concatenate, zip(*sweeps, strict=True))
    columns = {**points.columns, "frequency": Column(0, "frequency", "hz")}
    fields = attrs.evolve(points, columns=columns, values=values, where=lambda _, i: names[rows[i]])
    return scan_of(source, fields)


def _listed(source: Source) -> Fields | None:
    """Read the folder's table with a column of files, if it has one."""
    beside = (file for file in sorted(source.path.iterdir()) if file.suffix.lower() in TABLES)
    tables = [read_table(f) for f in beside if f.stat().st_size and f.name[0] not in ".~"]
    tables = [table for table in tables if any(_heads_a_list(row.cells) for row in table.top)]
    if len(tables) > 1:
        raise InputError(f"{listed(table.file for table in tables)} each list points; keep one")
    return Fields.of_table(tables[0], _LIST, source.notes) if tables else None


def _heads_a_list(cells: list[str]) -> bool:
    return "file" in (found := _LIST.quantities(cells)) and len(found) > 1


def _named(source: Source, files: list[str]) -> Fields:
    """Take each point from a name such as door_x0mm_y-12.5mm.s2p, whose rest is the user."""
    stems = [Path(name).stem for name in files]
    found = [_COORDINATE.findall(stem.lower()) for stem in stems]
    units = {axis: unit for axis, _, unit in found[0]}
    for name, own in zip(files, found, strict=True):
        if not (units and all(units.values()) and [(a, u) for a, _, u in own] == [*units.items()]):
            raise InputError(
                f"{source}: {name} does not name its point as in door_x0mm_y-12.5mm.s2p, with the "
                f"axes and units of all other files; rename the files, or {_LIST.advice}"
            )
    texts = np.array([[re.sub("[,p]", ".", number) for _, number, _ in own] for own in found])
    users = [re.sub(r"[\W_]+", "_", _COORDINATE.sub("", stem)).strip("_") or "0" for stem in stems]
    if np.char.startswith(texts, "-").all():
        raise InputError(
            f"{source}: a dash in {files[0]} may or may not be a minus; {_LIST.advice}"
        )
    if 1 < len(files) == len({*users}):
        raise InputError(
            f"{source}: no two names, less their points, give one user; {_LIST.advice}"
        )
    values = dict(zip(units, texts.astype(float).T, strict=True))
    values |= {"file": np.array(files, object), "user": np.array(users, object)}
    columns = {axis: Column(0, axis, unit) for axis, unit in units.items()}
    return Fields(str(source), columns, values, lambda _, index: files[index])


def _sweep(file: Path, parameter: str) -> tuple[Real, Complex]:
    """Give a file's frequencies in Hz, and one S-parameter at them."""
    reader = library("skrf.io.touchstone", "touchstone", file)
    stream = io.StringIO(text := read_text(file))
    stream.name = file.name
    if re.search(r"(?i)\[number of ports\]\s*0*[1-9]\d\d", text):
        raise InputError(f"{file} is over the limit of 99 ports")
    # On a damaged file, the parser raises many kinds.
    with refusing(f"{file} is damaged, or is no Touchstone file", "save it again", Exception):
        hertz, s = reader.Touchstone(stream).get_sparameter_arrays()
    if not len(hertz):
        raise InputError(f"{file} holds no sweep; measure it again, or delete it")
    ports = re.fullmatch(r"[sS](\d|\d+(?=,)),?(\d+)", parameter or "S21" * (s.shape[1] == 2))
    if not ports or not all(0 < int(port) <= s.shape[1] for port in ports.groups()):
        raise InputError(
            f"{file} has S11 to S{s.shape[1]}{s.shape[1]}; to say which is h, {_LIST.advice}, and "
            "a column parameter with entries such as S21"
        )
    return hertz.round(3), s[:, int(ports[1]) - 1, int(ports[2]) - 1].copy()
