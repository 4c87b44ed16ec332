"""Values as amplitudes."""

import math

import attrs
import numpy as np

from ofdmfas.modems.modem import Errors, Modem, ModemContext, as_parts, as_symbols, interleaved
from ofdmfas.numerics.arrays import Array, Complex, Integers, Real


@attrs.frozen
class AnalogModem(Modem):
    """The analog modem: two values on each subcarrier, as I and Q, with zeros after the last.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.modems import AnalogModem
        >>> keys = {"snr_db": 40, "control.scheme": "fpa"}
        >>> total = flows.aggregate([[1, 2], [3, 5]], "sum", modem=AnalogModem(), scenario=keys)
        >>> total.estimate.round()
        array([4., 7.])
    """

    airtime = 0.5

    def encode(self, values: Real, context: ModemContext) -> Complex:
        (places, signs), width = _layout(context), 2 * context.subcarriers
        parts = np.zeros((context.users, math.ceil(context.length / width) * width))
        parts[:, places] = values * (signs / math.sqrt(2))
        return as_symbols(parts, context.subcarriers)

    def decode(self, received: Array, context: ModemContext) -> Real:
        places, signs = _layout(context)
        return np.asarray(as_parts(received)[places] * signs * math.sqrt(2))

    def errors(self, values: Real, mean: Array, variance: Real, context: ModemContext) -> Errors:
        return Errors(self.decode(mean, context), variance.ravel()[_layout(context)[0] // 2])


def _layout(context: ModemContext) -> tuple[Integers, Real]:
    rng, length = context.rng(), context.length
    subcarriers = interleaved(math.ceil(length / 2), context.subcarriers, rng)[0]
    return (2 * subcarriers[:, None] + (0, 1)).ravel()[:length], rng.choice([-1.0, 1.0], length)
