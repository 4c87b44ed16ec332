"""A stream at the pace of the clock."""

import math
import time
from collections.abc import Mapping

import attrs
from attrs.validators import optional

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Array
from ofdmfas.runtime import Block, Spec, stream
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.validation.checks import number

PIECE = 0.04  # seconds of the stream in a chunk
BEHIND = 0.25  # seconds of a pause that are made up for


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Throttle(Block):
    """y = x, no faster than ``rate`` samples a second; by default the stream's own sample rate."""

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
