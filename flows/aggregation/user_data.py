"""One vector a user, read a slice at a time from wherever it lies."""

import contextlib
import mmap
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io import DataTable, read_data
from ofdmfas.numerics.arrays import Array, ArrayLike, Integers, Mask, Real
from ofdmfas.output.files import PathLike
from ofdmfas.validation import limits

DataLike: TypeAlias = ArrayLike | DataTable | PathLike
Range: TypeAlias = tuple[float, float]

SLICE_VALUES = 2**18  # of all users together
LARGEST = 1e300  # leaves room for a sum over all users, and for its error


class UserData:
    """K rows of D real values. Arrays and memory maps are neither copied nor changed.

    kept  the rows to take, if not all
    """

    def __init__(self, data: DataLike, kept: Integers | None = None) -> None:
        source: Any = read_data(data) if isinstance(data, str | os.PathLike) else data
        table = source if isinstance(source, DataTable) else None
        self._where: Callable[[int, int], str] = table.where if table else _where
        source = table.values if table else source
        source = source if kept is None else list(map(_rows(source).__getitem__, kept))
        self.filled: Mask | None = None  # of all columns, if no user has a value in some
        if table and table.gaps and not (filled := ~np.isnan(source).all(0)).all():
            self.filled, places = filled, np.flatnonzero(filled)
            source = np.asarray(source)[:, filled]
            self._where = lambda row, column: table.where(row, places[column])
        self._rows = _rows(source)
        self._maps = {found for row in self._rows if (found := _read_only_map(row))}
        self.gaps = bool(table and table.gaps)  # whether NaN is a value that a user does not have
        self.headings = table.columns if table else None
        self.users, self.length = len(self._rows), len(self._rows[0])
        self.columns = self.length if self.filled is None else len(self.filled)

    def slices(self, multiple: int = 1, *, growth: int = 1) -> Iterator[tuple[int, Real]]:
        """Each slice's first column, and its values. All but the last are ``multiple`` wide.

        They leave room for each value to become ``growth`` of them.
        """
        width = max(SLICE_VALUES // (self.users * multiple * growth), 1) * multiple
        for start in range(0, self.length, width):
            values = np.empty((self.users, min(width, self.length - start)))
            for target, row in zip(values, self._rows, strict=True):
                piece = row[start : start + width]
                target[:] = piece
                if np.ma.is_masked(piece):
                    target[np.ma.getmaskarray(piece)] = np.nan

            for mapped in self._maps:
                mapped.madvise(mmap.MADV_DONTNEED)  # or the whole file would stay resident
            yield start, values

    def in_place(self, results: Iterator[tuple[Real, Real]]) -> Iterator[tuple[Real, Real]]:
        """Results by slice, with NaN put in for the columns that are not ``filled``."""
        if self.filled is None:
            yield from results
            return
        found = np.concatenate([*map(np.array, results)], axis=1)
        whole = np.full((2, len(self.filled), *found.shape[2:]), np.nan)
        whole[:, self.filled] = found
        yield whole[0], whole[1]

    def value_range(self, stated: Range | None) -> Range:
        """The stated one, outside which no value may lie, or else the data's own."""
        low, high = np.inf, -np.inf
        for start, values in self.slices():
            self.require_numbers(start, values)
            if stated:
                inside = (values >= stated[0]) & (values <= stated[1])
                self.require(inside, start, values, "the range is {:g} to {:g}".format(*stated))
            low = np.fmin.reduce(values, None, initial=low)
            high = np.fmax.reduce(values, None, initial=high)
        return stated or (float(low), float(high))

    def integer_range(self, bits: int) -> Range:
        """That of integers of so many bits: signed, if any value is negative."""
        low = -(2 ** (bits - 1)) * (self.value_range(None)[0] < 0)
        high = low + 2**bits - 1
        rule = (
            f"{bits} bits hold the whole numbers from {low} to {high}; raise the bits, or state "
            "a range to quantize over"
        )
        for start, values in self.slices():
            self.require(values == np.rint(values).clip(low, high), start, values, rule)
        return low, high

    def require_numbers(self, start: int, values: Real) -> None:
        self.require(np.isfinite(values), start, values, "every value must be a finite number")
        self.require(abs(values) <= LARGEST, start, values, f"the limit is {LARGEST:g} either way")

    def require(
        self, good: Mask, start: int, values: Real, rule: str, *, gaps: bool = True
    ) -> None:
        """Refuse a slice unless all of it is ``good``, naming the first value that is not."""
        if not (good := good | np.isnan(values) if self.gaps and gaps else good).all():
            row, column = map(int, np.argwhere(~good)[0])
            value = values[row, column]
            found = "is empty or NaN" if np.isnan(value) else f"is {value:g}"
            raise InputError(f"{self._where(row, start + column)} {found}; {rule}")


def _where(row: int, column: int) -> str:
    return f"row {row}, column {column} (counted from 0)"


def _rows(data: Any) -> list[Array]:
    if not isinstance(data, Sequence):
        data = np.asarray(data) if isinstance(data, np.matrix) else np.asanyarray(data)
        if not data.ndim:
            raise InputError("the data must be an array, a list or a file with one row a user")
    if not 1 <= len(data) <= limits.USERS:
        raise InputError(
            f"the data must have one row for each of 1 to {limits.USERS:,} users, not {len(data):,}"
            + ("; if each column is a user, transpose it" if len(data) else "")
        )
    rows = [_row(index, row) for index, row in enumerate(data)]
    longest = max(map(len, rows))
    for index, row in enumerate(rows):
        if len(row) < max(longest, 1):
            mend = f"give every user {longest:,} values" if longest else "the rows hold no values"
            raise InputError(f"{_where(index, len(row))} is missing; {mend}")
    return rows


def _row(index: int, given: Any) -> Array:
    try:
        row = np.atleast_1d(given)
    except ValueError:
        raise InputError(f"row {index} holds arrays; join them into one flat vector") from None
    if row.ndim > 1:
        raise InputError(f"row {index} has shape {row.shape}; reshape the data to (users, values)")
    if row.dtype.kind in "biuf":
        return row
    if row.dtype.kind not in "OUS":
        raise InputError(f"row {index} holds {row.dtype}; the data must be real numbers")
    return np.array([_number(index, column, cell) for column, cell in enumerate(row.tolist())])


def _number(row: int, column: int, cell: Any) -> float:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        return np.nan if cell is None or cell == "" else float(cell)
    raise InputError(f"{_where(row, column)} is {cell!r:.40}; it must be a real number")


def _read_only_map(array: Any) -> mmap.mmap | None:
    """The file mapping behind an array, if its pages can be dropped without loss."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array.base if array.mode == "r" and hasattr(mmap, "MADV_DONTNEED") else None
        array = array.base
    return None
