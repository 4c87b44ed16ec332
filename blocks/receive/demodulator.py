"""From samples to subcarriers."""

from collections.abc import Mapping

import attrs

from ofdmfas.blocks.streams import numerology_of
from ofdmfas.dsp.ofdm import demodulation
from ofdmfas.model.channel import delay_response
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, frequency_domain, time_domain
from ofdmfas.runtime.fields import fixed_in_a_run


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Demodulator(Block):
    """Drops the prefix and takes the unitary DFT. Guards come out as zero.

    It also undoes the phase slope of the bulk delay that filters upstream have declared.
    """

    heavy = True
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
        self._demodulate = demodulation(grid, (advance * grid.active).astype(spec.dtype))

    def work(self, y: Complex) -> Complex:
        return self._demodulate(y)
