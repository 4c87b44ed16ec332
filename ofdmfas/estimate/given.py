"""Any ``Channel`` taken as an estimate: the truth, or what a user's own estimator returns."""

import functools
import math

import attrs
import numpy as np

from ofdmfas.estimate.user import UserEstimate
from ofdmfas.estimate.waves import WaveEstimate
from ofdmfas.model import Numerology, Paths
from ofdmfas.model.channel import PROBE, Channel
from ofdmfas.model.paths import is_plane
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation.checks import finite_array


def users_of(channel: Channel, numerology: Numerology) -> list[UserEstimate]:
    """Each of a channel's users."""
    if is_plane(channel) and not hasattr(channel, "variance"):
        rows = zip(channel.gain, channel.delay, channel.direction, channel.doppler, strict=True)
        return [WaveEstimate(numerology, *row) for row in rows]
    taps = Taps(channel)
    return [_Given(numerology, taps, user) for user in range(channel.users)]


@attrs.define(eq=False, slots=False)
class _Given(UserEstimate):
    numerology: Numerology
    taps: Taps
    user: int
    uncertainty = 0.0
    lost = False

    def __attrs_post_init__(self) -> None:
        self.delay, self.local = self.taps.delay[self.user], hasattr(self.taps.channel, "variance")

    @property
    def power(self) -> float:
        return float((abs(self.gains(PROBE, 0)) ** 2).sum(1).mean())

    @property
    def frequency(self) -> float:
        return self._rates[0]

    @property
    def spread(self) -> float:
        return self._rates[1]

    def gains(self, positions: Real, tick: float) -> Complex:
        return self.taps.gains(positions, (float(self.numerology.centre(tick)),))[0, :, self.user]

    def paths(self) -> Paths:
        paths, names = self.taps.channel.as_paths(), ("gain", "delay", "direction", "doppler")
        return Paths(**{name: getattr(paths, name)[self.user, None] for name in names})

    def variance(self, positions: Real, tick: float) -> Real:
        stated = getattr(self.taps.channel, "variance", lambda *_: 0.0)(positions, tick)
        return np.full(len(positions), finite_array("variance", stated).squeeze())

    @functools.cached_property
    def _rates(self) -> tuple[float, float]:
        """From how the gains change over a moment."""
        if not self.taps.channel.max_doppler:
            return 0.0, 0.0
        moment = 1e-3 / self.taps.channel.max_doppler
        now, then = self.taps.gains(PROBE, (0.0, moment))[:, :, self.user]
        turn = np.angle(np.vdot(now, then))
        rest = np.linalg.norm(then * np.exp(-1j * turn) - now) / (np.linalg.norm(now) or 1)
        return float(turn) / (2 * math.pi * moment), float(rest) / (2 * math.pi * moment)
