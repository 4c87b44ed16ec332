"""Any channel in its most compact form, and with the users' own offsets folded in."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from ofdmfas.model.channel import PROBE, Channel, Wrapper, box_of, checked_gains
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.paths import Paths, is_plane, is_rays, per_path, steering
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation import limits


class Taps:
    """A channel with the rays of each delay summed, since they can share one filter.

    delay  (K, D); a user with fewer has the rest at zero gain
    """

    def __init__(self, channel: Channel) -> None:
        self._values: Values = NO_VARIABLES
        self.channel, delay = channel, np.asarray(channel.delay, float)
        if is_rays(channel):
            delay = np.where(channel.gain != 0, delay, 0)  # padding must not stretch a filter
        distinct = [np.unique(row, return_inverse=True) for row in delay]
        count = max(len(values) for values, _ in distinct)
        self.delay = delay
        self._summing: Any = None
        if count < delay.shape[1]:
            self.delay = np.array([np.resize(values, count) for values, _ in distinct])
            taps = np.concatenate([which + k * count for k, (_, which) in enumerate(distinct)])
            entries = np.ones(delay.size), (taps, np.arange(delay.size))
            from scipy.sparse import csr_array  # slow to import

            self._summing = csr_array(entries, shape=(self.delay.size, delay.size))
        self._still: tuple[Real, Complex] = np.empty(0), np.empty(0, complex)

    def hold(self, variables: Values) -> bool:
        """Set the channel's variables, which stand in the middle at first. True if they are new."""
        before, self._values = self._values, variables
        return variables is not before

    def gains(self, positions: Real, times: Real | tuple[float, ...] = (0.0,)) -> Complex:
        """(T, M, K, D) at positions (M, 2) and times (T,)."""
        channel = self.channel
        limits.check_elements(
            times=len(times), antennas=len(positions), paths=np.size(channel.delay)
        )
        if is_plane(channel):
            if not np.array_equal(self._still[0], positions):
                still = channel.gain * steering(positions, channel.direction)
                self._still = positions.copy(), still
            turns = np.exp(2j * np.pi * np.multiply.outer(times, channel.doppler))
            rays = self._still[1] * turns[:, None]
        else:
            values = box_of(channel).filled(self._values)
            rays = np.array([checked_gains(channel, positions, float(t), values) for t in times])
        if self._summing is None:
            return np.asarray(rays)
        summed: Complex = self._summing.dot(rays.reshape(len(times) * len(positions), -1).T)
        return np.asarray(summed.T.reshape(len(times), len(positions), *self.delay.shape))

    def powers(self) -> Real:
        """(K, D), as ``tap_powers`` has them."""
        rays = tap_powers(self.channel)
        if self._summing is None:
            return rays
        return np.asarray(self._summing.dot(rays.ravel()).reshape(self.delay.shape))


def tap_powers(channel: Channel) -> Real:
    """(K, D): the mean of |gain|^2 over positions; for plane waves exact, and else a sample."""
    if is_plane(channel):
        return np.asarray(abs(channel.gain) ** 2)
    return np.asarray((abs(checked_gains(channel, PROBE, 0.0)) ** 2).mean(0))


def altered(
    channel: Channel,
    *,
    gain: Real | float = 1.0,
    delay: Real | float = 0.0,
    frequency: Real | float = 0.0,
) -> Channel:
    """The channel with each user scaled, delayed and turning: one number each, or one a user."""
    scale, late, rate = (np.reshape(value, (-1, 1)) for value in (gain, delay, frequency))
    if (scale == 1).all() and not (late.any() or rate.any()):
        return channel
    if not is_rays(channel):
        return _Altered(channel, scale, late, rate)
    kind, arrays = per_path(channel)
    changed = {"gain": channel.gain * scale, "delay": channel.delay + late}
    return kind(**arrays | changed | {"doppler": channel.doppler + rate})


