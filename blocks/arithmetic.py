"""Sample by sample, on any stream."""

import functools
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional

from ofdmfas.blocks.streams import amplified_by, side_of
from ofdmfas.errors import InputError, WiringError
from ofdmfas.numerics.arrays import Array, ArrayLike
from ofdmfas.runtime import Block, Spec, stream, tunable
from ofdmfas.runtime.block import fixed_in_a_run, is_running, keyword
from ofdmfas.runtime.ports import Ports
from ofdmfas.theory.effects import Distorts, Symbols
from ofdmfas.theory.signal import Distortion
from ofdmfas.validation.checks import check_choice, check_whole, finite_array, number, whole


def _factor(k: ArrayLike, spec: Spec) -> Array:
    """Shaped to multiply a chunk."""
    factor = finite_array("k", k, complex if np.iscomplexobj(k) else float)
    if factor.shape not in ((), spec.shape[:1], spec.shape):
        raise InputError(f"k must be one number, or one for each channel of {spec}")
    return factor.reshape(factor.shape + (1,) * (len(spec.shape) - factor.ndim))


def _fits(block: Block, _: Any, k: ArrayLike) -> None:
    if is_running(block) and not np.can_cast(
        _factor(k, block.specs["input"]).dtype, block.specs["output"].dtype, "same_kind"
    ):
        raise InputError("k cannot turn complex on a real stream; start with a complex one")


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Gain(Block):
    r"""Scales a stream.

    $$y = k \, x$$

    Args:
        k: The linear factor: one number, or one a channel. Tunable.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Gain([1, 10]), [[[1.0], [2.0]]]).ravel().tolist()
        [1.0, 20.0]
    """

    k: ArrayLike = tunable(default=1.0, validator=_fits)
    inputs = outputs = stream()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        k, side = _factor(self.k, spec), side_of(spec)
        spec = spec.replace(dtype=np.result_type(spec.dtype, 1j if np.iscomplexobj(k) else 1.0))
        if not side or k.shape[1:] != (1,):  # the formula knows of gains by channel
            return spec
        if side == "antenna" and k.size == 1 and k.dtype.kind == "f" and k.item() > 0:
            return amplified_by(spec, k.item())
        if spec.declarations and isinstance(symbols := spec.declarations[-1], Symbols):
            each = np.broadcast_to(k[:, 0], spec.shape[0])
            scaled = {level: one.times(each) for level, one in symbols.statistics().items()}
            return spec.declare(symbols._replace(statistics=lambda: scaled))
        return spec.declare(Distorts("gain", lambda _: Distortion(gain=k)))

    def work(self, x: Array) -> Array:
        return np.asarray(x * _factor(self.k, self.specs["input"]))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class _Joining(Block):
    count: int = attrs.field(default=2, validator=whole(2, 64))
    outputs = stream()

    @property
    def inputs(self) -> Ports:
        return {f"in{number}": stream() for number in range(self.count)}

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        first = specs["in0"]
        for name, spec in specs.items():
            sizes = zip(spec.shape, first.shape, strict=False)
            fits = len(spec.shape) == len(first.shape) and all(n in (1, m) for n, m in sizes)
            if not fits or len({spec.domain, first.domain} - {None}) > 1:
                raise WiringError(f"{name} is {spec}, but in0 is {first}")
        return first.replace(dtype=np.result_type(*(spec.dtype for spec in specs.values())))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Add(_Joining):
    r"""Adds streams, value by value.

    $$y = x_0 + x_1 + \ldots$$

    Args:
        count: The number of inputs, which are named ``in0``, ``in1`` and so on. A later one may
            have one channel for all.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Add(), [1.0, 2.0], [10.0, 20.0]).tolist()
        [11.0, 22.0]
    """

    def work(self, *chunks: Array) -> Array:
        return functools.reduce(np.add, chunks)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Multiply(_Joining):
    r"""Multiplies streams, value by value.

    $$y = x_0 \, x_1 \cdots$$

    Args:
        count: The number of inputs, which are named ``in0``, ``in1`` and so on. A later one may
            have one channel for all.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Multiply(), [1.0, 2.0], [10.0, 20.0]).tolist()
        [10.0, 40.0]
    """

    def work(self, *chunks: Array) -> Array:
        return functools.reduce(np.multiply, chunks)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Select(Block):
    """Picks channels out of a stream, such as some of the antennas.

    Args:
        which: One index or several, counted from 0. The axis stays, even with one.
        axis: The name of the axis; by default the first, which is the users or the antennas.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Select([2, 0]), [[10.0, 11.0, 12.0]]).tolist()
        [[12.0, 10.0]]
    """

    which: int | Sequence[int]
    axis: str | None = keyword(None)
    inputs = outputs = stream()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        check_choice("axis", axis := self.axis or next(iter(spec.axes), ""), tuple(spec.axes))
        for index in (picked := np.ravel(self.which).tolist()) or [None]:
            check_whole("which", index, -spec.axes[axis], spec.axes[axis] - 1)
        metadata = dict(spec.metadata)
        if axis == "user" and "power" in metadata:
            metadata["power"] = metadata["power"][picked]
        axes = {**spec.axes, axis: len(picked)}
        return spec.replace(axes=axes, metadata=metadata, declarations=())  # those were of all

    def work(self, x: Array) -> Array:
        place = list(self.specs["input"].axes).index(self.axis) if self.axis else 0
        return x.take(np.ravel(self.which), axis=1 + place)


PIECE = 0.04  # seconds of the stream in a chunk
BEHIND = 0.25  # seconds of a pause that are made up for


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Throttle(Block):
    """Slows a stream down to a rate in real time, and changes no value.

    Args:
        rate: In samples a second; by default the stream's own sample rate.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Throttle(1e6), [[1.0, 2.0]]).tolist()
        [[1.0, 2.0]]
    """

    rate: float | None = attrs.field(default=None, validator=optional(number(1e-9)))
    inputs = outputs = stream()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        if not (self.rate or specs["input"].sample_rate):
            raise InputError(f"{specs['input']} has no sample rate; give the throttle a rate")
        return specs["input"]

    @property
    def longest_chunk(self) -> int:
        return max(int(PIECE / self._tick_seconds), 1)

    def start(self) -> None:
        spec = self.specs["input"]
        self._tick_seconds = math.prod(spec.shape[-1:]) / (self.rate or spec.sample_rate or 1)
        self._due: float | None = None

    def work(self, x: Array) -> Array:
        now = time.monotonic()
        self._due = max(self._due or now, now - BEHIND) + len(x) * self._tick_seconds
        self._context.stopping.wait(max(self._due - now, 0))
        return x
