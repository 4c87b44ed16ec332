"""Running a graph chunk by chunk, with control updates landing on exact ticks."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from time import perf_counter
from types import TracebackType
from typing import Any, NoReturn, Self

import numpy as np

from ofdmfas import limits
from ofdmfas.arrays import Array
from ofdmfas.checks import check_whole
from ofdmfas.compiled import one_blas_thread
from ofdmfas.errors import BlockError, InputError, WiringError
from ofdmfas.runtime.block import input_ports, output_ports, tunables
from ofdmfas.runtime.context import Context, generator
from ofdmfas.runtime.control import Update, UpdateQueue
from ofdmfas.runtime.graph import Control, Graph, checked_value
from ofdmfas.runtime.ports import Spec

CHUNK_BYTES = 2**20  # of the widest stream by default, so that a chunk stays in cache
CHUNK_TICKS = 4096  # at most by default, so that narrow streams still answer promptly


class _Node:
    """A block in a run: where its inputs come from, and its latest outputs."""

    def __init__(self, name: str, graph: Graph, context: Context, earlier: Mapping[str, Self]):
        self.name, self.block, self.context = name, graph.blocks[name], context
        self.layouts = [
            (label, context.specs[label].shape, context.specs[label].dtype)
            for label in output_ports(self.block)
        ]
        edges = graph.feeding(name)
        self.feeds = [
            (earlier[edges[label].source], edges[label].output) if label in edges else None
            for label in input_ports(self.block)
        ]
        self.parents = [
            earlier[source] for source in dict.fromkeys(e.source for e in edges.values())
        ]
        self.chunks: dict[str, Array] = {}
        self.seconds = 0.0

    def work(self, tick: int, ticks: int) -> int:
        """Process a chunk, and return its length, which only a source may shorten."""
        context = self.context
        context.tick, context.ticks = tick, ticks
        context.marks = self.parents[0].context.marks if self.parents else {}
        for parent in self.parents[1:]:
            ours, theirs = context.marks, parent.context.marks
            context.marks = {**ours, **theirs} | {
                k: ours[k] | theirs[k] for k in ours if k in theirs
            }
        arguments = [feed and feed[0].chunks[feed[1]] for feed in self.feeds]
        self.chunks.clear()  # so that the allocator can hand the same warm memory back
        began = perf_counter()
        returned = self.block.work(*arguments)
        self.seconds += perf_counter() - began
        return self._keep(returned, ticks) if self.layouts else ticks

    def _keep(self, returned: Any, ticks: int) -> int:
        chunks = returned if isinstance(returned, tuple) else (returned,)
        if len(chunks) != len(self.layouts) or any(chunk is None for chunk in chunks):
            raise ValueError(f"work must return one array for each of {len(self.layouts)} outputs")
        if not self.parents:
            ticks = min(ticks, len(chunks[0]))
        for (label, shape, dtype), chunk in zip(self.layouts, chunks, strict=True):
            array = np.asarray(chunk).astype(dtype, "C", "same_kind", copy=False).view()
            if array.shape != (ticks, *shape):
                raise ValueError(f"{label} must have shape {(ticks, *shape)}, got {array.shape}")
            array.setflags(write=False)
            self.chunks[label] = array
        return ticks

    def shorten(self, ticks: int) -> None:
        self.chunks = {label: chunk[:ticks] for label, chunk in self.chunks.items()}
        self.context.marks = {name: marks[:ticks] for name, marks in self.context.marks.items()}

    def fail(self, error: BaseException, tick: int) -> NoReturn:
        where = f"block {self.name!r} at tick {tick}"
        if isinstance(error, Exception):
            raise BlockError(f"{where}: {type(error).__name__}: {error}") from error
        error.add_note(f"stopped in {where}")
        raise error


class Run:
    """A started flowgraph. Use it in a ``with`` statement, or ``close`` it.

    symbols  the ticks processed so far
    seconds  the time spent advancing
    ended    whether a source has ended
    """

    def __init__(self, graph: Graph, *, seed: int, trial: int, chunk: int | None) -> None:
        check_whole("seed", seed, 0)
        check_whole("trial", trial, 0)
        specs = graph.specs()
        self.symbols, self.seconds, self.ended = 0, 0.0, False
        self._natural_chunk, self._chunk = _chunk_sizes(specs, chunk)
        self._controls = dict(graph.controls)
        self._queue = UpdateQueue()
        self._earliest: int | None = 0  # where a push lands; None while pushing is out of order
        self._nodes: dict[str, _Node] = {}
        for name in specs:
            control = graph.controls.get(name, Control(0, {}))
            context = Context(
                specs[name],
                generator(seed, trial, name),
                frozenset(control.targets),
                control.latency,
                functools.partial(self._push, name),
            )
            self._nodes[name] = _Node(name, graph, context, self._nodes)
        self._sources = [node for node in self._nodes.values() if not node.parents]
        self._others = [node for node in self._nodes.values() if node.parents]
        self._graph = graph
        with ExitStack() as closing, one_blas_thread():
            for node in self._nodes.values():
                self._start(node, closing)
            self._windows = {name: self._window(self._nodes[name]) for name in self._controls}
            self._closing: ExitStack | None = closing.pop_all()
        self._earliest = None

    @property
    def block_seconds(self) -> dict[str, float]:
        """The time spent in each block, by name."""
        return {name: node.seconds for name, node in self._nodes.items()}

    def advance(
        self, symbols: int | None = None, *, progress: Callable[[int], Any] | None = None
    ) -> int:
        """Process ``symbols`` more ticks, or all until a source ends, and return how many."""
        if self._closing is None:
            raise InputError("this run is closed; start another")
        check_length(self._graph, symbols)
        first, began = self.symbols, perf_counter()
        last = math.inf if symbols is None else first + symbols
        try:
            with one_blas_thread():
                while self.symbols < last and not self.ended:
                    self._decide()
                    self._land()
                    done = self._process(int(min(last, self._chunk_end())) - self.symbols)
                    if progress:
                        progress(done)
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        self.seconds += perf_counter() - began
        return self.symbols - first

    def close(self) -> None:
        """Close every block, and put its tunables back as they were."""
        closing, self._closing = self._closing, None
        if closing:
            closing.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            self.close()
        except Exception as second:
            if error is None:
                raise
            error.add_note(f"and on closing: {second}")

    @contextmanager
    def _inside(self, node: _Node) -> Iterator[None]:
        node.context.tick, began = self.symbols, perf_counter()
        try:
            yield
        except BaseException as error:
            node.fail(error, self.symbols)
        node.seconds += perf_counter() - began

    def _start(self, node: _Node, closing: ExitStack) -> None:
        block = node.block
        block.__dict__["_running"] = node.context
        for field in tunables(block):
            closing.callback(setattr, block, field, getattr(block, field))
            self._set(node, field, getattr(block, field))
        try:
            block.start()
        except InputError as error:
            raise type(error)(f"{node.name}: {error}") from error
        except BaseException as error:
            node.fail(error, 0)
        closing.callback(self._close, node)

    def _close(self, node: _Node) -> None:
        node.chunks.clear()
        with self._inside(node):
            node.block.close()

    def _set(self, node: _Node, field: str, value: Any) -> None:
        setattr(node.block, field, checked_value(node.block, field, value, node.context.specs))

    def _push(self, name: str, at: int | None, values: dict[str, Any]) -> int:
        if self._earliest is None:
            raise RuntimeError("push from start() or decide(), where the tick is exact")
        if stray := values.keys() - self._nodes[name].context.controls:
            field = min(stray)
            raise WiringError(f"{field!r} goes nowhere; add control({name}, {field}=block)")
        if at is not None and at < self._earliest:
            raise ValueError(f"an update cannot land at tick {at}, before tick {self._earliest}")
        tick = self._earliest if at is None else int(at)
        self._queue.add(Update(tick, name, {k: copy.copy(value) for k, value in values.items()}))
        return tick

    def _window(self, node: _Node) -> range | None:
        with self._inside(node):
            window = node.block.window()
            if window is not None and window.stop <= self.symbols:
                raise ValueError(f"the next window must end after this tick, but is {window}")
        return window

    def _decide(self) -> None:
        for name, window in self._windows.items():
            if window is not None and window.stop == self.symbols:
                node = self._nodes[name]
                self._earliest = self.symbols + node.context.latency
                with self._inside(node):
                    node.block.decide()
                self._earliest = None
                self._windows[name] = self._window(node)

    def _land(self) -> None:
        for update in self._queue.due(self.symbols):
            targets = self._controls[update.source].targets
            for field, value in update.values.items():
                for name in targets[field]:
                    with self._inside(self._nodes[name]):
                        self._set(self._nodes[name], field, value)
            for node in self._nodes.values():
                with self._inside(node):
                    node.block.on_update(update)

    def _chunk_end(self) -> int:
        now, size = self.symbols, self._chunk
        ends = [] if self._queue.next_tick is None else [self._queue.next_tick]
        for window in self._windows.values():
            if window is None:
                continue
            ends.append(window.start if now < window.start < window.stop else window.stop)
            if now in window:
                size = self._natural_chunk
        return min([now + size, *ends])

    def _process(self, wanted: int) -> int:
        tick, ticks = self.symbols, wanted
        try:
            for node in self._sources:
                ticks = min(ticks, node.work(tick, wanted))
            if ticks < wanted:
                self.ended = True
                for node in self._sources:
                    node.shorten(ticks)
            for node in self._others if ticks else ():
                node.work(tick, ticks)
        except BaseException as error:
            node.fail(error, tick)
        self.symbols += ticks
        return ticks


def check_length(graph: Graph, symbols: int | None) -> None:
    """Refuse a length that is no count, or none where the run would never end."""
    sources = [block for name, block in graph.blocks.items() if not graph.feeding(name)]
    if symbols is not None:
        check_whole("symbols", symbols, 0)
    elif sources and all(block.endless for block in sources):
        raise InputError("no source in this flowgraph ever ends; give a number of symbols")


def _chunk_sizes(specs: Mapping[str, Mapping[str, Spec]], chunk: int | None) -> tuple[int, int]:
    """The chunk size that suits the streams, and the one to use outside decision windows."""
    widest = max([1, *(spec.tick_bytes for ports in specs.values() for spec in ports.values())])
    limits.check_elements(**{"values a tick": widest // 8})
    natural = min(max(CHUNK_BYTES // widest, 1), CHUNK_TICKS)
    # Freeing one large array stops glibc from returning each chunk's memory to the kernel,
    # which would cost a page fault for every 4 kB processed.
    np.empty(30 * 2**20, np.uint8)
    if chunk is None:
        return natural, natural
    check_whole("chunk", chunk, 1)
    return natural, min(chunk, max(64 * CHUNK_BYTES // widest, 1))
