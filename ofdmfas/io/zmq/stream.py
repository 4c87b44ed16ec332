"""Ticks as a GNU Radio stream: one item a time step, a vector of complex64 over the channels.

A tag of ours goes out where it changes, with the value 1 or 0, or with its own value from another
source. Any other tag that comes in marks the one tick that it falls in.
"""

import warnings
from typing import Any

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.sigmf.datatypes import look_mistyped
from ofdmfas.io.zmq.frames import Frame, Tag, has_header, pack_header, unpack
from ofdmfas.io.zmq.socket import Socket
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime.tags import Levels, Tags, TagWriter, changes

ITEM = np.dtype("<c8")
SOURCE, VALUED = "ofdmfas", "ofdmfas.value"
MESSAGE_BYTES = 2**18


class StreamSender:
    """Sends chunks (T, channels, samples)."""

    def __init__(self, link: Socket, *, pass_tags: bool) -> None:
        self._socket, self._pass_tags = link, pass_tags
        self._offset = 0
        self._levels: Levels = {}
        self._known: set[str] = set()
        self._values: dict[str, Any] = {}

    def tag(self, key: str, value: Any) -> None:
        """Put a tag on the next sample that is sent."""
        self._values[key] = value

    def send(self, chunk: Complex, own: Tags) -> None:
        _, channels, samples = chunk.shape
        tags = [Tag(self._offset, key, value, SOURCE) for key, value in self._values.items()]
        self._values = {}
        if self._pass_tags:
            off = [name for name in sorted(own.marks.keys() - self._known) if not own[name][0]]
            tags += [Tag(self._offset, name, 0.0, SOURCE) for name in off]
            self._known |= own.marks.keys()
            for tick, levels in changes(own, self._levels):
                tags += _differences(self._offset + tick * samples, self._levels, levels)
                self._levels = levels
        self._send_items(
            np.ascontiguousarray(chunk.swapaxes(1, 2), ITEM).reshape(-1, channels), tags
        )

    def pad(self, least: int, channels: int, samples: int) -> None:
        """Send whole ticks of zeros, with every tag off so that no receiver takes them for data."""
        tags = [Tag(self._offset, name, 0.0, SOURCE) for name in self._levels]
        shape = (least + -least % samples, channels)
        self._send_items(np.broadcast_to(np.zeros((), ITEM), shape), tags)

    def _send_items(self, items: Complex, tags: list[Tag]) -> None:
        step = max(MESSAGE_BYTES // (items.shape[1] * ITEM.itemsize), 1)
        for first in range(0, len(items), step):
            piece, header = items[first : first + step], b""
            if self._pass_tags:
                span = range(self._offset, self._offset + len(piece))
                header = pack_header(self._offset, [tag for tag in tags if tag.offset in span])
            self._socket.send(header + piece.tobytes())
            self._offset += len(piece)


def _differences(offset: int, before: Levels, now: Levels) -> list[Tag]:
    ended = [Tag(offset, name, 0.0, SOURCE) for name in before if name not in now]
    return ended + [
        Tag(offset, name, 1.0, SOURCE) if value is None else Tag(offset, name, value, VALUED)
        for name, value in now.items()
        if name not in before or before[name] != value
    ]


class ItemCheck:
    """Call it on each frame. The first that is not silent is also looked into."""

    def __init__(self, channels: int) -> None:
        self._channels, self._seen = channels, False

    def __call__(self, frame: Frame) -> None:
        if len(frame.items) % (self._channels * ITEM.itemsize):
            raise InputError(
                f"a message of {len(frame.items):,} bytes is not whole items of {self._channels} "
                "complex64; make the other side's type complex and its vector length the channels"
            )
        if not self._seen and any(frame.items):
            self._seen = True
            if look_mistyped(np.frombuffer(frame.items, "<f4")):
                warnings.warn(
                    "the stream does not look like complex64, as many values are huge or tiny; if "
                    "the other side sends integers, convert them to complex there",
                    stacklevel=1,
                )


class StreamReceiver:
    """Gathers messages of any length into ticks.

    values  the latest value of each tag that is not ours, by its key
    """

    def __init__(self, link: Socket, channels: int, samples: int, *, pass_tags: bool) -> None:
        self._socket, self._channels, self._samples = link, channels, samples
        self._pass_tags, self._item_bytes = pass_tags, channels * ITEM.itemsize
        self._buffer = bytearray()
        self._tags: list[Tag] = []
        self._levels: dict[str, tuple[bool, Any]] = {}
        self._first = 0  # the stream offset at which the next tick starts
        self._last, self._check = 0, ItemCheck(channels)  # the last message's offset
        self._next: int | None = None  # the offset that the next message must have
        self.values: dict[str, Any] = {}

    @property
    def started(self) -> bool:
        return self._next is not None

    @property
    def waiting(self) -> int:
        """The samples received and not yet taken."""
        return len(self._buffer) // self._item_bytes

    def fill(self, ticks: int) -> None:
        """Receive until so many ticks are waiting."""
        while self.waiting < ticks * self._samples:
            frame = self._checked(self._socket.receive())
            offset = self._place(frame)
            self._tags += frame.tags
            self._buffer += frame.items[max(self._first - offset, 0) * self._item_bytes :]

    def take(self, ticks: int) -> tuple[Complex, Tags]:
        """Up to so many of the waiting ticks, and their tags, one boolean for each asked for."""
        whole = min(ticks, self.waiting // self._samples)
        size = whole * self._samples * self._item_bytes
        items = np.frombuffer(self._buffer[:size], ITEM)
        del self._buffer[:size]
        marks = self._marks(ticks)
        self._first += whole * self._samples
        return items.reshape(whole, self._samples, self._channels).swapaxes(1, 2), marks

    def _checked(self, message: bytes) -> Frame:
        if not self._pass_tags and not self.started and has_header(message):
            raise InputError("the messages carry tags; set pass_tags alike on both sides")
        frame = unpack(message) if self._pass_tags else Frame(None, (), message)
        self._check(frame)
        return frame

    def _place(self, frame: Frame) -> int:
        offset = (self._next or 0) if frame.offset is None else frame.offset
        if self._next is None and offset:
            self._first = offset + -offset % self._samples
            warnings.warn(
                f"joined the stream late, at its tick {self._first // self._samples:,}",
                stacklevel=1,
            )
        elif self._next is not None and offset != self._next:
            raise self._jump(self._next, offset)
        self._last, self._next = offset, offset + len(frame.items) // self._item_bytes
        return offset

    def _jump(self, due: int, offset: int) -> Exception:
        jump = f"the stream jumps from {due:,} to {offset:,}"
        if offset <= self._last:
            return ConnectionError(f"{jump}; did the other side start again, or are there two?")
        length = self._channels * (due - self._last) / (offset - self._last)
        other = f"the other side's vector length is {length:g}, and channels is {self._channels}"
        if offset < due:
            return InputError(f"{jump}, as if {other}; make them the same, and its type complex")
        return ConnectionError(
            f"samples were lost: {jump}; use push and pull, which drop nothing, with one receiver"
            + f". Or else {other}" * length.is_integer()
        )

    def _marks(self, ticks: int) -> Tags:
        end = self._first + ticks * self._samples
        due = sorted((tag for tag in self._tags if tag.offset < end), key=lambda tag: tag.offset)
        self._tags = [tag for tag in self._tags if tag.offset >= end]
        writer = TagWriter(ticks)
        for name, (marked, value) in self._levels.items():
            writer.put(name, slice(None), value, marked=marked)
        for tag in due:
            tick = max(tag.offset - self._first, 0) // self._samples
            plain = tag.value if isinstance(tag.value, int | float | complex | str) else None
            if tag.source in (SOURCE, VALUED) and plain is not None:
                level = (True, plain) if tag.source == VALUED else (bool(plain), None)
                writer.put(tag.key, slice(tick, None), level[1], marked=level[0])
                self._levels[tag.key] = level
            else:
                writer.put(tag.key, slice(tick, tick + 1), plain)
                self.values[tag.key] = tag.value
        return writer.tags()
