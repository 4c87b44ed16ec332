"""A plain function as a block."""

import inspect
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from ofdmfas.errors import WiringError
from ofdmfas.numerics.arrays import Array
from ofdmfas.runtime.block import Block
from ofdmfas.runtime.fields import LIVE, fixed_in_a_run
from ofdmfas.runtime.ports import Port, Ports, Spec, stream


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
    """Make a block of a function without state that maps chunks, ticks first, to a chunk.

    Each required argument is an input port of the same name. The function is tried on one tick
    before the run to learn its output's shape; give ``outputs`` if it changes the axes.

    >>> from ofdmfas import run_block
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
