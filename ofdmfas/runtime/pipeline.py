"""Taking chunks through the blocks, with the heavy blocks on two cores.

Ctrl-C inside the locks of ``concurrent.futures`` can leave one held, and its pool stuck for good.
A ``SimpleQueue`` has no such moment.
"""

import itertools
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import suppress
from queue import SimpleQueue

from ofdmfas.numerics.compiled import cores
from ofdmfas.runtime.node import Chunk, Node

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


FEWEST_CHUNKS = 2  # between control events, for overlapping them to pay
MOST_THREADS = 3


class Pipeline:
    """Runs nodes that are given in running order.

    Blocks in a row that declare themselves ``heavy`` form a stage. A thread takes a chunk through
    the whole stage, so that it stays in that core's cache, while another follows with the next.
    The calling thread runs the other blocks, and joins in when it would have to wait: more threads
    than cores would hold each other up. Every block still sees the same chunks in the same order,
    so results do not depend on ``threads``.

    ``ended`` says whether a source has. No chunk is begun while anything is ``waiting`` to land,
    or once the run is ``stopping``.
    """

    def __init__(
        self, nodes: Sequence[Node], threads: int | None, waiting: Sized, stopping: threading.Event
    ) -> None:
        self.ended, self._waiting, self._stopping = False, waiting, stopping
        self._threads = min(threads or cores(), MOST_THREADS)
        self._first, *self._stages = _stages(nodes)
        self._workers = Workers(self._threads - 1)

    def process(self, start: int, stop: int, size: int) -> Iterator[int]:
        """Yield the length of each finished chunk."""
        chunks = self._begun(start, stop, size)
        overlap = self._threads > 1 and stop - start >= FEWEST_CHUNKS * size
        for stage, heavy in zip(self._stages, itertools.cycle([True, False])):
            chunks = (self._overlapped if heavy and overlap else _in_turn)(chunks, stage)
        for chunk in chunks:
            chunk.arrays.clear()  # so that the allocator can hand the same warm memory back
            yield chunk.ticks

    def close(self) -> None:
        """Wait for the workers to leave their blocks."""
        self._workers.close()

    def _begun(self, start: int, stop: int, size: int) -> Iterator[Chunk]:
        for tick in range(start, stop, size):
            chunk = Chunk(tick, wanted := min(size, stop - tick))
            for node in self._first:
                node.work(chunk)
                self.ended = chunk.ticks < wanted
                if not chunk.ticks:
                    return
            yield chunk
            if self.ended or self._waiting or self._stopping.is_set():
                return

    def _overlapped(self, chunks: Iterable[Chunk], stage: list[Node]) -> Iterator[Chunk]:
        jobs = deque[_Job]()
        try:
            for chunk in chunks:
                jobs.append(_Job(chunk, stage, jobs[-1].passed if jobs else None))
                self._workers.offer(jobs[-1].attempt)
                if len(jobs) > self._threads:  # one for each, and one for the first to finish
                    yield _oldest(jobs)
            while jobs:
                yield _oldest(jobs)
        finally:
            for job in jobs:  # Ctrl-C may have struck as this thread took one
                job.passed.put(False)


class _Job:
    """A chunk's way through a heavy stage, taken by whichever thread comes first.

    ``passed`` tells the next job True for each block that this one has left, or False to give up.
    """

    def __init__(self, chunk: Chunk, stage: list[Node], ahead: SimpleQueue[bool] | None) -> None:
        self._chunk, self._stage, self._ahead = chunk, stage, ahead
        self.passed, self.outcome = SimpleQueue[bool](), SimpleQueue[Chunk | BaseException]()
        self._taken = threading.Lock()

    def attempt(self) -> bool:
        """Do it, unless another thread has begun to. Returns whether it was this one."""
        if not self._taken.acquire(blocking=False):
            return False
        try:
            for node in self._stage:
                if self._ahead and not self._ahead.get():
                    raise RuntimeError("the chunk ahead has failed")
                node.work(self._chunk)
                self.passed.put(True)
        except BaseException as error:
            self.passed.put(False)
            self.outcome.put(error)
        else:
            self.outcome.put(self._chunk)
        return True


def _oldest(jobs: deque[_Job]) -> Chunk:
    """Take out the first job's chunk. Rather than wait for it, do the next job that is free."""
    for job in jobs:
        if not jobs[0].outcome.empty() or job.attempt():
            break
    if isinstance(outcome := jobs.popleft().outcome.get(), BaseException):
        raise outcome
    return outcome


def _stages(nodes: Sequence[Node]) -> list[list[Node]]:
    """Light and heavy stages by turns, with each node in the first that it can be. Sources lead."""
    levels: dict[str, int] = {}
    for node in nodes:
        level = max((levels[parent] for parent in node.parents), default=0)
        levels[node.name] = level + (level % 2 != bool(node.block.heavy and node.parents))
    ordered = sorted(nodes, key=lambda node: bool(node.parents))
    count = max(levels.values(), default=0) + 1
    return [[node for node in ordered if levels[node.name] == level] for level in range(count)]


def _in_turn(chunks: Iterable[Chunk], stage: list[Node]) -> Iterator[Chunk]:
    for chunk in chunks:
        for node in stage:
            node.work(chunk)
        yield chunk
