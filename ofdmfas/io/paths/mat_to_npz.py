"""A script that turns the .mat file on its input into a .npz of plain arrays on its output."""

import contextlib
import io
import sys
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.io import loadmat

MOST_BYTES = 2**32  # of memory, which a wrong size in the file would otherwise exhaust
MOST_VALUES = 2**25  # of an array that is padded


def flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Structs become "struct.field". Arrays of structs or of cells become one row an element."""
    array = np.asarray(value)
    if array.dtype.names:
        for field in array.dtype.names:
            cells = [element[field] for element in array.ravel()]
            yield from flattened(f"{name}.{field}", cells[0] if len(cells) == 1 else stacked(cells))
    elif array.dtype.hasobject:
        cells = [np.asarray(cell) for cell in array.ravel()]
        if cells and all(cell.dtype.names and cell.dtype == cells[0].dtype for cell in cells):
            yield from flattened(name, np.concatenate([cell.ravel() for cell in cells]))
        else:
            rows = stacked(cells)
            yield name, rows.reshape(array.shape) if rows.size == array.size else rows
    else:
        yield name, array


def stacked(cells: Sequence[Any]) -> Any:
    """Vectors as rows that are filled up with NaN, or texts as a list. Anything else is empty."""
    rows = [np.asarray(cell).ravel() for cell in cells]
    width = max((len(row) for row in rows), default=0)
    if rows and all(row.dtype.kind == "U" and len(row) <= 1 for row in rows):
        return np.array(["".join(row) for row in rows])
    if not all(row.dtype.kind in "biufc" for row in rows) or len(rows) * width > MOST_VALUES:
        return np.array([], str)
    table = np.full((len(rows), width), np.nan, np.result_type(float, *{row.dtype for row in rows}))
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def main() -> None:
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    stream: Any = io.BytesIO(sys.stdin.buffer.read())
    variables = {name: value for name, value in loadmat(stream).items() if name[:2] != "__"}
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for key, array in (pair for item in variables.items() for pair in flattened(*item)):
            with archive.open(f"{key}.npy", "w") as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    sys.stdout.buffer.write(out.getvalue())


if __name__ == "__main__":
    main()
