"""What estimators are given, and what the receiver then knows of the channel."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, Self

import attrs
import numpy as np

from ofdmfas.channel.coupling import Coupling, coupled, uncoupled
from ofdmfas.model import Numerology, Paths
from ofdmfas.model.channel import PROBE, Channel, delay_response
from ofdmfas.model.paths import is_plane, steering
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.model.taps import Taps, excerpt
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import Array, Complex, Integers, Real
from ofdmfas.output.display import Brief
from ofdmfas.validation.checks import finite_array


@attrs.frozen(eq=False, kw_only=True)
class Pilot(Brief):
    """One measurement of one user's channel, with the pilots and the other users taken out.

    Args:
        h: The measured channel (M, N), in FFT order, with zeros on guards.
        variance: The variance of the noise in each entry of h.
        positions: (M, 2) in wavelengths, as commanded.
        tick: The middle of the ticks that it was measured on.
        variables: The commanded values of the channel's variables, by name. Most channels have
            none.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.estimate import Pilot
        >>> h = np.ones((1, 64), complex)
        >>> Pilot(h=h, variance=0.1, positions=np.zeros((1, 2)), tick=0).h.shape
        (1, 64)
    """

    h: Complex
    variance: float
    positions: Real
    tick: float
    variables: Values = NO_VARIABLES


class UserEstimate(ABC):
    """h[n, m] = sum_d gains(r, tick)[m, d] exp(-j 2 pi n delay[d] / N). It never changes.

    uncertainty  the variance of the error in an entry of h, where the antennas stand
    surprised    whether the latest pilot failed a test of the model, which has taken that in
    lost         whether it was so far off that only a new sounding will do
    local        whether pilots tell only of places and times near their own
    """

    numerology: Numerology
    delay: Real
    uncertainty: float
    lost: bool
    local: bool
    surprised = False
    variables: Mapping[str, Any] = NO_VARIABLES

    @property
    @abstractmethod
    def power(self) -> float:
        """The mean of |h|^2."""

    @property
    @abstractmethod
    def frequency(self) -> float:
        """The mean rate at which h turns, in subcarrier spacings."""

    @property
    @abstractmethod
    def spread(self) -> float:
        """The RMS of its parts' rates about that."""

    @abstractmethod
    def gains(self, positions: Real, tick: float) -> Complex:
        """(M, D) at positions (M, 2)."""

    @abstractmethod
    def paths(self) -> Paths:
        """As one user's plane waves at time zero, as nearly as can be."""

    def response(self, positions: Real, tick: float) -> Complex:
        """h, (N, M)."""
        return np.asarray(self._spectra @ self.gains(positions, tick).T)

    def variance(self, positions: Real, tick: float) -> Real:
        """Of the error in an entry of h at each position, (M,)."""
        return np.full(len(positions), self.uncertainty)

    def held(self, variables: Values) -> Self:
        """With the channel's variables at these values, if it models any."""
        return self

    def expected(self, age: float) -> Self:
        """With the mean and the uncertainty to design for, ``age`` ticks after the pilots."""
        return self

    def coherence(self, time: float) -> float:
        """From 1 down to 0: how alike h stays over this time, but for its common phase."""
        return math.exp(-((2 * math.pi * self.spread * time) ** 2) / 2)

    @functools.cached_property
    def _spectra(self) -> Complex:
        return delay_response(self.numerology.indices, self.delay, self.numerology.subcarriers)


class ChannelEstimator(Protocol):
    """The protocol for an estimator of one user's channel.

    One is made for each user, as ``YourEstimator(numerology)``.

    Both methods return a ``Channel`` of one user. If that has ``variance(positions, tick)``, the
    error (M,) to expect in an entry of h, the controller sounds on where that is large. If the
    true channel has ``variables``, it must declare the same.

    Example:
        >>> from ofdmfas import Paths, flows
        >>> class Flat:  # one tap, the same everywhere
        ...     def __init__(self, numerology):
        ...         pass
        ...     def acquire(self, pilots):
        ...         return self.update(pilots[-1])
        ...     def update(self, pilot):
        ...         return Paths(gain=[[pilot.h.mean()]], delay=0, direction=[[[0, 0]]])
        >>> keys = {"channel.model": "rayleigh", "channel.users": 1, "array.antennas": 1}
        >>> keys |= {"control.scheme": "fpa", "control.estimator": Flat, "snr_db": 30}
        >>> flows.run(keys, symbols=100).mse < 0.1
        True
    """

    def acquire(self, pilots: Sequence[Pilot]) -> Channel | UserEstimate:
        """Start afresh, from the pilots of a sounding."""

    def update(self, pilot: Pilot) -> Channel | UserEstimate:
        """Take one more pilot into account, at the same layout or at another."""


