"""GNU Radio's ZeroMQ stream format: sockets, ticks as a stream, and such a program as the radio.

An item is one time step: a vector of complex64 over the channels.
A tag of ours goes out where it changes, with the value 1 or 0, or with its own value from another
source. Any other tag that comes in marks the one tick that it falls in.
"""

import io
import math
import re
import struct
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import attrs
import numpy as np

from ofdmfas.errors import MALFORMED, InputError, notify, refusing
from ofdmfas.io.sigmf.metadata import look_mistyped
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime.tags import Levels, Tags, changes
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, whole

QUEUED = 64  # messages, which bounds the memory that a slow side costs
# GNU Radio drops what it still has queued a second after it exits, so take it all while it runs.
QUEUED_IN = 4096
PATTERNS = {"push": "PUSH", "pull": "PULL", "pub": "XPUB", "sub": "SUB"}


GLANCE = 0.1  # seconds between looks at whether to stop


class Socket:
    """A socket of one of the ``PATTERNS``. ``endpoint`` is its address, with a * filled in.

    A wait times out early once ``stopping`` is set.
    """

    def __init__(self, address: str, pattern: str, *, bind: bool, key: str, timeout: float) -> None:
        try:
            import zmq
        except ImportError:
            raise InputError("the ZeroMQ blocks need pyzmq; run: pip install pyzmq") from None
        self._zmq: Any = zmq
        self._key, self._timeout, self._unheard = key.encode(), timeout, pattern == "pub"
        self._context, self._peers = self._zmq.Context(), 0
        self._socket = socket = self._context.socket(getattr(zmq, PATTERNS[pattern]))
        self._monitor = socket.get_monitor_socket(zmq.EVENT_ACCEPTED)
        socket.sndtimeo = socket.rcvtimeo = math.ceil(1000 * min(timeout, GLANCE))
        socket.sndhwm, socket.rcvhwm = QUEUED, QUEUED_IN
        self.stopping, self._subscriber = threading.Event(), pattern == "sub"
        socket.immediate = pattern == "push"  # queue nothing for a peer that is not there
        if pattern == "pub":
            socket.setsockopt(zmq.XPUB_NODROP, 1)
        if pattern == "sub":
            socket.subscribe(self._key)
        try:
            (socket.bind if bind else socket.connect)(address)
        except zmq.ZMQError as error:
            self.close()
            taken = error.errno == zmq.EADDRINUSE
            mend = "only one side may bind" if taken else "write it like tcp://127.0.0.1:5555"
            raise InputError(
                f"cannot {'bind' if bind else 'connect'} to {address!r}: "
                f"{self._zmq.strerror(error.errno)}; {mend}"
            ) from None
        self.endpoint: str = socket.last_endpoint.decode() if bind else address

    def send(self, message: bytes) -> None:
        while self._unheard:  # what is published before a subscription to it is lost
            key = f" under the key {self._key.decode()!r}" * bool(self._key)
            asked = self._waited(self._socket.recv, f"nobody took samples{key} from")
            self._unheard = not (asked[:1] == b"\x01" and self._key.startswith(asked[1:]))
        parts = [self._key, message] if self._key else [message]
        self._waited(lambda: self._socket.send_multipart(parts), "nobody took samples from")

    def stop_waiting(self) -> None:
        """From now on a send is queued however slow the peer, and fails at once if it left."""
        self._socket.sndhwm = self._socket.sndtimeo = self._timeout = 0

    @property
    def peers(self) -> int:
        """How many have connected so far, if it is bound."""
        while self._monitor.poll(0):
            self._peers += bool(self._monitor.recv_multipart())
        return self._peers

    def receive(self, meanwhile: Callable[[], object] = bool) -> bytes:
        """``meanwhile`` is called now and then during the wait."""
        first, *rest = self._waited(self._socket.recv_multipart, "no samples came from", meanwhile)
        # A publisher's key is a part of its own. Samples are never all printable.
        keyed = self._subscriber and rest and (self._key or re.fullmatch(rb"[ -~]*", first))
        return b"".join(rest if keyed else [first, *rest])

    @property
    def ready(self) -> bool:
        """Whether a message is waiting."""
        return bool(self._socket.poll(0))

    def close(self, patience: float = 0) -> bool:
        """Return False if queued messages could not be flushed in so many seconds, if any."""
        began = time.monotonic()
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close(linger=math.ceil(1000 * patience))
        self._context.term()
        return not 0 < patience <= time.monotonic() - began

    def _waited(self, attempt: Callable[[], Any], failure: str, meanwhile: Any = bool) -> Any:
        deadline = time.monotonic() + self._timeout
        while True:
            with suppress(self._zmq.Again):
                return attempt()
            meanwhile()
            if time.monotonic() >= deadline or self.stopping.is_set():
                raise TimeoutError(
                    f"{failure} {self.endpoint} for {self._timeout:g} s; check that the other side "
                    "is running with this address and the matching socket type, or raise the "
                    "timeout"
                )


