"""Long results, written a slice at a time."""

import csv
import io
import itertools
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.task import Task
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.files import PathLike, atomic, claimed, writing

IN_MEMORY = 2**20  # values; a longer vector goes to a temporary file


class Spool:
    """Collects a vector in order: in ``out``, in memory if it is short, or else on disk."""

    def __init__(self, shape: tuple[int, ...], stack: ExitStack, out: Real | None = None) -> None:
        self._array = np.empty(shape) if out is None and math.prod(shape) <= IN_MEMORY else out
        self._shape, self._filled = shape, 0
        if self._array is None:
            self._file = stack.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115

    def write(self, values: Real) -> None:
        if self._array is None:
            with writing(f"a temporary file in {tempfile.gettempdir()} (see TMPDIR)"):
                rest = memoryview(values.tobytes())
                while rest:
                    rest = rest[self._file.write(rest) :]
        else:
            self._array[self._filled : self._filled + len(values)] = values
        self._filled += len(values)

    def finish(self) -> Real:
        """The whole vector. A mapping outlives its file, which vanishes along with it."""
        if self._array is not None:
            return self._array
        return np.asarray(np.memmap(self._file, float, mode="c", shape=self._shape))


@contextmanager
def holding(out: Any, shape: tuple[int, ...], *, overwrite: bool) -> Iterator[None]:
    """Hold the place for the estimate, unless it could not take it."""
    if isinstance(out, str | os.PathLike):
        path = Path(out)
        if path.suffix.lower() not in (".npy", ".csv"):
            raise InputError(f"cannot write {path}; name a .npy or a .csv file")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"cannot write {path}; name a file in a folder that exists")
    elif out is not None and not (
        isinstance(out, np.ndarray)
        and (out.shape, out.dtype.kind, out.flags.writeable) == (shape, "f", True)
    ):
        size = " by ".join(f"{count:,}" for count in shape)
        raise InputError(f"out must be a file name, or a writable array of {size} floats")
    with (
        claimed([out], overwrite=overwrite) if isinstance(out, str | os.PathLike) else nullcontext()
    ):
        yield


@contextmanager
def vector_file(path: PathLike, task: Task) -> Iterator[Callable[[Real], Any]]:
    """Yield a function that appends values to a .npy or .csv file, which appears once complete.

    A histogram's edges and its columns' names head a table, and follow the counts in a .npy file.
    """
    edges, names = task.edges, task.rows.headings or range(task.rows.columns)
    with atomic(path) as temporary, temporary.open("wb") as file:
        if temporary.suffix.lower() == ".npy":
            header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": task.shape}
            np.lib.format.write_array_header_1_0(file, header)
            yield lambda values: file.write(values.tobytes())
            for labels in () if edges is None else (edges, names):
                np.save(file, labels)
            return
        with io.TextIOWrapper(file, "utf-8", newline="") as text:
            table, each = csv.writer(text, lineterminator="\n"), iter(names)
            if edges is None:
                table.writerow(["estimate"])
                yield lambda values: table.writerows(values[:, None].tolist())
            else:
                table.writerow(["column", *(f"{a} to {b}" for a, b in itertools.pairwise(edges))])
                yield lambda values: table.writerows([next(each), *row] for row in values.tolist())
