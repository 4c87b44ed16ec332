"""Streams that run some whole ticks behind their source."""

from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.numerics.arrays import Array
from ofdmfas.runtime.block import Block
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.runtime.ports import Spec, stream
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
    """Makes any stream lag by so many more ticks, so that it can join one that does.

    Blocks downstream start that much later, and count the stream's own ticks.
    """

    by: int = attrs.field(validator=whole(0, limits.LAG))
    inputs = outputs = stream()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return specs["input"].replace(lag=specs["input"].lag + self.by)

    def start(self) -> None:
        self._fifo = Fifo(self.by)

    def work(self, x: Array) -> Array:
        return self._fifo(x)
