"""What the receiver knows of the channel."""

import functools

import attrs
import numpy as np

from ofdmfas.arrays import Array, Complex, Real
from ofdmfas.model import Numerology, Paths
from ofdmfas.model.paths import delay_response, steering, sum_paths


@attrs.frozen(eq=False)
class UserEstimate:
    """One user's part of an ``Estimate``, with paths on the first axis of each array.

    ``departure`` (L, M) adds to each antenna's gain at ``positions``, if it has any columns.
    ``phase_drift`` is the variance that the common phase gains with each tick.
    """

    gain: Complex
    delay: Real
    direction: Real
    doppler: Real
    departure: Complex = attrs.field(factory=lambda: np.zeros((0, 0), complex))
    positions: Real = attrs.field(factory=lambda: np.zeros((0, 2)))
    uncertainty: float = 0.0
    phase_drift: float = 0.0
    lost: bool = False

    @property
    def strength(self) -> Real:
        """Each path's mean power at an antenna."""
        spread = (abs(self.departure) ** 2).mean(1) if self.departure.size else 0
        return np.asarray(abs(self.gain) ** 2 + spread + 1e-300)


@attrs.frozen(eq=False, slots=False)
class Estimate:
    """Every user's paths as the pilots show them.

    A timing offset appears in the delays, and a carrier offset in the Doppler shifts.
    """

    _users: tuple[UserEstimate, ...] = attrs.field(repr=False)
    numerology: Numerology

    @classmethod
    def exact(cls, paths: Paths, numerology: Numerology) -> "Estimate":
        """Perfect knowledge of these paths."""
        rows = zip(paths.gain, paths.delay, paths.direction, paths.doppler, strict=True)
        return cls(tuple(UserEstimate(*row) for row in rows), numerology)

    @functools.cached_property
    def paths(self) -> Paths:
        """The paths at time zero, which predict h at any position."""
        return Paths(
            gain=_stacked([user.gain for user in self._users]),
            delay=_stacked([user.delay for user in self._users]),
            direction=_stacked([user.direction for user in self._users]),
            doppler=_stacked([user.doppler for user in self._users]),
        )

    @functools.cached_property
    def weights(self) -> Real:
        """Each path's share of its user's power, (K, L)."""
        return _stacked([user.strength / user.strength.sum() for user in self._users])

    @property
    def uncertainty(self) -> Real:
        """For each user, the variance of the error in an entry of h."""
        return np.array([user.uncertainty for user in self._users])

    def expected(self, age: float = 0.0) -> "Estimate":
        """The mean of h ``age`` ticks after the pilots, with the variance about it as uncertainty.

        A fit takes in some noise, so each path is shrunk by its share of that (James-Stein).
        Phase noise shrinks the mean further.
        """
        users = []
        for user in self._users:
            power, coherence = user.strength, np.exp(-user.phase_drift * age / 2)
            shrink = coherence * power / (power + user.uncertainty / len(power))
            users.append(
                attrs.evolve(
                    user,
                    gain=user.gain * shrink,
                    departure=user.departure * shrink[: len(user.departure), None],
                    uncertainty=user.uncertainty + (1 - coherence**2) * power.sum(),
                )
            )
        return Estimate(tuple(users), self.numerology)

    @property
    def lost(self) -> bool:
        """Whether some user's latest pilot was not as foretold, so that sounding is due."""
        return any(user.lost for user in self._users)

    def response(self, positions: Real, tick: float) -> Complex:
        """h (N, M, K) during a tick. At the layout of the latest pilots it is refined by them."""
        paths = self.paths
        field = paths.gain * steering(positions, paths.direction)
        for k, user in enumerate(self._users):
            if user.departure.size and np.array_equal(user.positions, positions):
                field[:, k, : len(user.gain)] += user.departure.T
        turn = np.exp(2j * np.pi * paths.doppler * self.numerology.centre(tick))
        return sum_paths(self._spectra, field * turn)

    @functools.cached_property
    def _spectra(self) -> Complex:
        return delay_response(
            self.numerology.indices, self.paths.delay, self.numerology.subcarriers
        )


def _stacked(arrays: list[Array]) -> Array:
    """Arrays of different lengths, padded with zeros."""
    stack = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    for row, array in zip(stack, arrays, strict=True):
        row[: len(array)] = array
    return stack
