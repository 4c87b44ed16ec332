"""From subcarriers to samples."""

from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.blocks.streams import numerology_of
from ofdmfas.dsp.ofdm import modulation, pulse
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, frequency_domain, time_domain
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.runtime.lag import Fifo


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Modulator(Block):
    """x[i] = sum_n d[n] exp(j 2 pi n i / F) / sqrt(F) for i from -CP to F - 1.

    F is N times the oversampling. Both come from the stream's numerology, like the prefix and
    the window, over which each symbol fades in while the one before it fades out.
    """

    heavy = True
    inputs = frequency_domain("* subcarrier")
    outputs = time_domain("* sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        grid, (axis, size) = numerology_of(spec), next(iter(spec.axes.items()))
        axes = {axis: size, "sample": grid.symbol_samples}
        return spec.replace(axes=axes, domain="time", sample_rate=grid.sample_rate)

    def start(self) -> None:
        spec = self.specs["input"]
        self._modulate, self._tails = modulation(spec.numerology, spec.dtype), Fifo(1)

    def work(self, d: Complex) -> Complex:
        grid = self.specs["input"].numerology
        x = self._modulate(d)
        if overlap := grid.window * grid.oversampling:
            rise = pulse(np.arange(overlap), grid).astype(x.real.dtype)
            going_on = x[..., -grid.fft_size :].take(range(overlap), axis=-1, mode="wrap")
            x[..., :overlap] = rise * x[..., :overlap] + (1 - rise) * self._tails(going_on)
        return x
