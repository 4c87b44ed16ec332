"""Paths from the named arrays of a .npz or .mat file."""

import numpy as np

from ofdmfas import limits
from ofdmfas.arrays import Array
from ofdmfas.checks import finite_array
from ofdmfas.errors import InputError
from ofdmfas.files import PathLike
from ofdmfas.io.paths.array_files import read_arrays
from ofdmfas.io.paths.columns import build_paths, find_columns
from ofdmfas.model import Numerology, Paths


def read_path_arrays(file: PathLike, numerology: Numerology) -> Paths:
    """Arrays named as a path table's columns: (users, paths), or flat beside ``user``."""
    named = read_arrays(file)
    columns = find_columns(list(named), str(file))
    arrays = {quantity: named[column.name] for quantity, column in columns.items()}
    user = arrays.pop("user", None)
    shape = arrays["delay"].shape
    for quantity, array in arrays.items():
        # MATLAB has no flat arrays, and rows and columns get mixed.
        flat = user is not None and array.squeeze().shape == arrays["delay"].squeeze().shape
        if array.shape != shape and not flat:
            raise InputError(
                f"{file}: {columns[quantity].name} has shape {array.shape}, but "
                f"{columns['delay'].name} has {shape}; give each array one value a path"
            )
    if len(shape) > 2 or not 0 < arrays["delay"].size <= limits.USERS * limits.PATHS:
        raise InputError(
            f"{file}: the arrays have shape {shape}; they must be flat or (users, paths), "
            f"with 1 to {limits.USERS:,} users and 1 to {limits.PATHS:,} paths each"
        )

    def where(quantity: str, index: int) -> str:
        name = columns.get(quantity, columns["delay"]).name
        return f"{file}, {name}{[int(i) for i in np.unravel_index(index, shape)]}"

    values = {
        q: finite_array(f"{file}, {columns[q].name}", a, complex if q == "gain" else float).ravel()
        for q, a in arrays.items()
    }
    return build_paths(_users(file, user, shape), values, columns, where, numerology)


def _users(file: PathLike, user: Array | None, shape: tuple[int, ...]) -> list[str]:
    """The label of each path."""
    if user is None:
        if len(shape) != 2:
            raise InputError(
                f"{file}: flat arrays do not say whose each path is; add an array called user, "
                "or give them the shape (users, paths)"
            )
        user = np.arange(shape[0])
    if user.size == np.prod(shape) and user.squeeze().shape in (shape, (user.size,), ()):
        return _labels(file, user)
    if len(shape) == 2 and user.size == shape[0]:
        return [label for label in _labels(file, user) for _ in range(shape[1])]
    raise InputError(
        f"{file}: user has shape {user.shape}, which does not fit the other arrays' {shape}; "
        "give one user a path, or one a row"
    )


def _labels(file: PathLike, user: Array) -> list[str]:
    labels = []
    for item in user.flat:
        value = np.asarray(item)  # each entry of a MATLAB cell array is an array
        if value.size != 1 or value.dtype.kind not in "iufUS":
            raise InputError(f"{file}: user must hold numbers or strings; try astype(str)")
        label = value.item()
        labels.append((label.decode("latin-1") if isinstance(label, bytes) else str(label)).strip())
    return labels
