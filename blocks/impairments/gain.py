"""A receiver whose gain is not calibrated."""

from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.blocks.impairments.stage import Impairment, LinearEffect, StageContext
from ofdmfas.blocks.streams import rated_hardware, with_ratings
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, time_domain, tunable
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.validation.checks import number
from ofdmfas.validation.settings import setting


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class ReceiverGain(Block):
    """y = 10^(db / 20) x, on signal and noise alike. The noise declared upstream stays as it is."""

    db: float = tunable(default=attrs.NOTHING, validator=number(-200, 200))
    inputs = outputs = time_domain()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        """A receiver knows its ADCs' range, and its DC, in the units of its samples."""
        rated, gain = rated_hardware(specs["input"]), 10 ** (float(self.db) / 20)
        levels = {"dc": rated.dc * gain, "full_scale": rated.full_scale * gain}
        return with_ratings(specs["input"], "antenna", **levels)

    def work(self, x: Complex) -> Complex:
        return np.asarray(x * 10 ** (float(self.db) / 20))


@attrs.frozen(kw_only=True)
class ReceiverGainStage(Impairment):
    rx_gain_db: float = setting(
        0.0, number(-200, 200), "On signal and noise alike", label="Receiver gain", unit="dB"
    )
    undone_by_perfect_csi = True

    def block(self, context: StageContext) -> Block:
        return ReceiverGain(self.rx_gain_db)

    def effect(self, context: StageContext) -> LinearEffect:
        return LinearEffect(gain_db=self.rx_gain_db)