def by_half_samples(values: Array, indices: Integers, subcarriers: int) -> Complex:
    """Spectra (..., n) on those subcarriers, correlated with each half sample: (..., 2 N)."""
    padded = np.zeros((*values.shape[:-1], 2 * subcarriers), complex)
    padded[..., indices] = values
    return np.fft.ifft(padded, norm="forward", out=padded)


WAVE = ("gain", "delay", "direction", "doppler")  # what makes a path


@attrs.frozen(eq=False, slots=False)
class WaveEstimate(UserEstimate):
    """Paths are on the first axis of each array.

    ``departure`` (L, M) adds to each antenna's gain at ``positions``, if it has any columns.
    ``phase_drift`` is the variance that the common phase gains with each tick.
    """

    numerology: Numerology
    gain: Complex
    delay: Real
    direction: Real
    doppler: Real
    departure: Complex = attrs.field(factory=lambda: np.zeros((0, 0), complex))
    positions: Real = attrs.field(factory=lambda: np.zeros((0, 2)))
    uncertainty: float = 0.0
    phase_drift: float = 0.0
    lost: bool = False
    surprised: bool = False
    local = False

    @functools.cached_property
    def strength(self) -> Real:
        """Each path's mean power at an antenna."""
        spread = (abs(self.departure) ** 2).mean(1) if self.departure.size else 0
        return np.asarray(abs(self.gain) ** 2 + spread + 1e-300)

    @property
    def power(self) -> float:
        return float(self.strength.sum())

    @property
    def frequency(self) -> float:
        return float(self.strength / self.power @ self.doppler)

    @property
    def spread(self) -> float:
        return math.sqrt(self.strength / self.power @ (self.doppler - self.frequency) ** 2)

    def gains(self, positions: Real, tick: float) -> Complex:
        field = self.gain * steering(positions, self.direction)
        if self.departure.size and np.array_equal(self.positions, positions):
            field += self.departure.T
        return np.asarray(field * np.exp(2j * np.pi * self.doppler * self.numerology.centre(tick)))

    def paths(self) -> Paths:
        return Paths(**{name: getattr(self, name)[None] for name in WAVE})

    def expected(self, age: float) -> Self:
        """A fit takes in some noise, so each path is shrunk by its share of that (James-Stein).

        Phase noise shrinks the mean further.
        """
        if not (self.uncertainty or self.phase_drift):
            return self
        strength, coherence = self.strength, np.exp(-self.phase_drift * age / 2)
        shrink = coherence * strength / (strength + self.uncertainty / len(strength))
        return attrs.evolve(
            self,
            gain=self.gain * shrink,
            departure=self.departure * shrink[: len(self.departure), None],
            uncertainty=self.uncertainty + (1 - coherence**2) * self.power,
        )

    def coherence(self, time: float) -> float:
        return float(abs(self.strength / self.power @ np.exp(2j * np.pi * self.doppler * time)))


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
        self.variables = self.taps.channel.variables

    def held(self, variables: Values) -> Self:
        (other := copy.copy(self)).taps = copy.copy(self.taps)
        other.taps.hold(variables)
        return other

    @property
    def power(self) -> float:
        return float((abs(self.gains(PROBE, 0)) ** 2).sum(1).mean())

    @property
    def frequency(self) -> float:
        return self._rates[0]

    @property
    def spread(self) -> float:
        return max(self._rates[1], 1e-6 * self.taps.channel.max_doppler)  # it may change later

    def gains(self, positions: Real, tick: float) -> Complex:
        return self.taps.gains(positions, (float(self.numerology.centre(tick)),))[0, :, self.user]

    def paths(self) -> Paths:
        paths = self.taps.channel.as_paths()
        return Paths(**{name: getattr(paths, name)[self.user, None] for name in WAVE})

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


SUBCARRIERS = 128  # that are kept, evenly spread
LAYOUTS = 96


@attrs.frozen(eq=False)
class LayoutMeasurement:
    """h (n, M, K) on ``subcarriers``, with its error's ``variance`` (K,), as of ``tick``.

    ``covariance`` (n, M, M) is that of noise and interference there, if it was measured.
    """

    positions: Real
    subcarriers: Integers
    h: Complex
    variance: Real
    tick: float
    covariance: Complex | None = None


