"""Amplifiers that compress, and converters that round and clip."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.arrays import Complex
from ofdmfas.checks import number, whole
from ofdmfas.runtime import Block, time_domain, tunable
from ofdmfas.runtime.fields import LIVE, fixed_in_a_run
from ofdmfas.streams import each_user


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class RappAmplifier(Block):
    """y = x / (1 + (|x| / saturation)^(2 p))^(1 / (2 p)).

    saturation  tunable, the largest output amplitude: one number, or one a channel
    smoothness  p; the larger, the nearer a hard limiter
    """

    saturation: ArrayLike = tunable(default=attrs.NOTHING, validator=each_user(1e-300))
    smoothness: float = attrs.field(
        default=2.0, validator=number(0.1, 100), kw_only=True, on_setattr=LIVE
    )
    heavy = True
    inputs = outputs = time_domain("* sample")

    def work(self, x: Complex) -> Complex:
        saturation = np.reshape(self.saturation, (-1, 1)).astype(x.real.dtype)
        drive, order = abs(x) / saturation, 2 * float(self.smoothness)
        # Powers are taken of ratios below 1, which cannot overflow.
        larger, smaller = np.maximum(drive, 1), np.minimum(drive, 1)
        return np.asarray(x * ((1 + (smaller / larger) ** order) ** (-1 / order) / larger))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Quantizer(Block):
    """An ADC on I and on Q: 2^bits even steps from -full_scale to full_scale, clipped beyond.

    After a run, ``clipped`` is the share of I and Q values that lay outside that range.
    """

    bits: int = attrs.field(validator=whole(1, 24), on_setattr=LIVE)
    full_scale: float = attrs.field(validator=number(1e-30), on_setattr=LIVE)
    heavy = True
    inputs = outputs = time_domain()

    def start(self) -> None:
        self._outside = self._seen = 0

    def work(self, x: Complex) -> Complex:
        parts, half = x.view(x.real.dtype), 2 ** (self.bits - 1)
        step = float(self.full_scale) / half
        self._outside += int(np.count_nonzero(abs(parts) > self.full_scale))
        self._seen += parts.size
        levels = np.clip(np.floor(parts / step), -half, half - 1)
        return np.asarray((levels + 0.5) * step).view(x.dtype)

    @property
    def clipped(self) -> float:
        """The share of values clipped so far."""
        self._require_run()
        return self._outside / max(self._seen, 1)
