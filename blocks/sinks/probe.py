"""A look into a stream."""

import attrs
import numpy as np

from ofdmfas.numerics.arrays import Array, Mask
from ofdmfas.runtime import Block, Spec, stream
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.validation import limits
from ofdmfas.validation.checks import whole


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Probe(Block):
    """Passes any stream on, and keeps its last ``keep`` ticks as ``data`` and ``marks``."""

    keep: int = attrs.field(default=256, validator=whole(1))
    inputs = outputs = stream()

    def start(self) -> None:
        limits.check_elements(ticks=self.keep, values=int(np.prod(self.spec.shape)))
        self._ring = np.zeros((self.keep, *self.spec.shape), self.spec.dtype)
        self._marks: dict[str, Mask] = {}
        self._seen = 0

    def work(self, x: Array) -> Array:
        self._seen += len(x)
        slots = np.arange(self._seen - min(len(x), self.keep), self._seen) % self.keep
        self._ring[slots] = x[-self.keep :]
        tags = self.tags
        for name in {**self._marks, **tags.marks}:
            ring = self._marks.setdefault(name, np.zeros(self.keep, bool))
            ring[slots] = tags[name][-self.keep :]
        return x

    @property
    def spec(self) -> Spec:
        """The stream's spec."""
        return self.specs["input"]

    @property
    def first_tick(self) -> int:
        """The tick of ``data[0]``."""
        self._require_run()
        return max(self._seen - self.keep, 0)

    @property
    def data(self) -> Array:
        """The kept ticks, oldest first."""
        slots = np.arange(self.first_tick, self._seen) % self.keep
        return self._ring[slots]

    @property
    def marks(self) -> dict[str, Mask]:
        """Each tag on the kept ticks."""
        slots = np.arange(self.first_tick, self._seen) % self.keep
        return {name: ring[slots] for name, ring in self._marks.items()}
