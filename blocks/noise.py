"""Receiver noise."""

import attrs

from ofdmfas.arrays import Complex
from ofdmfas.checks import number
from ofdmfas.model.gaussian import add_gaussian
from ofdmfas.runtime import Block, stream, tunable


@attrs.define(eq=False)
class Noise(Block):
    """y = x + CN(0, variance). The DFT is unitary, so that is each subcarrier's variance too.

    variance  tunable; the model takes it as 1
    """

    variance: float = tunable(default=1.0, validator=number(0))
    inputs = outputs = stream()

    def work(self, x: Complex) -> Complex:
        return add_gaussian(x, self.variance, self.rng)
