"""Users who start their symbols early or late."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.blocks.impairments.stage import Impairment, LinearEffect, StageContext
from ofdmfas.blocks.streams import numerology_of
from ofdmfas.dsp.delay_filter import DelayFilter, delay_filter
from ofdmfas.dsp.fir import FirBank
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Block, Spec, time_domain
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.theory.filters import USER_TAPS
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, per_user, whole
from ofdmfas.validation.settings import setting


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class TimingOffset(Block):
    """y[k](t) = x[k](t - offset[k]).

    offset  in samples of 1 / bandwidth, of either sign: one number, or one a channel
    taps    of the fractional-delay filter, whose bulk delay counts against the prefix
    """

    offset: ArrayLike
    taps: int = attrs.field(default=USER_TAPS, validator=whole(1, limits.FILTER_TAPS), kw_only=True)
    heavy = True
    inputs = outputs = time_domain("* sample")

    def _filter(self, spec: Spec) -> DelayFilter:
        offsets = per_user("offset", self.offset, spec.shape[0])
        return delay_filter(offsets, numerology_of(spec), self.taps)

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        return spec.replace(delay=spec.delay + self._filter(spec).bulk)

    def start(self) -> None:
        spec = self.specs["input"]
        impulses = self._filter(spec).impulse.astype(complex)
        self._banks = [
            FirBank(impulse[None, None], spec.shape[1], spec.dtype) for impulse in impulses
        ]

    def work(self, x: Complex) -> Complex:
        users = [bank(x[:, k : k + 1]) for k, bank in enumerate(self._banks)]
        return np.concatenate(users, axis=1)


@attrs.frozen(kw_only=True)
class TimingOffsetStage(Impairment):
    timing_offset: float = setting(
        0.0,
        number(0, 1024),
        "Each user's is uniform within ± this, in samples",
        label="Timing offset",
        unit="samples",
    )
    place = "transmitter"
    random_stream = "offsets"  # shared with the CFO, which takes the other column

    def draw(self, rng: np.random.Generator, size: int) -> Real:
        return self.timing_offset * rng.uniform(-1, 1, (size, 2))[:, 1]

    def block(self, context: StageContext) -> Block:
        return TimingOffset(context.drawn)

    def effect(self, context: StageContext) -> LinearEffect:
        return LinearEffect(delay=context.drawn)
