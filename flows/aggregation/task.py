"""What every kind of function does with sums over the air, and where its results go."""

import csv
import io
import itertools
import math
import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.summation import Summation
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.files import PathLike, atomic, claimed, writing

DEFAULT_BITS = 8


class Score:
    """The results' measured and analytical errors, value by value.

    They are squared in a ``unit``, so that no scale of data overflows or vanishes.
    """

    def __init__(self, unit: float) -> None:
        self.unit = unit or 1.0
        self._sums = np.zeros(4)  # measured, analytical, variance, count
        self.wrong = np.zeros(3)  # measured, analytical, count

    def add(self, error: Real, expected: Real | float, variance: Real | float) -> None:
        """Errors, and the mean and the variance of (error / unit)^2."""
        with np.errstate(all="ignore"):  # a post that has no finite moments gives NaN
            squares = (error / self.unit) ** 2
        self._sums += np.array([squares.sum(), np.sum(expected), np.sum(variance), error.size])

    def add_wrong(self, wrong: Real, chance: Real) -> None:
        """Where a link without error would give one exact result: which differ, and how likely."""
        self.wrong += wrong.sum(), chance.sum(), wrong.size

    def figures(self, scatter: float) -> dict[str, float]:
        """In the result's own units. The standard error is at least ``scatter`` of the MSE."""
        (measured, analytical, variance, count), unit = self._sums.tolist(), self.unit
        wrong, expected, tried = self.wrong.tolist()
        rates = {"error_rate": wrong, "error_rate_analytical": expected} if tried else {}
        return {
            "mse_measured": measured / count * unit * unit,
            "mse_analytical": analytical / count * unit * unit,
            "standard_error": max(math.sqrt(variance), scatter * analytical) / count * unit * unit,
            "rms_error": math.sqrt(measured / count) * unit,
        } | {name: total / tried for name, total in rates.items()}


class Task(ABC):
    """One function of some data, all of which has been checked once it is made.

    spread     (K,): the rms of each user's symbols, at most 1
    side_bits  that go over the control link
    bits       of a value, where it is quantized
    edges      of a histogram's bins
    left_out   the rows for which the others stood in
    share      once it is done, its error against that of sending nothing; None if it is exact
    gain       that the receiver last put on the sums, beyond the design's
    """

    name: str
    score: Score
    bits: int | None = None
    edges: Real | None = None
    share: float | None = None
    gain = 1.0

    def __init__(self, rows: UserData) -> None:
        self.rows, self.left_out = rows, np.zeros(0, int)
        self.spread: Real = np.ones(rows.users)
        self.side_bits = rows.users * rows.length * rows.gaps  # which values are missing

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the result."""
        return (self.rows.columns,)

    @abstractmethod
    def results(self, summation: Summation) -> Iterator[tuple[Real, Real]]:
        """The estimate and the exact result, slice by slice."""

    def caveats(self, mse: float) -> tuple[str, ...]:
        """Why the check need not apply, given the normalized sum's MSE."""
        return ()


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


def holding(out: Any, shape: tuple[int, ...], *, overwrite: bool) -> AbstractContextManager[None]:
    """Hold the place for the estimate, unless it could not take it."""
    if isinstance(out, str | os.PathLike):
        path = Path(out)
        if path.suffix.lower() not in (".npy", ".csv"):
            raise InputError(f"cannot write {path}; name a .npy or a .csv file")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"cannot write {path}; name a file in a folder that exists")
        return claimed([out], overwrite=overwrite)
    if out is not None and not (
        isinstance(out, np.ndarray)
        and (out.shape, out.dtype.kind, out.flags.writeable) == (shape, "f", True)
    ):
        size = " by ".join(f"{count:,}" for count in shape)
        raise InputError(f"out must be a file name, or a writable array of {size} floats")
    return nullcontext()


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
