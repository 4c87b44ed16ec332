"""Running a graph chunk by chunk, with control updates landing on exact ticks."""

import atexit
import copy
import functools
import heapq
import itertools
import math
import os
import sys
import threading
import traceback
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from time import perf_counter
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas.errors import InputError, WiringError
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.output.files import guarding_inputs
from ofdmfas.runtime.block import LOGGED, is_running, tunables
from ofdmfas.runtime.context import Context, Update, generator
from ofdmfas.runtime.graph import Control, Graph, checked_value
from ofdmfas.runtime.node import Node
from ofdmfas.runtime.pipeline import Pipeline
from ofdmfas.runtime.ports import Spec
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole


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


FOREVER = 2**62
CHUNK_BYTES = 2**26  # on all ports together by default: threads seldom meet, and memory is reused
CHUNK_TICKS = 4096  # at most by default, so that narrow streams still answer promptly


class Run:
    """A started flowgraph, as ``Flowgraph.start`` returns it.

    Use it in a ``with`` statement, or ``close`` it.

    Attributes:
        symbols: The ticks that every block has processed. Blocks before a lag are that far ahead.
        seconds: The time spent advancing.
        ended: Whether a source has ended, or the run was stopped.

    Example:
        >>> from ofdmfas import Flowgraph, blocks
        >>> fg, sink = Flowgraph(), blocks.VectorSink()
        >>> fg.connect(blocks.VectorSource([1.0], repeat=True), gain := blocks.Gain(2), sink)
        >>> with fg.start() as run:
        ...     _ = run.advance(2)
        ...     gain.k = 5
        ...     _ = run.advance(1)
        >>> sink.data.tolist()
        [2.0, 2.0, 5.0]
    """

    def __init__(
        self,
        graph: Graph,
        *,
        seed: int,
        trial: int,
        chunk: int | None,
        threads: int | None,
        horizon: int | None,
    ) -> None:
        check_whole("seed", seed, 0)
        check_whole("trial", trial, 0)
        check_whole("threads", 1 if threads is None else threads, 1)
        specs = graph.even_lags()
        self.symbols, self.seconds, self.ended = 0, 0.0, False
        self._now, self._end = 0, FOREVER  # the clock of the sources, and where they ended
        self._natural_chunk, self._chunk = _chunk_sizes(specs, chunk)
        self._graph = graph
        # A heap of the time, the order of pushing, the update, who takes each value, and who hears.
        self._queue: list[tuple[int, int, Update, Mapping[str, Iterable[str]], list[str]]] = []
        self._order, self._stopping = itertools.count(), threading.Event()
        setting = threading.RLock()
        self._busy = threading.RLock()  # held while advancing or closing
        self._advancing: int | None = None  # the thread that is
        self._background: Background | None = None
        self._close_wanted = False
        self._assigned: deque[tuple[str, str, Any]] = deque()  # block, tunable and value
        self._earliest: int | None = 0  # where a push lands; None while pushing is out of order
        self._nodes: dict[str, Node] = {}
        # A block draws the same numbers inside a hierarchy as outside, unless it has a namesake.
        leaves = [name.rpartition("/")[2] for name in specs]
        for name, leaf in zip(specs, leaves, strict=True):
            control = graph.controls.get(name, Control(0, {}))
            context = Context(
                specs[name],
                generator(seed, trial, leaf if leaves.count(leaf) == 1 else name),
                frozenset(control.targets),
                control.latency,
                functools.partial(self._push, name),
                functools.partial(self._assign, name),
                int(seed),
                int(trial),
                self._stopping,
                setting,
                horizon,
            )
            self._nodes[name] = node = Node(name, graph, context)
            context.latency += node.lag
        self._lags = {lag for node in self._nodes.values() for lag in (node.lag, node.output_lag)}
        self._pipeline = Pipeline([*self._nodes.values()], threads, self._assigned, self._stopping)
        with ExitStack() as closing, one_blas_thread(), guarding_inputs():
            for node in self._nodes.values():
                self._start(node, closing)
            closing.callback(self._pipeline.close)
            self._windows = {name: self._window(self._nodes[name]) for name in graph.controls}
            self._closing: ExitStack | None = closing.pop_all()
        self._earliest = None
        wishes = (node.block.longest_chunk for node in self._nodes.values())
        self._chunk = min([self._chunk, *(wish for wish in wishes if wish)])

    @property
    def stopped(self) -> bool:
        """Whether anyone has asked it to stop."""
        return self._stopping.is_set()

    @property
    def block_seconds(self) -> dict[str, float]:
        """The time spent in each block, by name."""
        return {name: node.seconds for name, node in self._nodes.items()}

    def advance(
        self, symbols: float | None = None, *, progress: Callable[[int], Any] | None = None
    ) -> int:
        """Process ``symbols`` more ticks, or fewer if a source ends or it is stopped; say how many.

        None goes on until a source ends, and ``math.inf`` even if none ever will.
        """
        if self._advancing is not None:
            raise InputError("this run is advancing already; stop it, or wait for it")
        check_length(self._graph, symbols)
        with self._busy:
            if self._closing is None:
                raise InputError("this run is closed; start another")
            return self._advance(symbols, progress)

    def launch(self, symbols: int | None = None) -> Self:
        """Advance on a thread of its own, by default until stopped, and then close."""
        if self._background or self._closing is None:
            raise InputError("this run is closed, or was launched already; start another")
        check_length(self._graph, length := math.inf if symbols is None else symbols)

        def work() -> None:
            with self._busy, self:
                if self._closing:
                    self._advance(length, None)

        self._background = Background(work, self.close)
        self._background.start()
        return self

    def stop(self) -> None:
        """End the run after the chunk at hand. Any thread may call it, and it does not wait."""
        self._stopping.set()

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until a launched run is closed, or for so many seconds. Return whether it is over.

        If the run failed, its error is raised here.
        """
        if self._background is None:
            raise InputError("only a launched run can be waited for; use launch(), or advance()")
        return self._background.wait(timeout)

    def close(self) -> None:
        """Stop, close every block, and put its tunables back as they were. From any thread."""
        me = threading.get_ident()
        if self._advancing == me or any(n.context.thread == me for n in self._nodes.values()):
            self._close_wanted = True  # from a block or a callback, so after the chunk at hand
            self.stop()
            return
        elsewhere = self._background and not self._background.is_current
        if elsewhere or self._advancing is not None:
            self.stop()
        if self._background and elsewhere:
            self._background.wait(None)
        with self._busy:
            closing, self._closing = self._closing, None
            if closing:
                closing.close()

    def _advance(self, symbols: float | None, progress: Callable[[int], Any] | None) -> int:
        first, began = self.symbols, perf_counter()
        last = FOREVER if symbols is None or symbols == math.inf else first + int(symbols)
        self._advancing = threading.get_ident()
        try:
            with one_blas_thread():
                while self.symbols < last and not self.ended:
                    self._step(last + max(self._lags), progress)
        except BaseException as error:
            self._advancing = None
            self.__exit__(type(error), error, None)
            raise
        self._advancing = None
        self.seconds += perf_counter() - began
        if self._close_wanted:
            self.close()
        return self.symbols - first

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self.close()
        except Exception as second:
            if error is None:
                raise
            error.add_note(f"and on closing: {second}")

    def _step(self, last: int, progress: Callable[[int], Any] | None) -> None:
        """Up to the next event, or to the time ``last``."""
        self._decide()
        self._land()
        if self.stopped and self._end == FOREVER:
            self._finish_at_now()
            if self.ended:
                return
        event, size = self._stretch()
        for done in self._pipeline.process(self._now, min(event, last), size):
            self._now += done
            done = max(self._now - max(self._lags), 0) - self.symbols
            self.symbols += done
            if progress and done:
                progress(done)
        if self._pipeline.ended:
            self._finish_at_now()
        self.ended = self.symbols >= self._end

    def _finish_at_now(self) -> None:
        """The sources end here. Streams that lag still run to the same tick."""
        self._end = self._now
        for node in self._nodes.values():
            node.end = self._end
        self.ended = self.symbols >= self._end

    @contextmanager
    def _inside(self, node: Node) -> Iterator[None]:
        node.context.tick, began = max(self._now - node.lag, 0), perf_counter()
        node.context.thread = threading.get_ident()
        try:
            yield
        except BaseException as error:
            node.fail(error, node.context.tick)
        finally:
            node.context.thread = None
        node.seconds += perf_counter() - began

    def _start(self, node: Node, closing: ExitStack) -> None:
        block = node.block
        if is_running(block):
            raise InputError(f"{node.name} is in a run that is still open; close that first")
        block.__dict__["_running"] = node.context
        for field in tunables(block):
            closing.callback(setattr, block, field, getattr(block, field))
        closing.callback(setattr, node.context, "open", False)
        node.context.thread = threading.get_ident()
        try:
            for field in tunables(block):
                self._set(node, field, getattr(block, field))
            block.start()
        except InputError as error:
            raise type(error)(f"{node.name}: {error}") from error
        except BaseException as error:
            node.fail(error, 0)
        finally:
            node.context.thread = None
        closing.callback(self._close, node)

    def _close(self, node: Node) -> None:
        with self._inside(node):
            node.block.close()

    def _set(self, node: Node, field: str, value: Any) -> None:
        setattr(node.block, field, checked_value(node.block, field, value, node.context.specs))

    def _push(self, name: str, at: int | None, values: dict[str, Any], quiet: bool) -> int:
        if self._earliest is None:
            raise RuntimeError("push from start() or decide(), where the tick is exact")
        if stray := values.keys() - self._nodes[name].context.controls:
            field = min(stray)
            raise WiringError(f"{field!r} goes nowhere; add control({name}, {field}=block)")
        if at is not None and at < self._earliest:
            raise ValueError(f"an update cannot land at tick {at}, before tick {self._earliest}")
        tick = self._earliest if at is None else int(at)
        update = Update(tick, name, {k: copy.copy(v) for k, v in values.items()})
        self._deliver(update, self._graph.controls[name].targets, quiet)
        return tick

    def _assign(self, name: str, field: str, value: Any) -> Any:
        """Land a value on the next tick that no block has begun. Until then the old one stands."""
        node = self._nodes[name]
        value = checked_value(node.block, field, value, node.context.specs)
        self._assigned.append((name, field, value := copy.copy(value)))
        return value if self._advancing is None else getattr(node.block, field)

    def _deliver(self, update: Update, targets: Mapping[str, Iterable[str]], quiet: bool) -> None:
        """Each block gets an update as its own stream reaches the update's tick."""
        takers = {name for field in update.values for name in targets[field]}
        by_lag = defaultdict(list)
        for name, node in self._nodes.items():
            if name in takers or not quiet:
                by_lag[node.lag].append(name)
        for lag, names in by_lag.items():
            entry = update.tick + lag, next(self._order), update, targets, names
            heapq.heappush(self._queue, entry)

    def _window(self, node: Node) -> range | None:
        """By the run's clock."""
        with self._inside(node):
            window = node.block.window()
            if not isinstance(window, range | None):
                raise TypeError(f"window must return a range or None, got {window!r}")
            if window is not None and window.stop <= node.context.tick:
                raise ValueError(f"the next window must end after this tick, but is {window}")
        return None if window is None else range(window.start + node.lag, window.stop + node.lag)

    def _decide(self) -> None:
        for name, window in self._windows.items():
            if window is not None and window.stop == self._now:
                node = self._nodes[name]
                self._earliest = self._now - node.lag + node.context.latency
                with self._inside(node):
                    node.block.decide()
                self._earliest = None
                self._windows[name] = self._window(node)

    def _land(self) -> None:
        while self._assigned:
            name, field, value = self._assigned.popleft()
            node = self._nodes[name]
            quiet = not attrs.fields_dict(type(node.block))[field].metadata[LOGGED]
            update = Update(max(self._now - node.lag, 0), f"{name} (by hand)", {field: value})
            self._deliver(update, {field: (name,)}, quiet)
        while self._queue and self._queue[0][0] <= self._now:
            *_, update, targets, hearers = heapq.heappop(self._queue)
            for field, value in update.values.items():
                for name in filter(hearers.__contains__, targets[field]):
                    with self._inside(node := self._nodes[name]):
                        self._set(node, field, value)
            for name in hearers:
                with self._inside(self._nodes[name]):
                    self._nodes[name].block.on_update(update)
            for name in self._windows.keys() & hearers:  # a new setting may bring a decision on
                if any(name in targets[field] for field in update.values):
                    self._windows[name] = self._window(self._nodes[name])

    def _stretch(self) -> tuple[int, int]:
        """The time of the next event, and the chunk size to use until then."""
        now, size = self._now, self._chunk
        ends = [self._queue[0][0] if self._queue else FOREVER]
        # Blocks begin and finish with their own streams.
        ends += [edge for lag in self._lags for edge in (lag, self._end + lag) if edge > now]
        for window in self._windows.values():
            if window is None:
                continue
            ends.append(window.start if now < window.start < window.stop else window.stop)
            if now in window:
                size = self._natural_chunk
        return min(ends), size


