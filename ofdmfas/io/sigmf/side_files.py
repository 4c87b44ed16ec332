"""The binary files beside a capture: true sums, pilots, tags and applied updates.

Each starts with one line of JSON that gives its kind and version. Then come either rows of
one shape, or records: a tick, some JSON, and the raw arrays that the JSON describes. Both can
be appended to, read as a stream, and read as far as they go when cut short.
"""

import cmath
import functools
import json
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np

from ofdmfas.errors import MALFORMED, InputError, refusing
from ofdmfas.io.migrations import current_name, stored_name
from ofdmfas.io.sigmf.storage import Stored, reading
from ofdmfas.numerics.arrays import Array
from ofdmfas.runtime import Update
from ofdmfas.runtime.tags import Levels, Tags
from ofdmfas.validation import limits

VERSION = 1
_NUMERIC = "biufc"
_RECORD = struct.Struct("<QIQ")  # tick, bytes of JSON, bytes of arrays
_LONGEST_HEADER = 4096


def header(kind: str, row: Array | None = None) -> bytes:
    """A file's first line. A file of rows is given one row as an example."""
    fields: dict[str, Any] = {"format": f"ofdmfas.{kind}", "version": VERSION}
    if row is not None:
        fields |= {"dtype": row.dtype.str, "shape": row.shape}
    return f"{json.dumps(fields)}\n".encode()


def encode_update(update: Update) -> tuple[bytes, list[str]]:
    """An update's record, and the names of the values that are neither arrays nor plain data."""
    plain, arrays, unfit = {}, {}, []
    for name, given in update.values.items():
        value = given.item() if isinstance(given, np.generic) else given
        if isinstance(value, dict):  # such as a channel's variables
            value = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in value.items()}
        with suppress(TypeError, ValueError):
            plain[stored_name(name)] = json.loads(json.dumps(value, allow_nan=False))
            continue
        with suppress(TypeError, ValueError):
            if (array := np.asarray(value)).dtype.kind in _NUMERIC:
                arrays[stored_name(name)] = array
                continue
        unfit.append(name)
    layouts = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    fields = {"source": update.source, "values": plain, "arrays": layouts}
    return _record(update.tick, fields, b"".join(a.tobytes() for a in arrays.values())), unfit


def encode_tags(tick: int, levels: Levels) -> bytes:
    """The record which says that from ``tick`` on just these tags are set, with these values."""
    values = {name: plain_value(value) for name, value in levels.items() if value is not None}
    return _record(tick, list(levels), json.dumps(values).encode() if values else b"")


def plain_value(value: Any) -> Any:
    """A tag's value as JSON holds it: a complex one as [re, im], and one not finite as text."""
    if isinstance(value, float | complex) and not cmath.isfinite(value):
        return str(value)
    return [value.real, value.imag] if isinstance(value, complex) else value


def _record(tick: int, fields: Any, payload: bytes = b"") -> bytes:
    text = json.dumps(fields, separators=(",", ":")).encode()
    return _RECORD.pack(tick, len(text), len(payload)) + text + payload


def _layout(dtype: Any, shape: Any) -> tuple[np.dtype[Any], tuple[int, ...]]:
    parsed = np.dtype(str(dtype))
    if parsed.kind not in _NUMERIC or not all(type(size) is int and size >= 0 for size in shape):
        raise ValueError(f"no array has type {dtype} and shape {shape}")
    limits.check_elements(values=math.prod(shape))
    return parsed, tuple(shape)


