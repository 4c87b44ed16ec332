"""Paths from a file with one row a path."""

import cmath
from pathlib import Path

import numpy as np

from ofdmfas.arrays import Array
from ofdmfas.errors import InputError
from ofdmfas.files import PathLike
from ofdmfas.io.paths.arrays import read_path_arrays
from ofdmfas.io.paths.columns import build_paths, count_known, find_columns
from ofdmfas.io.tables.table import Row, Table, place, read_table
from ofdmfas.model import Numerology, Paths


def read_paths(file: PathLike, *, numerology: Numerology | None = None) -> Paths:
    """Read a text table with one row a path, or a .npz or .mat file with the same names.

    user                           a number or a name; users are sorted by it
    gain_re, gain_im               or a complex gain
    delay_samples                  or delay_s, _ms, _us, _ns, _ps
    theta_rad, phi_rad             or _deg; or a ray tracer's zenith_rad and azimuth_rad
    doppler_hz                     optional

    ``numerology`` turns seconds into samples and hertz into subcarrier spacings.
    """
    numerology = numerology or Numerology()
    if Path(file).suffix.lower() in (".npz", ".mat"):
        return read_path_arrays(file, numerology)
    table = read_table(file)
    header = _find_header(table)
    source = f"{file}, line {header.line}"
    columns = find_columns(header.cells, source)
    if "user" not in columns:
        raise InputError(
            f"{source} has no user; add that column, with a number or name in each row"
        )
    rows = table.under(header)
    if not rows:
        raise InputError(f"{source}: no paths follow the header")
    table.check_widths(rows, header)

    def where(quantity: str, index: int) -> str:
        position, name, _ = columns[quantity]
        return place(table.file, rows[index].line, position, name)

    real = [quantity for quantity in columns if quantity not in ("user", "gain")]
    numbers = table.numbers(rows, [columns[quantity].position for quantity in real], header)
    values: dict[str, Array] = dict(zip(real, numbers.T, strict=True))
    if "gain" in columns:
        cells = (row.cell(columns["gain"].position) for row in rows)
        values["gain"] = np.array([_complex(c, where("gain", i)) for i, c in enumerate(cells)])
    users = [row.cell(columns["user"].position) for row in rows]
    return build_paths(users, values, columns, where, numerology)


def _find_header(table: Table) -> Row:
    """The row with the most known names. NumPy's ``savetxt`` writes it as a comment."""
    rows = [*table.rows[:200], *table.comments[:200][::-1]]
    return max(rows, key=lambda row: count_known(row.cells[:1000]))


def _complex(cell: str, where: str) -> complex:
    # A real number is refused, since a column called gain often holds decibels or a power.
    text = cell.replace(" ", "").replace(",", ".").replace("i", "j")
    try:
        if "j" in text and cmath.isfinite(value := complex(text)):
            return value
    except ValueError:
        pass
    raise InputError(
        f"{where}: {cell[:40]!r} is not a complex amplitude such as 0.3-0.1j; "
        "write one, or use the columns gain_re and gain_im"
    )
