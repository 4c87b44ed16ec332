"""Keeping a far side that runs on its own clock fed, while the controller thinks."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

GLANCE = 0.002  # seconds between looks
SWITCH = 1e-4  # seconds for which the search may keep Python's lock, after each of our NumPy calls


class Feeder:
    """Once begun, it calls ``feed`` again and again whenever we have been away for too long."""

    def __init__(self, feed: Callable[[], object]) -> None:
        self._feed, self._lock, self._stop = feed, threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="ofdmfas feeder", daemon=True)
        self._left, self._patience = time.monotonic(), 0.0
        self._failure: Exception | None = None
        self._wanted = False

    def begin(self, patience: float) -> None:
        """``patience`` is in seconds."""
        self._patience = patience
        if self._thread.ident is None:
            self._usual_switch = sys.getswitchinterval()
            sys.setswitchinterval(SWITCH)
            self._thread.start()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For our own use of the radio. A failure of the feeding is raised here."""
        self._wanted = True
        with self._lock:
            try:
                if self._failure:
                    raise self._failure
                yield
            finally:
                self._left, self._wanted = time.monotonic(), False

    def close(self) -> None:
        self._stop.set()
        if self._thread.ident is not None:
            self._thread.join()
            sys.setswitchinterval(self._usual_switch)

    def _run(self) -> None:
        while not (self._failure or self._stop.wait(GLANCE)):
            with self._lock:
                if self._wanted or time.monotonic() < self._left + self._patience:
                    continue
                try:
                    self._feed()
                except Exception as error:
                    self._failure = error
