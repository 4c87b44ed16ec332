"""Ctrl-C as a request to stop with the result so far."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred_interrupt(accept: Callable[[], bool]) -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, if ``accept`` takes it. Any other is raised at once.

    A program that has its own handler keeps it.
    """
    interrupted = threading.Event()

    def handle(*_: Any) -> None:
        if interrupted.is_set() or not accept():
            raise KeyboardInterrupt
        interrupted.set()

    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupted
        return
    signal.signal(signal.SIGINT, handle)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
