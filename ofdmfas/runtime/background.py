"""A run on a thread of its own."""

import atexit
import os
import sys
import threading
import traceback
from collections.abc import Callable


class Background:
    """Keeps the error of ``work`` for whoever waits. ``close`` is called if Python exits first."""

    def __init__(self, work: Callable[[], None], close: Callable[[], None]) -> None:
        self._work, self._close, self._done = work, close, threading.Event()
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="ofdmfas run", daemon=True)

    def start(self) -> None:
        atexit.register(self._leave)
        self._thread.start()

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    def wait(self, timeout: float | None) -> bool:
        """Whether it is done. Its error is raised once."""
        if not self._done.wait(timeout):
            return False
        atexit.unregister(self._leave)
        error, self._error = self._error, None
        if error:
            raise error
        return True

    def _leave(self) -> None:
        """So that captures are whole, and a failure that nobody waited for is no success."""
        try:
            self._close()
        except Exception:
            print("ofdmfas: a launched run failed, and was never waited for", file=sys.stderr)
            traceback.print_exc()
            sys.__dict__["_ofdmfas_exit"] = _FailingExit()

    def _run(self) -> None:
        try:
            self._work()
            atexit.unregister(self._leave)
        except BaseException as error:
            self._error = error
        finally:
            self._done.set()


class _FailingExit:
    """An exit handler cannot set the status. Kept in ``sys``, which Python clears last, this does
    so once the other handlers have run and the program's files are closed."""

    def __del__(self, leave: Callable[[int], None] = os._exit) -> None:
        leave(1)
