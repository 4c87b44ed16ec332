"""What a port accepts, and what a stream carries."""

import math
from collections.abc import Mapping
from typing import Any, Self, TypeAlias, TypeVar

import attrs
import numpy as np

from ofdmfas.numerics.arrays import DTypeLike
from ofdmfas.validation.checks import kind

T = TypeVar("T")


def _dtype(value: DTypeLike) -> np.dtype[Any]:
    return np.dtype(value)


@attrs.frozen
class Spec:
    """The description of one tick of a stream.

    A chunk is an array of shape ``(ticks, *spec.shape)``.

    Args:
        axes: Each axis's name and size, in order, such as {"user": 5, "subcarrier": 64}.
        domain: "time", "frequency", or None for anything else.
        dtype: The type of the values.
        numerology: The OFDM grid, passed along for the blocks that need it.
        sample_rate: The rate of a time-domain stream, in Hz.
        delay: The samples of bulk delay that filters upstream have added.
        lag: The whole ticks by which the stream runs behind its source.
        metadata: What blocks upstream declare for those downstream, such as the pilots' power.
        declarations: The same as objects of any class, in the order in which blocks made them.

    Example:
        >>> from ofdmfas import Spec
        >>> Spec({"user": 5, "subcarrier": 64}, domain="frequency").shape
        (5, 64)
    """

    axes: Mapping[str, int] = attrs.field(validator=kind(Mapping, "a dict of sizes by name"))
    domain: str | None = attrs.field(default=None, kw_only=True)
    dtype: np.dtype[Any] = attrs.field(default=np.dtype("c8"), converter=_dtype, kw_only=True)
    numerology: Any = attrs.field(default=None, kw_only=True)
    sample_rate: float | None = attrs.field(default=None, kw_only=True)
    delay: int = attrs.field(default=0, kw_only=True)
    lag: int = attrs.field(default=0, kw_only=True)
    metadata: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True, eq=False)
    declarations: tuple[Any, ...] = attrs.field(default=(), kw_only=True, eq=False, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the axes."""
        return tuple(self.axes.values())

    @property
    def tick_bytes(self) -> int:
        """The memory that one tick takes."""
        return math.prod(self.shape) * self.dtype.itemsize

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return attrs.evolve(self, **changes)

    def declare(self, *declarations: Any, **metadata: Any) -> Self:
        """A copy with more declarations, and more stream metadata."""
        made = (*self.declarations, *declarations)
        return self.replace(declarations=made, metadata={**self.metadata, **metadata})

    def declared(self, wanted: type[T]) -> T | None:
        """The latest declaration of this class, if there is one."""
        return next((one for one in reversed(self.declarations) if isinstance(one, wanted)), None)

    def __str__(self) -> str:
        axes = ", ".join(f"{name}={size}" for name, size in self.axes.items())
        return f"{self.domain or 'stream'}({axes})"


@attrs.frozen
class Port:
    """The streams that may pass. None accepts anything, and an axis named ``*`` any one axis."""

    axes: tuple[str, ...] | None
    domain: str | None
    optional: bool

    def accepts(self, spec: Spec) -> bool:
        """Whether a stream with this spec fits."""
        if self.domain not in (None, spec.domain):
            return False
        return self.axes is None or (
            len(self.axes) == len(spec.axes)
            and all(want in ("*", got) for want, got in zip(self.axes, spec.axes, strict=True))
        )

    def __str__(self) -> str:
        return f"{self.domain or 'stream'}({'...' if self.axes is None else ', '.join(self.axes)})"


Ports: TypeAlias = Port | Mapping[str, Port]


def _port(axes: str | None, domain: str | None, optional: bool) -> Port:
    return Port(None if axes is None else tuple(axes.replace(",", " ").split()), domain, optional)


def stream(axes: str | None = None, *, optional: bool = False) -> Port:
    """Declare a block's port for a stream of any domain.

    Args:
        axes: The names of a tick's axes, separated by spaces, with ``*`` for any; None accepts all.
        optional: Whether the port may stay unconnected.

    Returns:
        The port, for a block's ``inputs`` or ``outputs``.

    Example:
        >>> from ofdmfas import Block, run_block, stream
        >>> class Difference(Block):
        ...     inputs, outputs = {"a": stream(), "b": stream()}, stream()
        ...     def work(self, a, b):
        ...         return a - b
        >>> run_block(Difference(), [5.0], [3.0]).tolist()
        [2.0]
    """
    return _port(axes, None, optional)


def time_domain(axes: str | None = None, *, optional: bool = False) -> Port:
    """Declare a block's port for samples.

    Args:
        axes: The names of a tick's axes, separated by spaces, with ``*`` for any; None accepts all.
        optional: Whether the port may stay unconnected.

    Returns:
        The port, for a block's ``inputs`` or ``outputs``.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Block, run_block, time_domain
        >>> class Clip(Block):
        ...     inputs = outputs = time_domain("antenna sample")
        ...     def work(self, y):
        ...         return y / np.maximum(abs(y), 1)
        >>> run_block(Clip(), [[[0.5, 4.0]]]).tolist()
        [[[(0.5+0j), (1+0j)]]]
    """
    return _port(axes, "time", optional)


def frequency_domain(axes: str | None = None, *, optional: bool = False) -> Port:
    """Declare a block's port for subcarrier values.

    Args:
        axes: The names of a tick's axes, separated by spaces, with ``*`` for any; None accepts all.
        optional: Whether the port may stay unconnected.

    Returns:
        The port, for a block's ``inputs`` or ``outputs``.

    Example:
        >>> from ofdmfas import Block, frequency_domain, run_block
        >>> class Conjugate(Block):
        ...     inputs = outputs = frequency_domain("user subcarrier")
        ...     def work(self, c):
        ...         return c.conj()
        >>> run_block(Conjugate(), [[[1 + 2j]]]).item()
        (1-2j)
    """
    return _port(axes, "frequency", optional)
