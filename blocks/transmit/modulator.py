"""From subcarriers to samples."""

from collections.abc import Mapping

import attrs

from ofdmfas.arrays import Complex
from ofdmfas.dsp.ofdm import modulate
from ofdmfas.runtime import Block, Spec, frequency_domain, time_domain
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.streams import numerology_of


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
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
