"""What the receiver knows of the channel."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.channel.coupling import Coupling, coupled, uncoupled
from ofdmfas.compat import keeps_released_names
from ofdmfas.estimate.given import users_of
from ofdmfas.estimate.measured import LayoutMeasurement
from ofdmfas.estimate.user import UserEstimate
from ofdmfas.estimate.waves import WaveEstimate
from ofdmfas.model import Numerology, Paths
from ofdmfas.model.channel import Channel
from ofdmfas.model.clock_correction import ClockCorrection
from ofdmfas.numerics.arrays import Array, Complex, Real

CAUTION = 0.5  # how much of its relative variance a place's power is marked down by


@keeps_released_names
@attrs.frozen(eq=False, slots=False)
class Estimate:
    """Every user's channel as the pilots show it.

    A timing offset appears in the delays, and a carrier offset in the Doppler shifts.

    noise             the receiver's variance on a subcarrier, as declared or measured
    clock_correction  what the users' clocks need, if they can be corrected
    coupling          the array's, which ``response`` includes and ``paths`` does not
    covariance        (n, M, M) of noise and interference where the antennas stay, if measured
    """

    _users: tuple[UserEstimate, ...] = attrs.field(repr=False)
    numerology: Numerology
    noise: float = attrs.field(default=1.0, kw_only=True)
    clock_correction: ClockCorrection | None = attrs.field(default=None, kw_only=True, repr=False)
    coupling: Coupling | None = attrs.field(default=None, kw_only=True, repr=False)
    covariance: Complex | None = attrs.field(default=None, kw_only=True, repr=False)
    _measured: tuple[LayoutMeasurement, ...] = attrs.field(default=(), kw_only=True, repr=False)
    _placed: tuple[Real, Real] | None = attrs.field(default=None, kw_only=True, repr=False)
    _jump: Complex | None = attrs.field(default=None, kw_only=True, repr=False)  # of the phases
    _unsettled: bool = attrs.field(default=False, kw_only=True, repr=False)

    @classmethod
    def exact(cls, paths: Channel, numerology: Numerology) -> "Estimate":
        """Perfect knowledge of this channel."""
        alone, coupling = uncoupled(paths)
        return cls(tuple(users_of(alone, numerology)), numerology, coupling=coupling)

    def response(self, positions: Real, tick: float) -> Complex:
        """h (N, M, K) during a tick. At the layout of the latest pilots it is refined by them."""
        r = np.asarray(positions)
        if self._placed and np.array_equal(r, self._placed[0]):  # where the motors say they are
            r = self._placed[1]
        h = np.stack([user.response(r, tick) for user in self._users], -1)
        h = h if self._jump is None else h * self._jump
        return h if self.coupling is None else self.coupling.matrix(r) @ h

    def variance(self, positions: Real, tick: float) -> Real:
        """(M, K): the variance of the error in an entry of that h."""
        return np.stack([user.variance(np.asarray(positions), tick) for user in self._users], -1)

    @functools.cached_property
    def paths(self) -> Paths:
        """Plane waves at time zero. Of a dense field they are the strongest, and only near it."""
        each, names = (
            [user.paths() for user in self._users],
            ("gain", "delay", "direction", "doppler"),
        )
        return Paths(**{name: _stacked([getattr(p, name)[0] for p in each]) for name in names})

    @functools.cached_property
    def weights(self) -> Real:
        """Each of those paths' share of its user's power, (K, L)."""
        powers = [
            user.strength if isinstance(user, WaveEstimate) else abs(gain) ** 2 + 1e-300
            for user, gain in zip(self._users, self.paths.gain, strict=True)
        ]
        return _stacked([power / power.sum() for power in powers])

    @property
    def uncertainty(self) -> Real:
        """For each user, the variance of the error in an entry of h, where the antennas stand."""
        return np.array([user.uncertainty for user in self._users])

    @property
    def frequency(self) -> Real:
        """Each user's mean rate of turning, in subcarrier spacings: what a transmitter can undo."""
        return np.array([user.frequency for user in self._users])

    @property
    def dense(self) -> tuple[bool, ...]:
        """For each user, whether its estimate is a field, known only near where it was sounded."""
        return tuple(user.local for user in self._users)

    @property
    def lost(self) -> bool:
        """Whether some user's latest pilot was not as predicted, so that sounding is due."""
        return any(user.lost for user in self._users)

    def expected(self, age: float = 0.0) -> "Estimate":
        """The mean of h ``age`` ticks after the pilots, with its variance as the uncertainty."""
        return attrs.evolve(self, users=tuple(user.expected(age) for user in self._users))


def users(estimate: Estimate) -> Sequence[UserEstimate]:
    """An estimate's parts."""
    return estimate._users


def measured(estimate: Estimate) -> Sequence[LayoutMeasurement]:
    """The pilots behind it, by layout, with the latest last."""
    return estimate._measured


def unsettled(estimate: Estimate) -> bool:
    """Whether some pilots were taken while the antennas still moved."""
    return estimate._unsettled


def for_search(estimate: Estimate, tick: float, caution: float = CAUTION) -> Channel:
    """The channel to search a layout on, as it is expected at ``tick``."""
    if all(isinstance(user, WaveEstimate) for user in users(estimate)):
        return coupled(estimate.paths.at(estimate.numerology.centre(tick)), estimate.coupling)
    return coupled(_Cautious(estimate, tick, caution), estimate.coupling)


class _Cautious(Channel):
    """The mean, weakened where it is uncertain, so that a peak counts only if it was heard."""

    def __init__(self, estimate: Estimate, tick: float, caution: float) -> None:
        self._estimate, self._tick, self._caution = estimate, tick, caution
        self.delay = _stacked([user.delay for user in users(estimate)])

    def gains(self, positions: Real, time: float = 0.0) -> Complex:
        gains = np.zeros((len(positions), *self.delay.shape), complex)
        for k, user in enumerate(users(self._estimate)):
            gains[:, k, : len(user.delay)] = user.gains(positions, self._tick)
            if user.local:
                variance = user.variance(positions, self._tick) / (user.power + 1e-300)
                gains[:, k] /= np.sqrt(1 + self._caution * variance)[:, None]
        return gains

    def as_paths(self) -> Paths:
        return self._paths

    @functools.cached_property
    def _paths(self) -> Paths:
        return self._estimate.paths.at(self._estimate.numerology.centre(self._tick))


def _stacked(arrays: list[Array]) -> Array:
    """Arrays of different lengths, padded with zeros."""
    stack = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    for row, array in zip(stack, arrays, strict=True):
        row[: len(array)] = array
    return stack
