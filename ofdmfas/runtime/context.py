"""What the scheduler tells a running block."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.output.display import Brief
from ofdmfas.runtime.ports import Spec
from ofdmfas.runtime.tags import Tags


@attrs.frozen(eq=False)
class Update(Brief):
    """New values for tunable settings, as ``Block.on_update`` hears of them.

    Args:
        tick: The first tick to which they apply.
        source: The name of the block that pushed them.
        values: The values, by the settings' names.

    Example:
        >>> from ofdmfas import Block, Flowgraph, blocks, stream
        >>> class Listener(Block):
        ...     inputs = stream()
        ...     def work(self, x):
        ...         pass
        ...     def on_update(self, update):
        ...         print(update.tick, update.values["k"])
        >>> fg = Flowgraph()
        >>> fg.connect(blocks.VectorSource([1.0], repeat=True), gain := blocks.Gain(), Listener())
        >>> with fg.start() as run:
        ...     _ = run.advance(3)
        ...     gain.k = 5
        ...     _ = run.advance(1)
        3 5
    """

    tick: int
    source: str
    values: Mapping[str, Any]


@attrs.define(eq=False)
class Context:
    """One block's view of a run."""

    specs: Mapping[str, Spec]
    rng: np.random.Generator
    controls: frozenset[str]
    latency: int
    push: Callable[[int | None, dict[str, Any], bool], int]
    assign: Callable[[str, Any], Any]  # takes a tunable set from outside; returns what it is now
    seed: int
    trial: int
    stopping: threading.Event
    setting: Any  # a lock, held while any tunable of the run is set
    horizon: int | None
    open: bool = True
    thread: int | None = None  # that is inside the block at the scheduler's bidding
    tick: int = 0
    done: int = 0
    tags: Tags = attrs.Factory(lambda: Tags(0))  # of the chunk at hand

    def is_acting(self) -> bool:
        """Whether the caller is the block itself, or the scheduler on its behalf."""
        return self.thread == threading.get_ident()


def generator(seed: int, trial: int, name: str) -> np.random.Generator:
    """The random stream of one (seed, trial, name), independent of every other."""
    key: Any = np.array([*name.encode(), 256], np.uint32), trial  # an array is quick to take in
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
