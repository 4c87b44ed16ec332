"""The receiver's weights."""

import attrs
import numpy as np

from ofdmfas.dsp.combining import combine
from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, frequency_domain, tunable
from ofdmfas.runtime.fields import fixed_in_a_run


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Combiner(Block):
    """s[n] = w_n^H y[:, n], the estimate of the sum.

    w  tunable, (N, M)
    """

    w: Complex | None = tunable("subcarrier antenna", repr=False)
    inputs = frequency_domain("antenna subcarrier")
    outputs = frequency_domain("subcarrier")

    def work(self, y: Complex) -> Complex:
        if self.w is None:
            raise InputError("w is not set; pass it in, or connect a controller to it")
        s = np.zeros((len(y), y.shape[2]), y.dtype)
        combine(y, self.w.T.conj().astype(y.dtype, order="C"), s)
        return s