class LayoutLog:
    """Keeps the latest pilot of every user at each layout."""

    def __init__(self, users: int, numerology: Numerology) -> None:
        active = np.flatnonzero(numerology.active)
        self._rows = np.s_[:: -(-len(active) // SUBCARRIERS)]
        self._users, self._kept = users, active[self._rows]
        self._open: dict[int, Pilot] = {}
        self._whole: dict[bytes, LayoutMeasurement] = {}

    def add(self, pilots: Mapping[int, Pilot], covariance: Complex | None = None) -> None:
        r = next(iter(pilots.values())).positions
        here = {k: pilot for k, pilot in self._open.items() if np.array_equal(pilot.positions, r)}
        self._open = here | dict(pilots)
        if len(self._open) < self._users:
            return
        each, self._open = [self._open[user] for user in range(self._users)], {}
        h = np.array([pilot.h[:, self._kept] for pilot in each]).T
        variance = np.array([pilot.variance for pilot in each])
        self._whole.pop(key := r.tobytes(), None)
        noise = None if covariance is None else covariance[self._rows]
        self._whole[key] = LayoutMeasurement(r, self._kept, h, variance, each[0].tick, noise)
        if len(self._whole) > LAYOUTS:
            del self._whole[next(iter(self._whole))]

    def latest(self) -> tuple[LayoutMeasurement, ...]:
        """The most recent last."""
        return tuple(self._whole.values())


CAUTION = 0.5  # how much of its relative variance a place's power is marked down by


@attrs.frozen(eq=False, slots=False)
class Estimate(Brief):
    """Every user's channel as the pilots show it.

    A timing offset appears in the delays, and a carrier offset in the Doppler shifts.

    Attributes:
        numerology: The OFDM grid.
        noise: The receiver's noise variance on a subcarrier, as declared or measured.
        clock_correction: What the users' clocks need, if they can be corrected.
        coupling: The antennas' mutual coupling, which ``response`` includes and ``paths`` does not.
        covariance: (n, M, M) of noise and interference where the antennas stay, if measured.

    Example:
        >>> from ofdmfas import flows
        >>> result = flows.run({"control.scheme": "fpa"}, symbols=100)
        >>> result.sounding.estimate.response(result.design.positions, tick=100).shape
        (64, 4, 5)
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
        """Predict h (N, M, K) during a tick. At the latest pilots' layout, they refine it."""
        r = np.asarray(positions)
        if self._placed and np.array_equal(r, self._placed[0]):  # where the motors say they are
            r = self._placed[1]
        h = np.stack([user.response(r, tick) for user in self._users], -1)
        h = h if self._jump is None else h * self._jump
        return h if self.coupling is None else self.coupling.matrix(r) @ h

    def variance(self, positions: Real, tick: float) -> Real:
        """The variance (M, K) of the error in an entry of ``response``."""
        return np.stack([user.variance(np.asarray(positions), tick) for user in self._users], -1)

    @functools.cached_property
    def paths(self) -> Paths:
        """Plane waves at time zero. Of a dense field they are the strongest, and only near it."""
        each = [user.paths() for user in self._users]
        return Paths(**{name: _stacked([getattr(p, name)[0] for p in each]) for name in WAVE})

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

    def held(self, variables: Values) -> "Estimate":
        """A copy with the channel's variables at these values, and not in the middle."""
        if not variables:
            return self
        return attrs.evolve(self, users=tuple(user.held(variables) for user in self._users))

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
    first, count = users(estimate)[0], len(users(estimate))
    time = float(estimate.numerology.centre(tick))
    if all(isinstance(user, WaveEstimate) for user in users(estimate)):
        return coupled(estimate.paths.at(time), estimate.coupling)
    if first.variables and isinstance(first, _Given) and first.taps.channel.users > 1:
        return coupled(excerpt(first.taps.channel, range(count), time), estimate.coupling)
    return coupled(_Cautious(estimate, tick, caution), estimate.coupling)


class _Cautious(Channel):
    """The mean, weakened where it is uncertain, so that a peak counts only if it was heard."""

    def __init__(self, estimate: Estimate, tick: float, caution: float) -> None:
        self._estimate, self._tick, self._caution = estimate, tick, caution
        self.delay = _stacked([user.delay for user in users(estimate)])
        self.variables = users(estimate)[0].variables

    def gains(self, positions: Real, time: float = 0.0, **values: Real) -> Complex:
        gains = np.zeros((len(positions), *self.delay.shape), complex)
        for k, user in enumerate(users(self._estimate.held(values))):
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


class InPlace(_Cautious):
    """An estimate as a channel for antennas that stand still, with all that their pilots show."""

    def response(self, positions: Any, numerology: Numerology, **variables: Any) -> Complex:
        return self._estimate.held(variables).response(positions, self._tick)


def _stacked(arrays: list[Array]) -> Array:
    """Arrays of different lengths, padded with zeros."""
    stack = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    for row, array in zip(stack, arrays, strict=True):
        row[: len(array)] = array
    return stack


@attrs.frozen(eq=False)
class PowerEstimate:
    """One layout's pilots, at each user's full power and in the units of the samples.

    h       (n, M, K), of the latest pilots: each user's under a phase of its own, and in noise
    energy  (K,): each user's over the antennas, less the noise, as a mean over the band
    noise   its variance at an antenna
    """

    positions: Real
    h: Complex
    energy: Real
    noise: float

    @classmethod
    def of(cls, positions: Real, rounds: Complex, noise: float) -> "PowerEstimate":
        """From rounds (R, n, M, K) of pilots."""
        energy = (abs(rounds) ** 2).sum(2).mean((0, 1)) - len(positions) * noise
        return cls(positions, rounds[-1], np.maximum(energy, 1e-3 * noise), noise)
