"""Threads that help a run along.

Ctrl-C inside the locks of ``concurrent.futures`` can leave one held, and its pool stuck for good.
A ``SimpleQueue`` has no such moment.
"""

import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

Task = Callable[[], object]


class Workers:
    """Up to ``count`` threads, started on use, that take tasks in order. A task must not raise."""

    def __init__(self, count: int) -> None:
        self._count, self._tasks = count, SimpleQueue[Task | None]()
        self._threads: list[threading.Thread] = []
        self._dismiss = weakref.finalize(self, self._tasks.put, None)  # if nobody closes the run

    def offer(self, task: Task) -> None:
        """Once Python is exiting there may be no thread to take it."""
        if len(self._threads) < self._count:
            with suppress(RuntimeError):
                thread = threading.Thread(None, _serve, "ofdmfas", [self._tasks], daemon=True)
                thread.start()
                self._threads.append(thread)
        if self._threads and self._dismiss.alive:
            self._tasks.put(task)

    def close(self) -> None:
        """Wait for the tasks so far, and end the threads."""
        self._tasks.put(None)
        for thread in self._threads:
            thread.join()


def _serve(tasks: SimpleQueue[Task | None]) -> None:
    while task := tasks.get():
        task()
        del task  # which may hold a chunk, and the whole run
    tasks.put(None)  # for the next thread
