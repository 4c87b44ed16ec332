"""A block within a run, and a chunk on its way through the graph."""

import math
import threading
from time import perf_counter
from typing import Any, NoReturn

import attrs
import numpy as np

from ofdmfas.errors import BlockError, NotFiniteError
from ofdmfas.numerics.arrays import Array, read_only
from ofdmfas.runtime.block import NEEDS, input_ports, output_ports
from ofdmfas.runtime.context import Context
from ofdmfas.runtime.graph import Graph
from ofdmfas.runtime.stock import Fifo
from ofdmfas.runtime.tags import Tags, joined


@attrs.define(eq=False)
class Chunk:
    """Some ticks of every stream so far, by (block, port), and their tags by block."""

    tick: int
    ticks: int
    arrays: dict[tuple[str, str], Array] = attrs.field(factory=dict)
    tags: dict[str, Tags] = attrs.field(factory=dict)

    def shorten(self, ticks: int) -> None:
        self.ticks = ticks
        self.arrays = {port: array[:ticks] for port, array in self.arrays.items()}
        for tags in self.tags.values():
            for arrays in (tags.marks, tags.values):
                arrays.update({name: array[:ticks] for name, array in arrays.items()})


class Node:
    """Hands a block its inputs from a chunk, and checks what it returns.

    lag, output_lag  by which its streams run behind the run's clock
    end              the tick at which the sources ended, once they have
    """

    def __init__(self, name: str, graph: Graph, context: Context) -> None:
        self.name, self.block, self.context = name, graph.blocks[name], context
        self._graph = graph
        self._outputs = [
            (label, context.specs[label].shape, context.specs[label].dtype)
            for label in output_ports(self.block)
        ]
        feeds = {label: (edge.source, edge.output) for label, edge in graph.feeding(name).items()}
        self._feeds = [feeds.get(label) for label in input_ports(self.block)]
        self.parents = list(dict.fromkeys(source for source, _ in feeds.values()))
        self.seconds, self.end = 0.0, math.inf
        self.lag = next((context.specs[label].lag for label in feeds), 0)
        self.output_lag = max([self.lag, *(spec.lag for spec in context.specs.values())])
        self._held: dict[str, dict[str, tuple[Fifo, Any]]] = {"marks": {}, "values": {}}
        self._needs = getattr(self.block.work, NEEDS, None)
        # A user's block may write into the same buffer again, while another thread reads it.
        self._copies = not getattr(self.block.work, "__module__", "").startswith("ofdmfas.")

    def work(self, chunk: Chunk) -> None:
        """Add this block's outputs to the chunk. A source that ends shortens it."""
        context = self.context
        if not self.lag <= chunk.tick < self.end + self.output_lag:
            return
        context.tick, context.done = chunk.tick - self.lag, chunk.tick - self.lag + chunk.ticks
        if context.tick < self.end:
            arguments = [feed and chunk.arrays[feed] for feed in self._feeds]
            context.tags = joined(chunk.ticks, [chunk.tags[parent] for parent in self.parents])
        else:  # zeros flush what a lagging block still holds
            specs = map(context.specs.get, input_ports(self.block))
            arguments = [np.zeros((chunk.ticks, *s.shape), s.dtype) if s else None for s in specs]
            context.tags = Tags(chunk.ticks)
        given = joined(chunk.ticks, [context.tags]) if self.output_lag > self.lag else None
        context.thread = threading.get_ident()
        try:
            began = perf_counter()
            returned = self.block.work(*arguments) if self._is_needed() else self._nothing()
            self.seconds += perf_counter() - began
            chunk.tags[self.name] = self._lagged(given) if given else context.tags
            if self._outputs:
                self._keep(returned if isinstance(returned, tuple) else (returned,), chunk)
        except NotFiniteError as error:
            self._blame(error, chunk)
        except BaseException as error:
            self.fail(error, context.tick)
        finally:
            context.thread = None

    def _is_needed(self) -> bool:
        marks = self.context.tags.marks
        return not self._needs or any(tag in marks and marks[tag].any() for tag in self._needs)

    def _nothing(self) -> tuple[Array, ...]:
        ticks = self.context.tags.ticks
        return tuple(
            (np.empty if dtype.kind == "O" else np.zeros)((ticks, *shape), dtype)
            for _, shape, dtype in self._outputs
        )

    def _lagged(self, given: Tags) -> Tags:
        """The inputs' tags, as late as the output, under those that the block has set on it."""
        late = Tags(given.ticks)
        for part, held in self._held.items():
            old, now, new = (getattr(tags, part) for tags in (given, self.context.tags, late))
            for name in old.keys() - held.keys():
                held[name] = Fifo(self.output_lag - self.lag), old[name].dtype
            for name, (fifo, dtype) in held.items():
                new[name] = fifo(old.get(name, np.zeros(given.ticks, dtype)))
            new |= {name: own for name, own in now.items() if own is not old.get(name)}
        return late

    def _blame(self, error: NotFiniteError, chunk: Chunk) -> NoReturn:
        """Follow a NaN upstream, to the block that gave it without having got one."""
        culprit, bad = self.name, _first_bad_ticks(chunk)
        while spoilt := [
            e for e in self._graph.feeding(culprit).values() if (e.source, e.output) in bad
        ]:
            culprit = spoilt[0].source
        if culprit == self.name:
            self.fail(error, self.context.tick)
        tick = self.context.tick + min(at for (name, _), at in bad.items() if name == culprit)
        raise BlockError(
            f"block {culprit!r} at tick {tick}: its output is NaN or infinite, which "
            f"{self.name!r} cannot use"
        ) from error

    def fail(self, error: BaseException, tick: int) -> NoReturn:
        """Raise an error that names the block and the tick."""
        where = f"block {self.name!r} at tick {tick}"
        if isinstance(error, Exception):
            raise BlockError(f"{where}: {type(error).__name__}: {error}") from error
        error.add_note(f"stopped in {where}")
        raise error

    def _keep(self, returned: tuple[Any, ...], chunk: Chunk) -> None:
        if len(returned) != len(self._outputs) or any(array is None for array in returned):
            raise ValueError(f"work must return one array for each of {len(self._outputs)} outputs")
        if not self.parents and len(returned[0]) < chunk.ticks:
            chunk.shorten(len(returned[0]))
        for (label, shape, dtype), output in zip(self._outputs, returned, strict=True):
            array = np.asarray(output)
            castable = array.dtype == dtype or np.can_cast(array.dtype, dtype, "same_kind")
            if not castable or array.shape != (chunk.ticks, *shape):
                raise ValueError(
                    f"{label} must be {dtype} of shape {(chunk.ticks, *shape)}, got {array.dtype} "
                    f"of shape {array.shape}; a block that changes these says so in describe()"
                )
            chunk.arrays[self.name, label] = read_only(array.astype(dtype, "C", copy=self._copies))


def _first_bad_ticks(chunk: Chunk) -> dict[tuple[str, str], int]:
    """For each stream that holds a NaN or an infinity."""
    bad = {port: ~np.isfinite(x) for port, x in chunk.arrays.items() if x.dtype.kind in "fc"}
    return {port: int(np.argwhere(where)[0, 0]) for port, where in bad.items() if where.any()}
