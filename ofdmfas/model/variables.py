"""What a design chooses of a channel besides the positions, such as a surface's phases."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import ArrayLike, Real
from ofdmfas.validation.checks import check_kind, check_whole, finite_array

Values: TypeAlias = Mapping[str, Real]
NO_VARIABLES: Mapping[str, Any] = MappingProxyType({})
TAKEN = ("self", "positions", "time", "numerology")  # by the methods that take variables
MOST_VALUES = 4096


class Box:
    """A channel's variables as one vector, between ``low`` and ``high``."""

    def __init__(self, declared: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> None:
        check_kind("a channel's variables", declared, Mapping, "a dict of (low, high) by name")
        ends = {name: _ends(name, pair) for name, pair in declared.items()}
        self.shapes = {name: both.shape[1:] for name, both in ends.items()}
        columns = [both.reshape(2, -1) for both in ends.values()]
        self.low, self.high = np.hstack([np.empty((2, 0)), *columns])
        check_whole("the number of values in a channel's variables", len(self.low), 0, MOST_VALUES)
        self._cuts = np.cumsum([0, *(both[0].size for both in ends.values())])

    def named(self, vector: Real) -> Values:
        """The values by name, each in its shape."""
        spans = zip(self.shapes.items(), self._cuts, self._cuts[1:], strict=False)
        return {name: vector[i:j].reshape(shape) for (name, shape), i, j in spans}

    def vector(self, values: Mapping[str, ArrayLike]) -> Real:
        """The inverse of ``named``. A variable that is left out stands in the middle."""
        named = self.named(vector := (self.low + self.high) / 2)
        for name, value in values.items():
            if self.shapes.get(name) != np.shape(value):
                raise InputError(
                    f"the channel has no variable {name} of shape {np.shape(value)}; it has "
                    f"{self.shapes or 'none'}"
                )
            named[name][...] = value
        return np.asarray(vector)

    def filled(self, values: Mapping[str, ArrayLike]) -> Values:
        """Every variable, checked: those given, and the rest in the middle."""
        return self.named(self.vector(values))


def _ends(name: str, pair: Any) -> Real:
    if not (isinstance(name, str) and name.isidentifier()) or name in TAKEN:
        raise InputError(f"a variable is a keyword of gains(), so it cannot be named {name!r}")
    try:
        low, high = np.broadcast_arrays(*pair)
    except (TypeError, ValueError):
        raise InputError(f"the variable {name} needs (low, high), two arrays of a shape") from None
    ends = finite_array(f"the bounds of {name}", [low, high])
    if (crossed := np.ravel(ends[0] > ends[1])).any():
        at = crossed.argmax()
        raise InputError(
            f"the bounds of {name} cross: low is {low.flat[at]:g} where high is {high.flat[at]:g}"
        )
    return ends
