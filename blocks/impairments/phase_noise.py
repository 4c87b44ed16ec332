"""Each oscillator's phase noise."""

import math

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.blocks.impairments.rotator import Rotator
from ofdmfas.blocks.impairments.stage import Impairment, LinearEffect, StageContext
from ofdmfas.blocks.streams import each_user
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, tunable
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.validation.checks import number
from ofdmfas.validation.settings import setting


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class PhaseNoise(Rotator):
    """y[k](t) = x[k](t) exp(j phi[k](t)), a Wiener process with variance 2 pi linewidth t.

    The output ``rotation`` is that factor's mean over each DFT window, for ``Formula``. It
    includes ``earlier``, the rotation of the oscillator before this one.

    linewidth  tunable, the full width at half power in subcarrier spacings: one, or one a channel
    """

    linewidth: ArrayLike = tunable(default=attrs.NOTHING, validator=each_user(0))

    def start(self) -> None:
        self._phase = np.zeros((1, self.specs["input"].shape[0]))

    def _rotate(self, x: Complex) -> tuple[Complex, Complex]:
        size = self.specs["input"].numerology.fft_size
        step = np.sqrt(2 * math.pi * np.reshape(self.linewidth, (-1, 1)) / size)
        within = np.cumsum(step * self.rng.standard_normal(x.shape), axis=2)
        starts = np.cumsum(np.concatenate([self._phase, within[..., -1]]), axis=0)
        self._phase = starts[-1:]
        phase = (starts[:-1, :, None] % (2 * np.pi) + within).astype(x.real.dtype)
        factor = np.empty_like(x)
        factor.real, factor.imag = np.cos(phase), np.sin(phase)
        return x * factor, factor[..., -size:].mean(2, dtype=complex)


@attrs.frozen(kw_only=True)
class PhaseNoiseStage(Impairment):
    phase_noise: float = setting(
        0.0,
        number(0, 1),
        "Each oscillator's linewidth, in subcarrier spacings",
        label="Linewidth",
        unit="subcarrier spacings",
    )
    place = "oscillator"

    def block(self, context: StageContext) -> Block:
        return PhaseNoise(self.phase_noise)

    def effect(self, context: StageContext) -> LinearEffect:
        return LinearEffect(linewidth=self.phase_noise)
