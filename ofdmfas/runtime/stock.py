"""The blocks that know nothing of radio: a lag, arrays in and out, and a plain function."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError, WiringError
from ofdmfas.numerics.arrays import Array, ArrayLike, Mask
from ofdmfas.runtime.block import LIVE, Block, fixed_in_a_run
from ofdmfas.runtime.ports import Port, Ports, Spec, stream
from ofdmfas.validation import limits
from ofdmfas.validation.checks import whole


class Fifo:
    """Gives back what it was given ``length`` rows ago, and zeros before that."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._held: Array | None = None

    def __call__(self, rows: Array) -> Array:
        if self._held is None:
            limits.check_elements(ticks=self._length, values=rows[0].size)
            self._held = np.zeros((self._length, *rows.shape[1:]), rows.dtype)
        both = np.concatenate([self._held, rows])
        self._held = both[len(rows) :]
        return both[: len(rows)]


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Lag(Block):
    """Makes a stream lag by whole ticks, so that it can join one that does.

    Blocks downstream start that much later, and count the stream's own ticks.

    Args:
        by: The number of ticks.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Lag(2), [1.0, 2.0, 3.0, 4.0]).tolist()
        [1.0, 2.0, 3.0, 4.0]
    """

    by: int = attrs.field(validator=whole(0, limits.LAG))
    inputs = outputs = stream()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return specs["input"].replace(lag=specs["input"].lag + self.by)

    def start(self) -> None:
        self._fifo = Fifo(self.by)

    def work(self, x: Array) -> Array:
        return self._fifo(x)


def _array(value: ArrayLike) -> Array:
    return np.asarray(value)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class VectorSource(Block):
    """Plays an array as a stream.

    Args:
        data: The stream, with the ticks on its first axis.
        spec: The description of a tick; by default it is made from the array.
        repeat: Whether to start again at the end, for ever.
        marks: Tags: by name, one boolean or value for each tick.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.VectorSource([1.0, 2.0], repeat=True), symbols=3).tolist()
        [1.0, 2.0, 1.0]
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
    """Keeps the whole stream in memory, as ``data``, ``marks`` and tags' ``values``.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(sink := blocks.VectorSink(), [1.0, 2.0])
        >>> sink.data.tolist()
        [1.0, 2.0]
    """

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
            ticks, marked = self._marked[name][-1].tolist(), values[self.tags[name]].tolist()
            self._values.setdefault(name, {}).update(zip(ticks, marked, strict=True))

    @property
    def values(self) -> dict[str, dict[int, Any]]:
        """The values of each tag that has any, by tick."""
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


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class FunctionBlock(Block):
    """See ``as_block``."""

    function: Callable[..., Array] = attrs.field(on_setattr=LIVE)
    names: tuple[str, ...]
    result: Port

    @property
    def inputs(self) -> Ports:
        return dict.fromkeys(self.names, stream())

    @property
    def outputs(self) -> Ports:
        return self.result

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        like = specs[self.names[0]]
        with np.errstate(all="ignore"):
            trial = np.asarray(
                self.work(*(np.ones((1, *s.shape), s.dtype) for s in specs.values()))
            )
        axes = tuple(like.axes) if self.result.axes is None else self.result.axes
        if trial.shape[:1] != (1,) or trial.ndim != 1 + len(axes):
            raise WiringError(
                f"the function turns one tick of {like} into shape {trial.shape}; keep ticks "
                'first, and name any new axes, as in as_block(f, outputs=stream("subcarrier"))'
            )
        # A NumPy float64 in the function must not silently double the chain's precision.
        dtype = like.dtype if trial.dtype.kind == like.dtype.kind else trial.dtype
        sizes = dict(zip(axes, trial.shape[1:], strict=True))
        return like.replace(axes=sizes, dtype=dtype, domain=self.result.domain or like.domain)

    def work(self, *chunks: Array) -> Array:
        return np.array(self.function(*chunks))  # a copy, as the function may reuse its buffer


def as_block(
    function: Callable[..., Array], *, outputs: Port | None = None, name: str | None = None
) -> Block:
    """Make a block of a function without state.

    Each required argument is an input port of the same name. The function is tried on one tick
    before the run.

    Args:
        function: Maps chunks, ticks first, to a chunk.
        outputs: The output's port, if the function changes the axes.
        name: The block's name; by default the function's.

    Returns:
        The block.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import as_block, run_block
        >>> run_block(as_block(np.conj), np.array([1 + 2j])).tolist()
        [(1-2j)]
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        parameters = []
    names = tuple(
        p.name
        for p in parameters
        if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    )
    label = name or getattr(function, "__name__", "function").strip("<>")
    return FunctionBlock(
        function, names if len(names) > 1 else ("input",), outputs or stream(), name=label
    )