MAGIC, VERSION = 0x5FF0, 1
_HEADER = struct.Struct("<HBQQ")  # magic, version, the first item's offset, the number of tags

# The first byte of a serialized PMT, GNU Radio's type for tags. All that follows is big-endian.
_SYMBOL, _DOUBLE, _COMPLEX, _VECTOR, _UNIFORM, _TUPLE = 2, 4, 5, 8, 10, 12
_CONSTANTS = {0: True, 1: False, 6: None}
_NUMBERS = {3: ">i", _DOUBLE: ">d", 11: ">Q", 13: ">q"}
_PAIR, _DICTIONARY = 7, 9
_ELEMENTS = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")

ITEM = np.dtype("<c8")
SOURCE, VALUED = "ofdmfas", "ofdmfas.value"
MESSAGE_BYTES = 2**18
PADDING = 8192  # samples at the end, that flush what the far side holds back
REFILL = 2**17  # samples, in place of those that a far side took with it
MOST_AT_ONCE = 2**20  # samples


class Tag(NamedTuple):
    """A GNU Radio stream tag on the item at ``offset``."""

    offset: int
    key: str
    value: Any
    source: Any


class Frame(NamedTuple):
    """``offset`` is the first item's place in the stream, or None where no header tells."""

    offset: int | None
    tags: Sequence[Tag]
    items: bytes


def pack_header(offset: int, tags: Sequence[Tag]) -> bytes:
    """For tags with a number, text or a vector as their value, and text as their source."""
    packed = (struct.pack("<Q", at) + b"".join(map(_pmt, parts)) for at, *parts in tags)
    return _HEADER.pack(MAGIC, VERSION, offset, len(tags)) + b"".join(packed)


def _pmt(value: Any) -> bytes:
    if isinstance(value, str):
        return struct.pack(">BH", _SYMBOL, len(value.encode())) + value.encode()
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
    cursor = _Cursor(message)
    _, version, offset, count = _HEADER.unpack(cursor.take(_HEADER.size))
    mend = "turn pass_tags off on both sides"
    if version != VERSION:
        raise InputError(
            f"the tag header has version {version}, and ofdmfas reads {VERSION} (GNU Radio 3.10); "
            f"{mend}"
        )
    with refusing("a tag is damaged", mend, *MALFORMED, IndexError, struct.error):
        pmt = cursor.pmt
        tags = [Tag(cursor.number("<Q"), str(pmt()), pmt(), pmt()) for _ in range(count)]
    return Frame(offset, tags, cursor.read())


class _Cursor(io.BytesIO):
    def take(self, size: int) -> bytes:
        if len(data := self.read(size)) < size:
            raise ValueError("the message ends inside it")
        return data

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


