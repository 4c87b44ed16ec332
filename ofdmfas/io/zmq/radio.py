"""Another program as the radio, over GNU Radio's ZeroMQ stream format."""

from contextlib import ExitStack, suppress

import attrs
import numpy as np

from ofdmfas.io.zmq.socket import Socket
from ofdmfas.io.zmq.stream import ITEM, Frame, ItemCheck, StreamSender, has_header, unpack
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime.tags import Tags
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, whole

PADDING = 8192  # samples at the end, that flush what the far side holds back
REFILL = 2**17  # samples, in place of those that a far side took with it
MOST_AT_ONCE = 2**20  # samples


@attrs.define(eq=False, slots=False)
class ZeroMQRadio:
    """A ``Radio`` whose far side is a program, such as a GNU Radio flowgraph.

    tx        we bind it, for a ZMQ PULL Source: complex, vector length K, Pass Tags on
    rx        we connect to it, from a ZMQ PUSH Sink: complex, vector length M, Pass Tags on or off
    antennas  M
    timeout   the seconds after which a wait for the far side ends the run

    A stream tag "positions" holds x0, y0, x1, y1, ... in wavelengths, wherever they change, and
    again for a far side that connects anew. On the way back, any "rx_time" but the first marks an
    overflow. ``faults`` lists both, each as a kind and a cause.
    """

    tx: str
    rx: str
    antennas: int = attrs.field(default=4, validator=whole(1, limits.ANTENNAS), kw_only=True)
    timeout: float = attrs.field(default=10.0, validator=number(1e-3, 1e6), kw_only=True)

    def start(self) -> None:
        """Open both sockets."""
        with ExitStack() as opened:
            self._out = Socket(self.tx, "push", bind=True, key="", timeout=self.timeout)
            opened.callback(self._out.close, flush=False)
            self._in = Socket(self.rx, "pull", bind=False, key="", timeout=self.timeout)
            opened.pop_all()
        self._sender, self._check = (
            StreamSender(self._out, pass_tags=True),
            ItemCheck(self.antennas),
        )
        self._peers, self._connected, self._timed = self._out.count_peers(), 0, False
        self._positions: Real | None = None
        self._users = 0  # while all is well
        self.faults: list[tuple[str, str]] = []

    def move(self, r: Real) -> None:
        """Tag the next sample that is sent."""
        self._positions = np.asarray(r, float).ravel()
        self._sender.tag("positions", self._positions)

    def exchange(self, x: Complex, tick: int) -> Complex:
        """Send, and take what has come. With nothing to send, wait for something."""
        self._users, users = 0, x.shape[1] or self._users
        self._greet(users)
        if len(x):
            self._sender.send(x, Tags(len(x), {}))
        items = [] if len(x) else [self._items(self._in.receive(lambda: self._greet(users)))]
        count = 0
        while self._in.ready and count < MOST_AT_ONCE:
            items.append(self._items(self._in.receive()))
            count += len(items[-1]) // (self.antennas * ITEM.itemsize)
        self._users = users
        return np.frombuffer(b"".join(items), ITEM).reshape(-1, self.antennas).T

    def _greet(self, users: int) -> None:
        """What was on its way through the last far side is gone, and we may be waiting for it."""
        before, self._connected = self._connected, self._peers()
        if self._connected > max(before, 1):
            self.faults.append(("overflow", "the far side was restarted, and samples were lost"))
            self._timed = False
            if self._positions is not None:
                self._sender.tag("positions", self._positions)
            self._sender.send(np.zeros((1, users, REFILL), ITEM), Tags(1, {}))

    def _items(self, message: bytes) -> bytes:
        frame = unpack(message) if has_header(message) else Frame(None, (), message)
        self._check(frame)
        for _ in {tag.offset for tag in frame.tags if tag.key == "rx_time"}:
            if self._timed:
                self.faults.append(("overflow", "the far side tagged rx_time, so it lost samples"))
            self._timed = True
        return frame.items

    def close(self) -> None:
        """Flush the far side, unless it has failed us."""
        try:
            if self._users:
                self._out.stop_waiting()
                with suppress(TimeoutError):
                    self._sender.pad(PADDING, self._users, 1)
        finally:
            self._out.close(flush=bool(self._users), patience=1.0)
            self._in.close(flush=False)
