"""The transmitters' weights."""

import attrs

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, frequency_domain, tunable
from ofdmfas.runtime.fields import fixed_in_a_run


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Precoder(Block):
    """d[k, n] = b[k, n] c[k, n].

    b  tunable, (K, N)
    """

    b: Complex | None = tunable("user subcarrier", repr=False)
    inputs = outputs = frequency_domain("user subcarrier")

    def work(self, c: Complex) -> Complex:
        if self.b is None:
            raise InputError("b is not set; pass it in, or connect a controller to it")
        return c * self.b.astype(c.dtype)
