"""A run on a thread of its own."""

import atexit
import threading
from collections.abc import Callable


class Background:
    """Keeps the error of ``work`` for whoever waits. ``close`` is called if Python exits first."""

    def __init__(self, work: Callable[[], None], close: Callable[[], None]) -> None:
        self._work, self._close, self._done = work, close, threading.Event()
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="ofdmfas run", daemon=True)

    def start(self) -> None:
        atexit.register(self._close)  # so that captures are whole, and an error is seen
        self._thread.start()

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    def wait(self, timeout: float | None) -> bool:
        """Whether it is done. Its error is raised once."""
        if not self._done.wait(timeout):
            return False
        atexit.unregister(self._close)
        error, self._error = self._error, None
        if error:
            raise error
        return True

    def _run(self) -> None:
        try:
            self._work()
            atexit.unregister(self._close)
        except BaseException as error:
            self._error = error
        finally:
            self._done.set()