class SideFile:
    """A side file's reader. Making one checks the first line."""

    def __init__(self, stored: Stored, kind: str) -> None:
        self.stored, self.kind = stored, kind
        with self._parsing(), self.stored.open() as file:
            line = file.readline(_LONGEST_HEADER)
            fields = json.loads(line)
            if fields["format"] != f"ofdmfas.{self.kind}":
                raise ValueError(f"its format is {fields['format']}")
            if fields["version"] > VERSION:
                raise InputError(
                    f"{self.stored.label} has format version {fields['version']}, and this "
                    f"release reads up to {VERSION}; upgrade ofdmfas"
                )
        self._start, self._fields = len(line), fields

    @functools.cached_property
    def row(self) -> Array:
        """In a file of rows: zeros with a row's shape and type."""
        with self._parsing():
            dtype, shape = _layout(self._fields["dtype"], self._fields["shape"])
            if len(shape) != 1 or not shape[0]:
                raise ValueError(f"a row cannot have shape {shape}")
        return np.zeros(shape, dtype)

    def __len__(self) -> int:
        """The number of whole rows."""
        return (self.stored.size - self._start) // self.row.nbytes

    def rows(self, file: IO[bytes], start: int, count: int) -> Array:
        """Up to ``count`` rows from the opened file."""
        row, count = self.row, max(min(count, len(self) - start), 0)
        with self._parsing():
            file.seek(self._start + start * row.nbytes)
            return np.frombuffer(file.read(count * row.nbytes), row.dtype).reshape(count, row.size)

    def read(self, start: int, count: int) -> Array:
        """A copy of up to ``count`` rows."""
        with reading(self.stored.label), self.stored.open() as file:
            return self.rows(file, start, count).copy()

    def updates(self) -> Iterator[Update]:
        """The updates, one at a time."""
        with self._parsing():
            for tick, fields, payload in self._records():
                values, offset = {current_name(k): v for k, v in fields["values"].items()}, 0
                for name, layout in fields["arrays"].items():
                    dtype, shape = _layout(*layout)
                    array = np.frombuffer(payload, dtype, math.prod(shape), offset).reshape(shape)
                    values[current_name(name)] = array if shape else array.item()
                    offset += array.nbytes
                yield Update(tick, fields["source"], values)

    def tags(self) -> Iterator[tuple[int, Levels]]:
        """Each tick at which the tags change, with those that are set from then on."""
        with self._parsing():
            for tick, names, payload in self._records():
                values = json.loads(payload or b"{}")
                plain = {k: complex(*v) if isinstance(v, list) else v for k, v in values.items()}
                yield tick, {str(name): plain.get(name) for name in names}

    def whole_ticks(self) -> int:
        """In a file that was cut short: the ticks at the start of which it still tells all."""
        if self.kind == "sums":
            return len(self)
        with self._parsing():
            return max((tick for tick, _, _ in self._records()), default=0)

    def _records(self) -> Iterator[tuple[int, Any, bytes]]:
        position, latest = self._start, 0
        with self.stored.open() as file:
            file.seek(position)
            while position + _RECORD.size <= self.stored.size:
                tick, text, payload = _RECORD.unpack(file.read(_RECORD.size))
                position += _RECORD.size + text + payload
                if position > self.stored.size:
                    return
                if tick < latest:
                    raise ValueError(f"tick {tick} follows tick {latest}")
                latest = tick
                yield tick, json.loads(file.read(text)), file.read(payload)

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        label, fault = self.stored.label, f"is damaged, or is not a file of {self.kind}"
        with (
            reading(label),
            refusing(f"{label} {fault}", "copy it again", *MALFORMED, struct.error),
        ):
            yield


class TagCursor:
    """Turns a stream of tag changes back into the tags of chunk after chunk."""

    def __init__(self, changes: Iterator[tuple[int, Levels]], names: list[str]) -> None:
        self._changes, self._names = changes, names
        self._tick = 0
        self._set: Levels = {}
        self._next = next(changes, None)

    def take(self, ticks: int) -> Tags:
        """Those on the next ``ticks`` ticks."""
        tags, first, end = Tags(ticks), self._tick, self._tick + ticks
        for name in self._names:
            tags._put(name, slice(0))
        while self._tick < end:
            stop = min(self._next[0], end) if self._next else end
            for name, value in self._set.items():
                tags._put(name, slice(self._tick - first, stop - first), value)
            self._tick = stop
            if self._next and self._next[0] == stop:
                self._set, self._next = self._next[1], next(self._changes, None)
        return tags
