"""Arrays into and out of a flowgraph."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Array, Mask
from ofdmfas.runtime.block import Block
from ofdmfas.runtime.fields import LIVE, fixed_in_a_run
from ofdmfas.runtime.ports import Spec, stream


def _array(value: ArrayLike) -> Array:
    return np.asarray(value)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class VectorSource(Block):
    """Plays ``data``, ticks first, and ends with it unless ``repeat`` is set.

    ``spec`` describes a tick. ``marks`` gives tags: by name, one boolean or value a tick.
    """

    data: Array = attrs.field(converter=_array, repr=False, on_setattr=LIVE)
    spec: Spec | None = None
    repeat: bool = attrs.field(default=False, kw_only=True, on_setattr=LIVE)
    marks: Mapping[str, ArrayLike] = attrs.field(factory=dict, kw_only=True, repr=False)
    outputs = stream()

    @property
    def endless(self) -> bool:
        return self.repeat

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        shape = self.data.shape
        if not shape or (self.repeat and not shape[0]):
            raise InputError(f"data must have ticks on its first axis, got shape {shape}")
        axes = {f"axis{index}": size for index, size in enumerate(shape[1:])}
        dtype = float if self.data.dtype.kind in "iu" else self.data.dtype
        spec = self.spec or Spec(axes, dtype=dtype)
        if shape[1:] != spec.shape:
            raise InputError(f"data of shape {shape} does not hold ticks of {spec}")
        for name, marks in self.marks.items():
            if np.shape(marks) != shape[:1]:
                raise InputError(f"tag {name!r} needs one mark for each of {shape[0]} ticks")
        return spec

    def start(self) -> None:
        self._marks = {name: np.asarray(marks) for name, marks in self.marks.items()}

    def work(self) -> Array:
        ticks = np.arange(self.tick, self.tick + self.ticks)
        for name, marks in self._marks.items():
            self.tag(name, marks.take(ticks, mode="wrap") if len(marks) else False)
        if self.repeat:
            return self.data.take(ticks, axis=0, mode="wrap")
        return self.data[self.tick : self.tick + self.ticks]


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class VectorSink(Block):
    """Keeps the whole stream in memory, as ``data``, ``marks`` and tags' ``values``."""

    inputs = stream()

    def start(self) -> None:
        spec = self.specs["input"]
        self._chunks = [np.empty((0, *spec.shape), spec.dtype)]
        self._marked: dict[str, list[Array]] = {}
        self._values: dict[str, dict[int, Any]] = {}

    def work(self, chunk: Array) -> None:
        self._chunks.append(chunk.copy())
        for name, marks in self.tags.marks.items():
            self._marked.setdefault(name, []).append(self.tick + np.flatnonzero(marks))
        for name, values in self.tags.values.items():
            pairs = zip(
                self._marked[name][-1].tolist(), values[self.tags[name]].tolist(), strict=True
            )
            self._values.setdefault(name, {}).update(pairs)

    @property
    def values(self) -> dict[str, dict[int, Any]]:
        """Of each tag that has any, by tick."""
        self._require_run()
        return self._values

    @property
    def data(self) -> Array:
        """All ticks so far."""
        if self.specs and len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks)]
        return self._chunks[0]

    @property
    def marks(self) -> dict[str, Mask]:
        """Each tag, as one boolean a tick."""
        ticks = np.arange(len(self.data))
        return {name: np.isin(ticks, np.concatenate(at)) for name, at in self._marked.items()}
