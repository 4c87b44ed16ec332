"""Rich scattering from all sides."""

import math
import warnings

import attrs
import numpy as np

from ofdmfas.channel.arrivals import Arrivals
from ofdmfas.channel.model import Scattering
from ofdmfas.errors import ModelWarning
from ofdmfas.model import Numerology, Paths

RAYS = 200
FILTER_SPAN = 8  # samples of the prefix that the default delay filter takes
TAIL = 6  # RMS spreads, beyond which cutting the delays off changes their spread by under 5%


@attrs.frozen
class Isotropic(Scattering):
    """A ``ChannelModel``: 200 Gaussian paths a user, uniform on the sphere, of total mean power 1.

    The correlation over d wavelengths is sin(2 pi d) / (2 pi d). Delays are exponential, cut off
    inside the prefix. Doppler shifts are uniform, as in scattering from all sides at the user too.
    """

    def __call__(self, rng: np.random.Generator, *, users: int, numerology: Numerology) -> Paths:
        spread, room = self._spread(numerology), max(numerology.cp - FILTER_SPAN, 0)
        if room < TAIL * spread:
            warnings.warn(
                f"a CP of {numerology.cp} cuts a spread of {self.delay_spread_ns:g} ns short; "
                f"a CP of {math.ceil(TAIL * spread) + FILTER_SPAN} is needed",
                ModelWarning,
                stacklevel=2,
            )
        draws = np.array([own.random((6, RAYS)) for own in self._streams(rng, users)])
        size, phase, delay, height, azimuth, heading = draws.transpose(1, 0, 2)
        inside = -math.expm1(-room / spread) if spread else 0.0
        return Arrivals.traced(
            gain=np.sqrt(-np.log1p(-size) / RAYS) * np.exp(2j * np.pi * phase),
            delay=-spread * np.log1p(-inside * delay),
            zenith=np.pi - np.arccos(2 * height - 1),
            azimuth=2 * np.pi * azimuth - np.pi,
            doppler=self.doppler * (2 * heading - 1),
        )
