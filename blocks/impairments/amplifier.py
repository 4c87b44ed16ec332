"""Power amplifiers that compress."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.blocks.impairments.stage import Impairment, StageContext
from ofdmfas.blocks.streams import each_user, with_ratings
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Block, Spec, time_domain, tunable
from ofdmfas.runtime.block import LIVE, fixed_in_a_run
from ofdmfas.theory.devices import amplified, rapp_gain
from ofdmfas.theory.signal import Distortion, Signal
from ofdmfas.validation.checks import number
from ofdmfas.validation.settings import setting


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class RappAmplifier(Block):
    """y = x / (1 + (|x| / saturation)^(2 p))^(1 / (2 p)).

    saturation  tunable, the largest output amplitude: one number, or one a channel
    smoothness  p; the larger, the nearer a hard limiter
    """

    saturation: ArrayLike = tunable(default=attrs.NOTHING, validator=each_user(1e-300))
    smoothness: float = attrs.field(
        default=2.0, validator=number(0.1, 100), kw_only=True, on_setattr=LIVE
    )
    heavy = True
    inputs = outputs = time_domain("* sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        curve = {"saturation": self.saturation, "smoothness": self.smoothness}
        return with_ratings(specs["input"], "user", **curve)

    def work(self, x: Complex) -> Complex:
        saturation = np.reshape(self.saturation, (-1, 1)).astype(x.real.dtype)
        return np.asarray(x * rapp_gain(abs(x) / saturation, float(self.smoothness)))


@attrs.frozen(kw_only=True)
class AmplifierStage(Impairment):
    pa_backoff_db: float | None = setting(
        None,
        number(-40, 100),
        "Amplifier saturation above the mean power at the limit P",
        label="Amplifier back-off",
        unit="dB",
    )
    pa_smoothness: float = setting(2.0, number(0.1, 100), "Rapp's p", label="Smoothness $p$")
    place = "transmitter"

    def block(self, context: StageContext) -> Block:
        return RappAmplifier(self._saturation(context), smoothness=self.pa_smoothness)

    def distortion(self, context: StageContext, signal: Signal) -> Distortion:
        return amplified(
            signal, saturation=self._saturation(context), smoothness=self.pa_smoothness
        )

    def _saturation(self, context: StageContext) -> Real:
        return np.asarray(np.sqrt(context.transmit_power * 10 ** ((self.pa_backoff_db or 0) / 10)))
