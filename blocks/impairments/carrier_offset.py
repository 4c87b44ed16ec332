"""Each user's carrier frequency offset (CFO)."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.blocks.impairments.rotator import Rotator
from ofdmfas.blocks.impairments.stage import Impairment, LinearEffect, StageContext
from ofdmfas.blocks.streams import each_user
from ofdmfas.dsp.oscillator import Oscillator
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Block, Update, tunable
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.validation.checks import number, per_user
from ofdmfas.validation.settings import setting


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class CarrierOffset(Rotator):
    """y[k](t) = x[k](t) exp(j 2 pi cfo[k] t), an impairment or a controller's correction of one.

    The output ``rotation`` is that factor's mean over each DFT window, for ``Formula``. It
    includes ``earlier``, the rotation of the oscillator before this one.

    cfo  tunable, in subcarrier spacings: one number, or one a channel. Each update restarts t at 0.
    """

    cfo: ArrayLike = tunable(default=0.0, validator=each_user())

    def start(self) -> None:
        self._retune()

    def on_update(self, update: Update) -> None:
        if "cfo" in update.values and update.values["cfo"] is self.cfo:
            self._retune()

    def _retune(self) -> None:
        spec = self.specs["input"]
        cfo = per_user("cfo", self.cfo, spec.shape[0])
        self._oscillator = Oscillator(cfo, spec.numerology, self.tick) if cfo.any() else None

    def _rotate(self, x: Complex) -> tuple[Complex, Complex]:
        if self._oscillator is None:
            return x, np.ones(x.shape[:2], complex)
        return self._oscillator.mix(x, self.tick), self._oscillator.mean(self.tick, len(x))


@attrs.frozen(kw_only=True)
class CarrierOffsetStage(Impairment):
    cfo: float = setting(
        0.0,
        number(0, 0.5),
        "Each user's CFO is uniform within ± this, in subcarrier spacings",
        label="Carrier offset",
        unit="subcarrier spacings",
    )
    place = "oscillator"
    random_stream = "offsets"  # shared with the timing offset, which takes the other column

    def draw(self, rng: np.random.Generator, size: int) -> Real:
        return self.cfo * rng.uniform(-1, 1, (size, 2))[:, 0]

    def block(self, context: StageContext) -> Block:
        return CarrierOffset(context.drawn)

    def effect(self, context: StageContext) -> LinearEffect:
        return LinearEffect(cfo=context.drawn)
