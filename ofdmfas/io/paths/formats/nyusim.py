"""NYUSIM's DirPDPInfo. Its transmitter has the array, and each run is a user."""

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.paths.source import ARRAY_SUFFIXES, Format, Found, Source
from ofdmfas.io.tables.cells import is_missing, is_number
from ofdmfas.io.tables.table import Row, plain_name
from ofdmfas.numerics.arrays import Real

WIDTH = 11
# The columns that are needed, with their places where there is no header.
COLUMNS = {
    "simulationrunnumber": 0,
    "timedelayns": 2,
    "receivedpowerdbm": 3,
    "phaserad": 4,
    "azimuthaoddegree": 5,
    "elevationaoddegree": 6,
}


def _claims(source: Source) -> bool:
    if source.suffix in ARRAY_SUFFIXES:
        return "DirPDPInfo" in source.arrays
    unheaded = "dirpdpinfo" in source.path.name.lower() and is_number(source.table.rows[0].cell(0))
    return unheaded or _header(source) is not None


def _header(source: Source) -> Row | None:
    rows = (*source.table.rows[:20], *source.table.comments[:20])
    return next((row for row in rows if "simulationrunnumber" in map(plain_name, row.cells)), None)


def _read(source: Source) -> Found:
    runs, (run, nanoseconds, dbm, phase, azimuth, elevation) = _numbers(source)
    users = np.unique(runs)
    gain = source.gain_of(dbm, 30) * np.exp(1j * phase)
    return source.traced(
        [f"{user:.15g}" for user in users],
        np.searchsorted(users, run),
        gain=source.at_baseband(gain, 1e-9 * nanoseconds, usually=True),
        seconds=1e-9 * nanoseconds,
        zenith=90 - elevation,
        azimuth=azimuth,
    )


def _numbers(source: Source) -> tuple[Real, Real]:
    """Every row's run, and the columns of the rows that hold a path over the threshold."""
    places = list(COLUMNS.values())
    if source.arrays:
        matrix = source.arrays["DirPDPInfo"]
        if matrix.ndim != 2 or matrix.shape[1] != WIDTH or matrix.dtype.kind != "f":
            raise InputError(f"{source}: DirPDPInfo must be a matrix of {WIDTH} columns")
        return matrix[:, 0], matrix[~np.isnan(matrix[:, 3])][:, places].T
    table, header = source.table, _header(source)
    if header:
        names = [plain_name(cell) for cell in header.cells]
        if missing := [name for name in COLUMNS if names.count(name) != 1]:
            raise InputError(
                f"{source}, line {header.line} needs one column {missing[0]}; give NYUSIM's "
                "DirPDPInfo as it was written"
            )
        places = [names.index(name) for name in COLUMNS]
    rows = table.under(header) if header else table.rows
    table.check_widths(rows, header or Row(rows[0].line, [""] * WIDTH))
    paths = [row for row in rows if not all(is_missing(row.cell(c)) for c in places[2:])]
    return table.numbers(rows, places[:1], header)[:, 0], table.numbers(paths, places, header).T


FORMAT = Format("NYUSIM", _claims, _read)
