"""Between subcarriers and samples."""

from collections.abc import Mapping

import attrs

from ofdmfas.arrays import Complex
from ofdmfas.blocks.specs import numerology_of
from ofdmfas.dsp.ofdm import demodulate, modulate
from ofdmfas.model.paths import delay_response
from ofdmfas.runtime import Block, Spec, frequency_domain, time_domain


@attrs.define(eq=False)
class Modulator(Block):
    """x[i] = sum_n d[n] exp(j 2 pi n i / F) / sqrt(F) for i from -CP to F - 1.

    F is N times the oversampling. Both come from the stream's numerology, like the prefix.
    """

    inputs = frequency_domain("* subcarrier")
    outputs = time_domain("* sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        grid, (axis, size) = numerology_of(spec), next(iter(spec.axes.items()))
        axes = {axis: size, "sample": grid.symbol_samples}
        return spec.replace(axes=axes, domain="time", sample_rate=grid.sample_rate)

    def work(self, d: Complex) -> Complex:
        return modulate(d, self.specs["input"].numerology)


@attrs.define(eq=False)
class Demodulator(Block):
    """Drops the prefix and takes the unitary DFT. Guards come out as zero.

    It also undoes the phase slope of the bulk delay that filters upstream have declared.
    """

    inputs = time_domain("* sample")
    outputs = frequency_domain("* subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        grid, (axis, size) = numerology_of(spec), next(iter(spec.axes.items()))
        axes = {axis: size, "subcarrier": grid.subcarriers}
        return spec.replace(axes=axes, domain="frequency", sample_rate=None, delay=0)

    def start(self) -> None:
        spec = self.specs["input"]
        grid = spec.numerology
        advance = delay_response(grid.indices, -spec.delay, grid.fft_size)
        self._weights = (advance * grid.active).astype(spec.dtype)

    def work(self, y: Complex) -> Complex:
        return demodulate(y, self.specs["input"].numerology, self._weights)
