"""The receiver's energy over its antennas."""

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, frequency_domain, tunable
from ofdmfas.runtime.fields import fixed_in_a_run


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class EnergyDetector(Block):
    """s[n] = sum_m |w[n, m] y[m, n]|^2, in the place of a ``Combiner``. Its imaginary part is 0.

    w  tunable, (N, M)
    """

    w: Complex | None = tunable("subcarrier antenna", repr=False)
    inputs = frequency_domain("antenna subcarrier")
    outputs = frequency_domain("subcarrier")

    def work(self, y: Complex) -> Complex:
        if self.w is None:
            raise InputError("w is not set; pass it in, or connect a controller to it")
        return np.asarray((abs(y * self.w.T) ** 2).sum(1), y.dtype)
