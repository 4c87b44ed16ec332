"""The DC offset of a direct-conversion receiver."""

import math
from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.blocks.impairments.stage import Impairment, StageContext
from ofdmfas.blocks.streams import with_ratings
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, time_domain, tunable
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.theory.devices import dc_offset
from ofdmfas.theory.signal import Distortion, Signal
from ofdmfas.validation.checks import number
from ofdmfas.validation.settings import setting


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class DCOffset(Block):
    """y = x + amplitude, as a direct-conversion receiver's own carrier leaks in."""

    amplitude: float = tunable(default=attrs.NOTHING, validator=number())
    inputs = outputs = time_domain()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return with_ratings(specs["input"], "antenna", dc=self.amplitude)

    def work(self, x: Complex) -> Complex:
        return np.asarray(x + float(self.amplitude))


@attrs.frozen(kw_only=True)
class DCOffsetStage(Impairment):
    dc_offset_db: float | None = setting(
        None,
        number(-200, 100),
        "Its power against the received signal's, with all users at the limit",
        label="DC offset",
        unit="dB",
        none_is_least=True,
    )

    def block(self, context: StageContext) -> Block:
        return DCOffset(self._amplitude(context))

    def distortion(self, context: StageContext, signal: Signal) -> Distortion:
        return dc_offset(signal, amplitude=self._amplitude(context))

    def _amplitude(self, context: StageContext) -> float:
        return math.sqrt(context.received_power * 10 ** ((self.dc_offset_db or 0) / 10))