@attrs.define(eq=False, slots=False)
class _Altered(Wrapper):
    channel: Channel
    scale: Real
    late: Real
    rate: Real

    def __attrs_post_init__(self) -> None:
        self.delay = self.channel.delay + self.late
        self.max_doppler = self.channel.max_doppler + float(abs(self.rate).max())

    def gains(self, positions: Real, time: float = 0.0, **values: Real) -> Complex:
        factor = self.scale * np.exp(2j * np.pi * self.rate * time)
        return np.asarray(checked_gains(self.channel, positions, time, values or None) * factor)

    def as_paths(self) -> Paths:
        changes = {"gain": self.scale, "delay": self.late, "frequency": self.rate}
        paths: Paths = altered(self.channel.as_paths(), **changes).as_paths()
        return paths


def excerpt(channel: Channel, users: Sequence[int], time: float) -> Channel:
    """The channel of some of the users, from ``time`` on."""
    if not is_rays(channel):
        return _Excerpt(channel, list(users), time)
    kind, arrays = per_path(channel)
    return kind(**{name: array[list(users)] for name, array in arrays.items()}).at(time)


@attrs.define(eq=False, slots=False)
class _Excerpt(Wrapper):
    channel: Channel
    picked: list[int]
    start: float

    def __attrs_post_init__(self) -> None:
        self.delay = np.asarray(self.channel.delay)[self.picked]
        self.max_doppler = self.channel.max_doppler

    def gains(self, positions: Real, time: float = 0.0, **values: Real) -> Complex:
        every = checked_gains(self.channel, positions, self.start + time, values or None)
        return every[:, self.picked]


LONG, LONGEST = 128, 4096  # ticks of a segment: enough to pay for its set-up, and the most
MANY_TERMS = 8


class Variation:
    """gains(t) = sum_p c[p] u^p within ``error``, where u runs from -1 to 1 over a segment.

    Its cost depends on how fast a channel changes, and not on how many rays it has. A still
    channel has one term and one segment.
    """

    def __init__(self, taps: Taps, numerology: Numerology, error: float) -> None:
        self._taps, self._tick = taps, numerology.symbol_samples / numerology.fft_size
        self.terms, self.length = _shape(taps.channel.max_doppler * self._tick, error)
        self._nodes = np.cos(np.pi * (np.arange(self.terms) + 0.5) / self.terms)  # Chebyshev's
        self._fit = np.linalg.inv(np.vander(self._nodes, increasing=True))

    def pieces(self, tick: int, ticks: int) -> Iterator[tuple[int, slice]]:
        """The segments that a chunk touches, each with its part of the chunk."""
        for segment in range(tick // self.length, (tick + ticks - 1) // self.length + 1):
            start = segment * self.length - tick
            yield segment, slice(max(start, 0), min(start + self.length, ticks))

    def coefficients(self, segment: int, positions: Real) -> Complex:
        """c, (terms, M, K, D)."""
        if self.terms == 1:
            return self._taps.gains(positions)
        times = (segment + (self._nodes + 1) / 2) * self.length * self._tick
        return np.tensordot(self._fit, self._taps.gains(positions, times), 1)

    def u(self, segment: int, ticks: Real) -> Real:
        """At times that are counted in ticks, with their fractions."""
        return np.asarray((ticks - segment * self.length) * (2 / self.length) - 1)


def _shape(cycles_a_tick: float, error: float) -> tuple[int, int]:
    """The fewest terms that allow a long segment, and its length."""
    if not cycles_a_tick:
        return 1, 2**62
    for terms in itertools.count(2):
        # Interpolating exp(j a u) at P such nodes is off by at most a^P / (2^(P-1) P!).
        reach = (error * 2 ** (terms - 1) * math.factorial(terms)) ** (1 / terms)
        length = int(min(reach / (math.pi * cycles_a_tick), LONGEST))
        if length >= (LONG if terms < MANY_TERMS else 1):
            break
    return terms, length
