"""Users' data, one row a user, from a text table or a .npy file."""

from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from ofdmfas import limits
from ofdmfas.arrays import Real
from ofdmfas.errors import InputError
from ofdmfas.files import PathLike
from ofdmfas.io.tables.data_layout import find_layout
from ofdmfas.io.tables.table import place, read_table
from ofdmfas.io.text import opened


@attrs.frozen(eq=False)
class DataTable:
    """D values for each of K users, as ``read_data`` found them.

    values    (K, D) floats, read-only. From a .npy file they are mapped, not loaded or checked
    users     the rows' names, if the file has any
    columns   the value columns' headings, if the file has any
    """

    values: Real
    users: tuple[str, ...] | None
    columns: tuple[str, ...] | None
    _file: str = attrs.field(repr=False)
    _lines: Sequence[int] = attrs.field(default=(), repr=False)
    _positions: Sequence[int] = attrs.field(default=(), repr=False)

    def where(self, row: int, column: int) -> str:
        """How to find ``values[row, column]`` in the file, for a message."""
        if not self._lines:
            return f"{self._file}, row {row}, column {column} (counted from 0)"
        return place(
            self._file,
            self._lines[row],
            self._positions[column],
            self.columns[column] if self.columns else "",
            self.users[row] if self.users else "",
        )


def read_data(
    file: PathLike, *, header: bool | None = None, names: bool | None = None
) -> DataTable:
    """Read one row a user from a text table or a .npy file.

    ``header`` says whether the first row below any title holds headings, and ``names`` whether
    the first column names the users. They are needed only where the table leaves it in doubt,
    and then an ``InputError`` says so. Columns of text are left out.
    """
    if Path(file).suffix.lower() == ".npy":
        return DataTable(_map_array(file), None, None, str(file))
    table = read_table(file)
    _check_users(file, len(table.rows) // 2)  # early and loosely, as some rows are not users
    rows, columns, top, name_column = find_layout(table, header, names)
    _check_users(file, len(rows))
    values = table.numbers(rows, columns, top, name_column)
    values.flags.writeable = False
    return DataTable(
        values,
        None if name_column is None else tuple(row.cell(name_column) for row in rows),
        tuple(top.cell(column) for column in columns) if top else None,
        str(file),
        [row.line for row in rows],
        columns,
    )


def _check_users(file: PathLike, users: int) -> None:
    if users > limits.USERS:
        raise InputError(
            f"{file} has more rows than the limit of {limits.USERS:,} users; "
            "if each column is a user, transpose it"
        )


def _map_array(file: PathLike) -> Real:
    with opened(file):  # for its messages about a file that is missing or closed to us
        try:
            array = np.lib.format.open_memmap(file, mode="r")
        except Exception as error:  # a damaged header raises many kinds
            raise InputError(
                f"{file} is cut short, or not a .npy file of numbers ({error}); "
                "save a rectangular array with numpy.save"
            ) from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{file} holds {array.dtype}; save real numbers")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{file} has shape {array.shape}; save an array of (users, values)")
    _check_users(file, len(array))
    values = array[:, None] if array.ndim == 1 else array
    if array.dtype.kind != "f":
        if array.size > limits.ELEMENTS:
            raise InputError(
                f"{file} is over the limit of {limits.ELEMENTS:,} integers; save it as floats"
            )
        values = np.array(values, float)
        values.flags.writeable = False
    return values
