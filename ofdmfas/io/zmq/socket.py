"""One end of a ZeroMQ link, on which every wait has a time-out."""

import math
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ofdmfas.errors import InputError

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
