"""Taking chunks through the blocks, with the heaviest block on a second core."""

import os
import threading
from collections.abc import Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor

from ofdmfas.runtime.node import Chunk, Node

FEWEST_CHUNKS = 3  # between control events, for overlapping them to pay


class Pipeline:
    """Runs nodes that are given in running order.

    While a block that declares itself ``heavy`` works on one chunk, this thread takes the next
    through the blocks before it and the last through those after it. Every block still sees the
    same chunks in the same order, so results do not depend on ``threads``.

    ``ended`` says whether a source has. No chunk is begun while anything is ``waiting`` to land,
    or once the run is ``stopping``.
    """

    def __init__(
        self, nodes: Sequence[Node], threads: int | None, waiting: Sized, stopping: threading.Event
    ) -> None:
        self.ended, self._waiting, self._stopping = False, waiting, stopping
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        heavy = [node for node in nodes if node.block.heavy and node.parents]
        self._heavy = heavy[0] if heavy and (threads or cores or 1) > 1 else None
        later = {self._heavy.name} if self._heavy else set()
        for node in nodes:
            if later.intersection(node.parents):
                later.add(node.name)
        self._before = sorted(
            (n for n in nodes if n.name not in later), key=lambda n: bool(n.parents)
        )
        self._after = [n for n in nodes if n.name in later and n is not self._heavy]
        self._worker = ThreadPoolExecutor(1, "ofdmfas")  # starts its thread on first use

    def process(self, start: int, stop: int, size: int) -> Iterator[int]:
        """Yield the length of each finished chunk."""
        chunks = self._begun(start, stop, size)
        if self._heavy and stop - start >= FEWEST_CHUNKS * size:
            chunks = self._overlapped(chunks, self._heavy)
            rest = self._after
        else:
            rest = [self._heavy, *self._after] if self._heavy else []
        for chunk in chunks:
            for node in rest:
                node.work(chunk)
            chunk.arrays.clear()  # so that the allocator can hand the same warm memory back
            yield chunk.ticks

    def close(self) -> None:
        """Wait for the second thread to leave its block."""
        self._worker.shutdown(cancel_futures=True)

    def _begun(self, start: int, stop: int, size: int) -> Iterator[Chunk]:
        for tick in range(start, stop, size):
            chunk = Chunk(tick, wanted := min(size, stop - tick))
            for node in self._before:
                node.work(chunk)
                self.ended = chunk.ticks < wanted
                if not chunk.ticks:
                    return
            yield chunk
            if self.ended or self._waiting or self._stopping.is_set():
                return

    def _overlapped(self, chunks: Iterable[Chunk], heavy: Node) -> Iterator[Chunk]:
        pending: list[tuple[Chunk, Future[None]]] = []
        for chunk in chunks:
            try:
                pending.append((chunk, self._worker.submit(heavy.work, chunk)))
            except RuntimeError:  # Python is exiting, and has ended the second thread
                yield from (_finished(*earlier) for earlier in pending)
                heavy.work(chunk)
                yield chunk
                return
            if len(pending) > 1:
                yield _finished(*pending.pop(0))
        if pending:
            yield _finished(*pending.pop())


def _finished(chunk: Chunk, work: Future[None]) -> Chunk:
    work.result()
    return chunk
