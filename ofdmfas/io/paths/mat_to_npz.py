"""A script that turns the .mat file on its input into a .npz of plain arrays on its output."""

import contextlib
import io
import os
import struct
import sys
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import matfile_version

MOST_BYTES = 2**32  # of memory, which a wrong size in the file would otherwise exhaust
MOST_VALUES = 2**25  # of an array that is padded
COMPRESSED = 15  # the type of a variable before version 7.3


spent = 0  # bytes that the file has expanded to


def spend(size: int) -> None:
    """Count bytes before they are taken, and past the limit exit with their number."""
    global spent
    if (spent := spent + size) > int(os.environ["MAX_BYTES"]):
        sys.exit(str(spent))


def variables(data: bytes) -> Any:
    """Load a file of any version. Those before 7.3 do not record their size until inflated."""
    stream: Any = io.BytesIO(data)
    if matfile_version(stream)[0] == 2:
        import h5py

        return loaded(h5py.File(stream))
    order, offset = {b"IM": "<", b"MI": ">"}.get(data[126:128]), 128
    while order and offset + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        body, inflater = data[offset + 8 : (offset := offset + 8 + size)], zlib.decompressobj()
        for piece in range(0, len(body) * (kind == COMPRESSED), 4096):
            spend(len(inflater.decompress(body[piece : piece + 4096])))
    return {name: value for name, value in loadmat(stream).items() if name[:2] != "__"}


def loaded(node: Any) -> Any:
    """Turn a node of version 7.3 into what SciPy gives for earlier ones, with dicts for structs."""
    # The numbers of these are not their content. An object, such as a string, is left out.
    if kinds := node.attrs.keys() & {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"}:
        return np.zeros(0) if "MATLAB_empty" in kinds else {}
    if hasattr(node, "keys"):
        return {name: loaded(node[name]) for name in node if name[0] != "#"}
    spend(node.nbytes + 256)
    array = np.asarray(node).T
    if array.dtype.hasobject:  # cells, or one field of an array of structs
        cells = np.frompyfunc(lambda cell: loaded(node.file[cell]), 1, 1)(array)
        return cells if "MATLAB_class" in node.attrs else list(cells.ravel())
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array(["".join(map(chr, row)) for row in array])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Structs become "struct.field". Arrays of structs or of cells become one row an element."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: list(value[field].ravel()) for field in value.dtype.names}
    if isinstance(value, dict):
        for field, own in value.items():
            if isinstance(own, list):
                own = own[0] if len(own) == 1 else stacked(own)
            yield from flattened(f"{name}.{field}", own)
    elif not (array := np.asarray(value)).dtype.hasobject:
        yield name, array
    else:
        structs = [dict(flattened(name, cell)) for cell in array.ravel() if array.ndim]
        if structs and all(own.keys() == structs[0].keys() for own in structs):
            for key in structs[0]:
                rows = stacked([own[key] for own in structs])
                if key == name and rows.size == array.size:
                    rows = rows.reshape(array.shape)
                yield key, structs[0][key] if key != name and len(structs) == 1 else rows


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


if __name__ == "__main__":
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    # Each name starts with a dot, so none is taken for an option.
    np.savez(out := io.BytesIO(), **dict(flattened("", variables(sys.stdin.buffer.read()))))
    sys.stdout.buffer.write(out.getvalue())
