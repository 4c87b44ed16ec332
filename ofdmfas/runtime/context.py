"""What the scheduler tells a running block."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.arrays import Mask
from ofdmfas.runtime.ports import Spec


@attrs.frozen(eq=False)
class Tags:
    """The marks on a chunk's ticks: ``tags["pilot"]`` is one boolean a tick.

    A tag that no block upstream sets reads as all false, and is not ``in`` the tags.
    """

    ticks: int
    marks: Mapping[str, Mask]

    def __getitem__(self, name: str) -> Mask:
        marks = self.marks.get(name)
        return np.zeros(self.ticks, bool) if marks is None else marks

    def __contains__(self, name: str) -> bool:
        return name in self.marks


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
    open: bool = True
    thread: int | None = None  # that is inside the block at the scheduler's bidding
    tick: int = 0
    ticks: int = 0
    marks: dict[str, Mask] = attrs.field(factory=dict)

    def is_acting(self) -> bool:
        """Whether the caller is the block itself, or the scheduler on its behalf."""
        return self.thread == threading.get_ident()


def generator(seed: int, trial: int, name: str) -> np.random.Generator:
    """The random stream of one (seed, trial, name), independent of every other."""
    key = (*name.encode(), 256, trial)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
