"""Converters that round and clip."""

import math
from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.blocks.impairments.stage import Impairment, StageContext
from ofdmfas.blocks.streams import with_ratings
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, time_domain
from ofdmfas.runtime.block import LIVE, fixed_in_a_run
from ofdmfas.theory.devices import quantized
from ofdmfas.theory.signal import Distortion, Signal
from ofdmfas.validation.checks import number, whole
from ofdmfas.validation.settings import setting


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Quantizer(Block):
    """An ADC on I and on Q: 2^bits even steps from -full_scale to full_scale, clipped beyond.

    After a run, ``clipped`` is the share of I and Q values that lay outside that range.
    """

    bits: int = attrs.field(validator=whole(1, 24), on_setattr=LIVE)
    full_scale: float = attrs.field(validator=number(1e-30), on_setattr=LIVE)
    heavy = True
    inputs = outputs = time_domain()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return with_ratings(specs["input"], "antenna", bits=self.bits, full_scale=self.full_scale)

    def start(self) -> None:
        self._outside = self._seen = 0

    def work(self, x: Complex) -> Complex:
        parts, half = x.view(x.real.dtype), 2 ** (self.bits - 1)
        step = float(self.full_scale) / half
        self._outside += int(np.count_nonzero(abs(parts) > self.full_scale))
        self._seen += parts.size
        levels = np.clip(np.floor(parts / step), -half, half - 1)
        return np.asarray((levels + 0.5) * step).view(x.dtype)

    @property
    def clipped(self) -> float:
        """The share of values clipped so far."""
        self._require_run()
        return self._outside / max(self._seen, 1)


@attrs.frozen(kw_only=True)
class ADCStage(Impairment):
    adc_bits: int | None = setting(
        None, whole(1, 24), "On each of I and Q", label="ADC resolution", unit="bits"
    )
    adc_headroom_db: float = setting(
        12.0,
        number(-40, 100),
        "Full scale above the rms of I or Q with all users at the limit",
        label="ADC headroom",
        unit="dB",
    )

    def block(self, context: StageContext) -> Block:
        return Quantizer(self.adc_bits or 0, self._full_scale(context))

    def distortion(self, context: StageContext, signal: Signal) -> Distortion:
        return quantized(signal, bits=self.adc_bits or 0, full_scale=self._full_scale(context))

    def _full_scale(self, context: StageContext) -> float:
        """A slow gain control would go by the mean power of signal and noise."""
        return math.sqrt((1 + context.received_power) / 2 * 10 ** (self.adc_headroom_db / 10))
