"""Receiver noise."""

from collections.abc import Mapping

import attrs

from ofdmfas.dsp.gaussian import add_gaussian
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, stream, tunable
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.validation.checks import number


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Noise(Block):
    """y = x + CN(0, variance). The DFT is unitary, so that is each subcarrier's variance too.

    variance  tunable; the estimator and the controller downstream read its first value
    """

    variance: float = tunable(default=1.0, validator=number(0))
    heavy = True
    inputs = outputs = stream()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        return spec.declare(noise_variance=spec.metadata.get("noise_variance", 0) + self.variance)

    def work(self, x: Complex) -> Complex:
        return add_gaussian(x, self.variance, self.rng)
