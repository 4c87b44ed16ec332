"""Taking chunks through the blocks, with the heavy blocks on two cores."""

import itertools
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor

from ofdmfas.compiled import cores
from ofdmfas.runtime.node import Chunk, Node

FEWEST_CHUNKS = 2  # between control events, for overlapping them to pay
WORKERS = 2


class Pipeline:
    """Runs nodes that are given in running order.

    Blocks in a row that declare themselves ``heavy`` form a stage. One worker takes a chunk
    through the whole stage, so that it stays in that core's cache, while the other follows with
    the next chunk and this thread runs the other blocks. Every block still sees the same chunks
    in the same order, so results do not depend on ``threads``.

    ``ended`` says whether a source has. No chunk is begun while anything is ``waiting`` to land,
    or once the run is ``stopping``.
    """

    def __init__(
        self, nodes: Sequence[Node], threads: int | None, waiting: Sized, stopping: threading.Event
    ) -> None:
        self.ended, self._waiting, self._stopping = False, waiting, stopping
        self._parallel = (threads or cores()) > 1
        self._first, *self._stages = _stages(nodes)
        self._workers = ThreadPoolExecutor(WORKERS, "ofdmfas")  # starts its threads on first use

    def process(self, start: int, stop: int, size: int) -> Iterator[int]:
        """Yield the length of each finished chunk."""
        chunks = self._begun(start, stop, size)
        overlap = self._parallel and stop - start >= FEWEST_CHUNKS * size
        for stage, heavy in zip(self._stages, itertools.cycle([True, False])):
            chunks = (self._overlapped if heavy and overlap else _in_turn)(chunks, stage)
        for chunk in chunks:
            chunk.arrays.clear()  # so that the allocator can hand the same warm memory back
            yield chunk.ticks

    def close(self) -> None:
        """Wait for the workers to leave their blocks."""
        self._workers.shutdown(cancel_futures=True)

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
        pending, ahead = deque[Future[Chunk]](), list[threading.Event]()
        for chunk in chunks:
            passed = [threading.Event() for _ in stage]
            try:
                pending.append(self._workers.submit(_follow, chunk, stage, ahead, passed))
            except RuntimeError:  # Python is exiting, and has ended the workers
                while pending:
                    yield pending.popleft().result()
                yield _follow(chunk, stage, [], passed)
            ahead = passed
            if len(pending) > WORKERS:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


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


def _follow(
    chunk: Chunk, stage: list[Node], ahead: list[threading.Event], passed: list[threading.Event]
) -> Chunk:
    """Enter each block once the chunk ``ahead`` has left it."""
    try:
        for index, node in enumerate(stage):
            if ahead:
                ahead[index].wait()
            node.work(chunk)
            passed[index].set()
    finally:
        for event in passed:
            event.set()
    return chunk
