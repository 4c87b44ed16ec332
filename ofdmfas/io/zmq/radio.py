"""Another program as the radio, over GNU Radio's ZeroMQ stream format."""

from contextlib import ExitStack, suppress

import attrs
import numpy as np

from ofdmfas.io.zmq.socket import Socket
from ofdmfas.io.zmq.stream import StreamReceiver, StreamSender
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime.tags import Tags
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, whole

PADDING = 8192  # samples at the end, that flush what the far side holds back
MOST_AT_ONCE = 2**20  # samples


@attrs.define(eq=False, slots=False)
class ZeroMQRadio:
    """A ``Radio`` whose far side is a program, such as a GNU Radio flowgraph.

    tx        we bind it, for a ZMQ PULL Source: complex, vector length K, Pass Tags on
    rx        we connect to it, from a ZMQ PUSH Sink: complex, vector length M, Pass Tags off
    antennas  M
    timeout   the seconds after which a wait for the far side ends the run

    A stream tag "positions" holds x0, y0, x1, y1, ... in wavelengths, wherever they change.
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
        self._sender = StreamSender(self._out, pass_tags=True)
        self._receiver = StreamReceiver(self._in, self.antennas, 1, pass_tags=False)
        self._users = 0  # while all is well

    def move(self, r: Real) -> None:
        """Tag the next sample that is sent."""
        self._sender.tag("positions", np.asarray(r, float).ravel())

    def exchange(self, x: Complex, tick: int) -> Complex:
        """Send, and take what has come. With nothing to send, wait for something."""
        users, self._users = self._users, 0
        if len(x):
            self._sender.send(x, Tags(len(x), {}))
        else:
            self._receiver.fill(1)
        while self._in.ready and self._receiver.waiting < MOST_AT_ONCE:
            self._receiver.fill(self._receiver.waiting + 1)
        self._users = x.shape[1] or users
        return self._receiver.take(self._receiver.waiting)[0][..., 0].T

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
