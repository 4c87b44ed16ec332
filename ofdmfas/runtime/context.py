"""What the scheduler tells a running block."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.numerics.arrays import Array, Mask
from ofdmfas.runtime.ports import Spec


@attrs.define(eq=False)
class Context:
    """One block's view of a run."""

    specs: Mapping[str, Spec]
    rng: np.random.Generator
    controls: frozenset[str]
    latency: int
    push: Callable[[int | None, dict[str, Any]], int]
    assign: Callable[[str, Any], Any]  # takes a tunable set from outside; returns what it is now
    seed: int
    trial: int
    stopping: threading.Event
    setting: Any  # a lock, held while any tunable of the run is set
    open: bool = True
    thread: int | None = None  # that is inside the block at the scheduler's bidding
    tick: int = 0
    ticks: int = 0
    marks: dict[str, Mask] = attrs.field(factory=dict)
    values: dict[str, Array] = attrs.field(factory=dict)

    def is_acting(self) -> bool:
        """Whether the caller is the block itself, or the scheduler on its behalf."""
        return self.thread == threading.get_ident()


def generator(seed: int, trial: int, name: str) -> np.random.Generator:
    """The random stream of one (seed, trial, name), independent of every other."""
    key = (*name.encode(), 256, trial)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
