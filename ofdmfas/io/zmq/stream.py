"""Ticks as a GNU Radio stream: one item a time step, a vector of complex64 over the channels.

A tag of ours goes out where it changes, with the value 1 or 0. Any other tag that comes in
marks the one tick that it falls in.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ofdmfas.arrays import Complex, Mask
from ofdmfas.errors import InputError
from ofdmfas.io.zmq.frames import Frame, Tag, has_header, pack_header, unpack
from ofdmfas.io.zmq.socket import Socket

ITEM = np.dtype("<c8")
SOURCE = "ofdmfas"
MESSAGE_BYTES = 2**18


class StreamSender:
    """Sends chunks (T, channels, samples)."""

    def __init__(self, link: Socket, *, pass_tags: bool) -> None:
        self._socket, self._pass_tags = link, pass_tags
        self._offset = 0
        self._levels: dict[str, bool] = {}
        self._values: dict[str, Any] = {}

    def tag(self, key: str, value: Any) -> None:
        """Put a tag on the next sample that is sent."""
        self._values[key] = value

    def send(self, chunk: Complex, marks: Mapping[str, Mask]) -> None:
        ticks, channels, samples = chunk.shape
        tags = [Tag(self._offset, key, value, SOURCE) for key, value in self._values.items()]
        self._values = {}
        for name in sorted(marks.keys() | self._levels.keys()) if self._pass_tags else ():
            levels = marks.get(name, np.zeros(ticks, bool))
            changes = np.flatnonzero(
                np.diff(levels.astype(int), prepend=self._levels.get(name, -1))
            )
            for tick in changes.tolist():
                tags.append(Tag(self._offset + tick * samples, name, float(levels[tick]), SOURCE))
            self._levels[name] = bool(levels[-1])
        self._send_items(
            np.ascontiguousarray(chunk.swapaxes(1, 2), ITEM).reshape(-1, channels), tags
        )

    def pad(self, least: int, channels: int, samples: int) -> None:
        """Send whole ticks of zeros, with every tag off so that no receiver takes them for data."""
        tags = [Tag(self._offset, name, 0.0, SOURCE) for name, on in self._levels.items() if on]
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


class StreamReceiver:
    """Gathers messages of any length into ticks.

    values  the latest value of each tag that is not ours, by its key
    """

    def __init__(self, link: Socket, channels: int, samples: int, *, pass_tags: bool) -> None:
        self._socket, self._channels, self._samples = link, channels, samples
        self._pass_tags, self._item_bytes = pass_tags, channels * ITEM.itemsize
        self._buffer = bytearray()
        self._tags: list[Tag] = []
        self._levels: dict[str, bool] = {}
        self._first = 0  # the stream offset at which the next tick starts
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

    def take(self, ticks: int) -> tuple[Complex, dict[str, Mask]]:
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
        if len(frame.items) % self._item_bytes:
            raise InputError(
                f"a message of {len(frame.items):,} bytes is not whole items of {self._channels} "
                "complex64; make the other side's type complex and its vector length the channels"
            )
        return frame

    def _place(self, frame: Frame) -> int:
        offset = (self._next or 0) if frame.offset is None else frame.offset
        if self._next is None and offset:
            self._first = offset + -offset % self._samples
            warnings.warn(
                f"joined the stream late, at its tick {self._first // self._samples:,}",
                stacklevel=1,
            )
        elif self._next not in (None, offset):
            raise ConnectionError(
                f"samples were lost: the stream jumps from {self._next:,} to {offset:,}; use "
                "push and pull, which drop nothing, with one receiver"
            )
        self._next = offset + len(frame.items) // self._item_bytes
        return offset

    def _marks(self, ticks: int) -> dict[str, Mask]:
        end = self._first + ticks * self._samples
        due = sorted((tag for tag in self._tags if tag.offset < end), key=lambda tag: tag.offset)
        self._tags = [tag for tag in self._tags if tag.offset >= end]
        marks = {name: np.full(ticks, level) for name, level in self._levels.items()}
        for tag in due:
            tick = max(tag.offset - self._first, 0) // self._samples
            marked = marks.setdefault(tag.key, np.zeros(ticks, bool))
            if tag.source == SOURCE and not np.ndim(tag.value):
                marked[tick:] = self._levels[tag.key] = bool(tag.value)
            else:
                marked[tick], self.values[tag.key] = True, tag.value
        return marks
