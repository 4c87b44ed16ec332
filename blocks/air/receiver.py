"""What a real receiver does to its samples, and tells nobody."""

import attrs
import numpy as np

from ofdmfas.arrays import Complex
from ofdmfas.blocks.basic.filters import Delay
from ofdmfas.checks import number
from ofdmfas.runtime import Block, time_domain, tunable
from ofdmfas.runtime.fields import fixed_in_a_run


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class StartOffset(Delay):
    """y[i] = x[i - samples]: the receiver listens that long before the first symbol comes.

    ``samples`` are those of the stream, oversampling included. Tags stay where they were.
    """


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class ReceiverGain(Block):
    """y = 10^(db / 20) x, on signal and noise alike. Blocks downstream are not told."""

    db: float = tunable(default=attrs.NOTHING, validator=number(-200, 200))
    inputs = outputs = time_domain()

    def work(self, x: Complex) -> Complex:
        return np.asarray(x * 10 ** (float(self.db) / 20))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class DCOffset(Block):
    """y = x + amplitude, as a direct-conversion receiver's own carrier leaks in."""

    amplitude: float = tunable(default=attrs.NOTHING, validator=number())
    inputs = outputs = time_domain()

    def work(self, x: Complex) -> Complex:
        return np.asarray(x + float(self.amplitude))
