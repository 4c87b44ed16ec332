"""Arrays in a .npz or .mat file, named as a table's columns."""

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.array_files import ARRAY_SUFFIXES
from ofdmfas.io.paths.columns import LABELS, count_known, find_columns
from ofdmfas.io.paths.quantities import found_in
from ofdmfas.io.paths.source import Format, Found, Source
from ofdmfas.numerics.arrays import Array


def _read(source: Source) -> Found:
    """They are (users, paths), or flat beside ``user``."""
    named = _group(source)
    columns = find_columns(list(named), str(source), source.notes)
    arrays = {q: named[column.name] for q, column in columns.items() if q not in LABELS}
    shape, listed_users = arrays["delay"].shape, "user" in columns
    for quantity, array in arrays.items():
        # MATLAB has no flat arrays, and rows and columns get mixed.
        flat = listed_users and array.squeeze().shape == arrays["delay"].squeeze().shape
        if array.shape != shape and not flat:
            raise InputError(
                f"{source}: {columns[quantity].name} has shape {array.shape}, but "
                f"{columns['delay'].name} has {shape}; give each array one value a path"
            )
        if array.dtype.kind not in ("biufc" if quantity == "gain" else "biuf"):
            kind = "numbers" if quantity == "gain" else "real numbers"
            raise InputError(f"{source}, {columns[quantity].name} must be an array of {kind}")
    if len(shape) > 2 or not arrays["delay"].size:
        raise InputError(
            f"{source}: the arrays have shape {shape}; they must be flat or (users, paths)"
        )
    if not listed_users and len(shape) != 2:
        raise InputError(
            f"{source}: flat arrays do not say whose each path is; add an array called user, "
            "or give them the shape (users, paths)"
        )

    def where(quantity: str, index: int) -> str:
        name = columns.get(quantity, columns["delay"]).name
        return f"{source}, {name}{[int(i) for i in np.unravel_index(index, shape)]}"

    given = {"user": np.arange(len(arrays["delay"]) if shape else 1)}
    given |= {q: named[column.name] for q, column in columns.items() if q in LABELS}
    labels = {
        quantity: _labels(source, quantity, array, shape)
        for quantity, array in given.items()
        if quantity == "user" or array.size > 1
    }
    values = {q: array.astype(np.result_type(array, float)).ravel() for q, array in arrays.items()}
    return found_in(source, labels, values, columns, where)


def _group(source: Source) -> dict[str, Array]:
    """The file's own arrays, or the fields of the struct that holds the paths."""
    groups: dict[str, dict[str, Array]] = {"": {}}
    for key, array in source.arrays.items():
        struct, _, name = key.rpartition(".") if source.suffix == ".mat" else ("", "", key)
        groups.setdefault(struct, {})[name] = array
    known = {struct: count_known(list(named)) for struct, named in groups.items()}
    whole = [struct for struct in groups if known[struct] >= 4] or [
        max(known, key=known.__getitem__)
    ]
    if len(whole) > 1 and not (source.reading.node is None and "" in whole):
        node = source.node()
        if not (whole := [struct for struct in whole if struct.casefold() == node]):
            raise InputError(
                f"{source} has paths in each of {listed(s for s in known if known[s] >= 4)}; name "
                "one with file.node (in Python, node=)"
            )
    if beside := [key for key in source.arrays if count_known([key.rpartition(".")[2]])]:
        others = [key for key in beside if key.rpartition(".")[0] != whole[0]]
        if others and source.suffix == ".mat" and source.reading.node is None:
            source.notes.append(f"{listed(others)} is left out, as it stands apart from the paths")
    return groups[whole[0]]


def _labels(source: Source, name: str, array: Array, shape: tuple[int, ...]) -> list[str]:
    """The label of each path."""
    if array.dtype.kind not in "iufUS":
        raise InputError(f"{source}: {name} must hold numbers or strings; try astype(str)")
    texts = np.char.decode(array, "latin-1") if array.dtype.kind == "S" else array
    labels = [str(label).strip() for label in texts.ravel().tolist()]
    if array.size == np.prod(shape) and array.squeeze().shape in (shape, (array.size,), ()):
        return labels
    if len(shape) == 2 and array.size == shape[0]:
        return [label for label in labels for _ in range(shape[1])]
    if name != "user":
        return [""] * int(np.prod(shape))
    raise InputError(
        f"{source}: user has shape {array.shape}, which does not fit the other arrays' {shape}; "
        "give one user a path, or one a row"
    )


FORMAT = Format("arrays", lambda source: source.suffix in ARRAY_SUFFIXES, _read)