def check_length(graph: Graph, symbols: float | None) -> None:
    """Refuse a length that is no count, or none where the run would never end."""
    sources = [block for name, block in graph.blocks.items() if not graph.feeding(name)]
    if symbols is not None and symbols != math.inf:
        check_whole("symbols", symbols, 0)
    elif symbols is None and sources and all(block.endless for block in sources):
        raise InputError(
            "no source in this flowgraph ever ends; give a number of symbols, or math.inf"
        )


def _chunk_sizes(specs: Mapping[str, Mapping[str, Spec]], chunk: int | None) -> tuple[int, int]:
    """The chunk size that suits the streams, and the one to use outside decision windows."""
    sizes = [1, *(spec.tick_bytes for ports in specs.values() for spec in ports.values())]
    limits.check_elements(**{"values a tick": (widest := max(sizes)) // 8})
    most = max(CHUNK_BYTES // 8 // widest, 1)  # so that no array is too large to be reused
    # Even wide ticks come eight at a time, to share the cost of a chunk.
    natural = min(max(CHUNK_BYTES // sum(sizes), 8), most, CHUNK_TICKS)
    # Freeing one large array stops glibc from returning each chunk's memory to the kernel,
    # which would cost a page fault for every 4 kB processed.
    np.empty(30 * 2**20, np.uint8)
    if chunk is None:
        return natural, natural
    check_whole("chunk", chunk, 1)
    return natural, min(chunk, max(CHUNK_BYTES // widest, 1))