class StreamSender:
    """Sends chunks (T, channels, samples)."""

    def __init__(self, link: Socket, *, pass_tags: bool) -> None:
        self._socket, self._pass_tags = link, pass_tags
        self._offset = 0
        self._shape: tuple[int, int] | None = None  # of a tick, while all is well
        self._levels: Levels = {}
        self._known: set[str] = set()
        self._values: dict[str, Any] = {}

    def tag(self, key: str, value: Any) -> None:
        """Put a tag on the next sample that is sent."""
        self._values[key] = value

    def send(self, chunk: Complex, own: Tags) -> None:
        (_, channels, samples), self._shape = chunk.shape, None  # so it stays, if the send fails
        tags = [Tag(self._offset, key, value, SOURCE) for key, value in self._values.items()]
        self._values = {}
        if self._pass_tags:
            off = [name for name in sorted(own.marks.keys() - self._known) if not own[name][0]]
            tags += [Tag(self._offset, name, 0.0, SOURCE) for name in off]
            self._known |= own.marks.keys()
            for tick, levels in changes(own, self._levels):
                tags += _differences(self._offset + tick * samples, self._levels, levels)
                self._levels = levels
        items = np.ascontiguousarray(chunk.swapaxes(1, 2), ITEM).reshape(-1, channels)
        self._send_items(items, tags)
        self._shape = channels, samples

    def close(self, padding: int, patience: float) -> bool:
        """Send whole ticks of zeros with every tag off, and say if all left within ``patience``."""
        try:
            if self._shape:
                self._socket.stop_waiting()
                shape = padding + -padding % self._shape[1], self._shape[0]
                tags = _differences(self._offset, self._levels, {})
                with suppress(TimeoutError):  # the other side may have left with all it wanted
                    self._send_items(np.broadcast_to(np.zeros((), ITEM), shape), tags)
        finally:
            flushed = self._socket.close(patience * bool(self._shape))
        return flushed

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
                notify(
                    "the stream does not look like complex64, as many values are huge or tiny; if "
                    "the other side sends integers, convert them to complex there"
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
            message = self._socket.receive()
            if not self._pass_tags and not self.started and has_header(message):
                raise InputError("the messages carry tags; set pass_tags alike on both sides")
            frame = unpack(message) if self._pass_tags else Frame(None, (), message)
            self._check(frame)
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

    def _place(self, frame: Frame) -> int:
        offset = (self._next or 0) if frame.offset is None else frame.offset
        if self._next is None and offset:
            self._first = offset + -offset % self._samples
            notify(f"joined the stream late, at its tick {self._first // self._samples:,}")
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
        tags = Tags(ticks)
        for name, (marked, value) in self._levels.items():
            tags._put(name, slice(None), value, marked=marked)
        for tag in due:
            tick = max(tag.offset - self._first, 0) // self._samples
            plain = tag.value if isinstance(tag.value, int | float | complex | str) else None
            if tag.source in (SOURCE, VALUED) and plain is not None:
                level = (True, plain) if tag.source == VALUED else (bool(plain), None)
                tags._put(tag.key, slice(tick, None), level[1], marked=level[0])
                self._levels[tag.key] = level
            else:
                tags._put(tag.key, slice(tick, tick + 1), plain)
                self.values[tag.key] = tag.value
        return tags


@attrs.define(eq=False, slots=False)
class ZeroMQRadio:
    """A ``Radio`` whose far side is a program, such as a GNU Radio flowgraph.

    A stream tag "positions" holds x0, y0, x1, y1, ... in wavelengths, wherever they change, and
    again for a far side that connects anew. On the way back, any "rx_time" but the first marks an
    overflow. ``faults`` lists both, each as a kind and a cause.

    Args:
        tx: The address that we bind, for a ZMQ PULL Source: complex, vector length K, Pass Tags on.
        rx: The address that we connect to, of a ZMQ PUSH Sink: complex, vector length M, Pass Tags
            on or off.
        antennas: The number of antennas M.
        timeout: The seconds after which a wait for the far side ends the run.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.io import ZeroMQRadio
        >>> radio = ZeroMQRadio("tcp://127.0.0.1:5555", "tcp://127.0.0.1:5556")
        >>> loop = flows.build_loop(radio=radio)  # the sockets open when it runs
    """

    tx: str
    rx: str
    antennas: int = attrs.field(default=4, validator=whole(1, limits.ANTENNAS), kw_only=True)
    timeout: float = attrs.field(default=10.0, validator=number(1e-3, 1e6), kw_only=True)

    def start(self) -> None:
        """Open both sockets."""
        with ExitStack() as opened:
            self._out = Socket(self.tx, "push", bind=True, key="", timeout=self.timeout)
            opened.callback(self._out.close)
            self._in = Socket(self.rx, "pull", bind=False, key="", timeout=self.timeout)
            opened.pop_all()
        self._sender = StreamSender(self._out, pass_tags=True)
        self._check, self._connected, self._timed = ItemCheck(self.antennas), 0, False
        self._positions: Real | None = None
        self.faults: list[tuple[str, str]] = []

    def move(self, r: Real) -> None:
        """Tag the next sample that is sent."""
        self._positions = np.asarray(r, float).ravel()
        self._sender.tag("positions", self._positions)

    def exchange(self, x: Complex, tick: int) -> Complex:
        """Send, and take what has come. With nothing to send, wait for something."""
        self._greet(users := x.shape[1])
        if len(x):
            self._sender.send(x, Tags(len(x), {}))
        items = bytearray(b"" if len(x) else self._items(users))
        while self._in.ready and len(items) < MOST_AT_ONCE * self.antennas * ITEM.itemsize:
            items += self._items(users)
        return np.frombuffer(items, ITEM).reshape(-1, self.antennas).T

    def _greet(self, users: int) -> None:
        """What was on its way through the last far side is gone, and we may be waiting for it."""
        before, self._connected = self._connected, self._out.peers
        if self._connected > max(before, 1):
            self.faults.append(("overflow", "the far side was restarted, and samples were lost"))
            self._timed = False
            if self._positions is not None:
                self._sender.tag("positions", self._positions)
            self._sender.send(np.zeros((REFILL // 128, users, 128), ITEM), Tags(REFILL // 128, {}))

    def _items(self, users: int) -> bytes:
        message = self._in.receive(lambda: self._greet(users))
        frame = unpack(message) if has_header(message) else Frame(None, (), message)
        self._check(frame)
        for _ in {tag.offset for tag in frame.tags if tag.key == "rx_time"}:
            if self._timed:
                self.faults.append(("overflow", "the far side tagged rx_time, so it lost samples"))
            self._timed = True
        return frame.items

    def close(self) -> None:
        """Flush the far side, unless it has failed us."""
        with closing(self._in):
            self._sender.close(PADDING, patience=1.0)
