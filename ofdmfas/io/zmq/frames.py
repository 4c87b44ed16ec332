"""The frames of GNU Radio's ZeroMQ stream blocks: items, after a header if tags are passed."""

import struct
from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError

MAGIC, VERSION = 0x5FF0, 1
_HEADER = struct.Struct("<HBQQ")  # magic, version, the first item's offset, the number of tags
_OFFSET = struct.Struct("<Q")

# The first byte of a serialized PMT, GNU Radio's type for tags. All that follows is big-endian.
_SYMBOL, _DOUBLE, _COMPLEX, _VECTOR, _UNIFORM, _TUPLE = 2, 4, 5, 8, 10, 12
_CONSTANTS = {0: True, 1: False, 6: None}
_NUMBERS = {3: ">i", _DOUBLE: ">d", 11: ">Q", 13: ">q"}
_PAIR, _DICTIONARY = 7, 9
_ELEMENTS = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")


@attrs.frozen
class Tag:
    """A GNU Radio stream tag on the item at ``offset``."""

    offset: int
    key: str
    value: Any
    source: Any


@attrs.frozen
class Frame:
    """``offset`` is the first item's place in the stream, or None where no header tells."""

    offset: int | None
    tags: Sequence[Tag]
    items: bytes


def pack_header(offset: int, tags: Sequence[Tag]) -> bytes:
    """For tags with a number, text or a vector as their value, and text as their source."""
    packed = [_HEADER.pack(MAGIC, VERSION, offset, len(tags))]
    for tag in tags:
        packed += [_OFFSET.pack(tag.offset), *map(_pmt, (tag.key, tag.value, tag.source))]
    return b"".join(packed)


def _pmt(value: Any) -> bytes:
    if isinstance(value, str):
        return _symbol(value)
    if np.ndim(value):  # its length, then one byte of padding
        head = struct.pack(">BBIBx", _UNIFORM, _ELEMENTS.index("f8"), len(value), 1)
        return head + np.asarray(value, ">f8").tobytes()
    if isinstance(value, bool):
        return bytes([not value])
    if isinstance(value, int):
        kind = 3 if abs(value) < 2**31 else 13 if value < 2**63 else 11
        return bytes([kind]) + struct.pack(_NUMBERS[kind], value)
    if isinstance(value, complex):
        return struct.pack(">Bdd", _COMPLEX, value.real, value.imag)
    return struct.pack(">Bd", _DOUBLE, value)


def has_header(message: bytes) -> bool:
    return len(message) >= _HEADER.size and _HEADER.unpack_from(message)[:2] == (MAGIC, VERSION)


def unpack(message: bytes) -> Frame:
    """A frame that starts with a header."""
    if len(message) < _HEADER.size or _HEADER.unpack_from(message)[0] != MAGIC:
        raise InputError("a message has no tag header; set pass_tags alike on both sides")
    _, version, offset, count = _HEADER.unpack_from(message)
    if version != VERSION:
        raise InputError(
            f"the tag header has version {version}, and ofdmfas reads {VERSION} (GNU Radio 3.10); "
            "turn pass_tags off on both sides"
        )
    cursor = _Cursor(message, _HEADER.size)
    try:
        tags = [
            Tag(cursor.number("<Q"), str(cursor.pmt()), cursor.pmt(), cursor.pmt())
            for _ in range(count)
        ]
    except (struct.error, ValueError, IndexError, TypeError, RecursionError) as error:
        raise InputError(f"a tag is damaged ({error}); turn pass_tags off on both sides") from None
    return Frame(offset, tags, message[cursor.position :])


def _symbol(text: str) -> bytes:
    encoded = text.encode()
    return struct.pack(">BH", _SYMBOL, len(encoded)) + encoded


@attrs.define
class _Cursor:
    message: bytes
    position: int

    def take(self, size: int) -> bytes:
        self.position += size
        if self.position > len(self.message):
            raise ValueError("the message ends inside it")
        return self.message[self.position - size : self.position]

    def number(self, layout: str) -> Any:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))[0]

    def pmt(self) -> Any:
        """Every kind must be read, if only to find where the items begin."""
        kind = self.number("B")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self.number(_NUMBERS[kind])
        if kind == _SYMBOL:
            return self.take(self.number(">H")).decode(errors="replace")
        if kind == _COMPLEX:
            return complex(self.number(">d"), self.number(">d"))
        if kind == _PAIR:
            return self.pmt(), self.pmt()
        if kind == _DICTIONARY:  # its first entry, and the rest
            (key, value), rest = self.pmt(), self.pmt()
            return {key if isinstance(key, Hashable) else str(key): value, **(rest or {})}
        if kind in (_VECTOR, _TUPLE):
            return tuple(self.pmt() for _ in range(self.number(">I")))
        if kind == _UNIFORM:
            dtype, length = np.dtype(f">{_ELEMENTS[self.number('B')]}"), self.number(">I")
            self.take(self.number("B"))  # padding
            return np.frombuffer(self.take(length * dtype.itemsize), dtype)
        raise ValueError(f"no PMT is of kind {kind}")
