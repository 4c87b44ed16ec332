"""The simulator's filters from the modulators to the DFT window, in a row."""

from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.dsp.delay_filter import DelayFilter, delay_filter
from ofdmfas.model.channel import delay_response
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.theory.leakage import Prefix, best_advance

USER_TAPS = 8  # of the filters at the users, for a timing offset and for a crystal


@attrs.frozen(eq=False, kw_only=True)
class Filters:
    """Delays are in samples of 1 / bandwidth, and lags in those of the stream.

    channel        its delay filter
    power          (K, D): that with which each of its ``Taps`` arrives, against the noise
    offsets        the filters by which users are early or late: their delays (K,), and their taps
    resampled      the taps of a crystal's filter, or 0
    """

    numerology: Numerology
    channel: DelayFilter
    power: Real
    offsets: Sequence[tuple[Real, int]]
    resampled: int

    def user_error(self, late: Real) -> Complex:
        """(K, n): the users' filters against exact delays, when they come so late besides."""
        grid = self.numerology
        error = np.ones((len(late), int(grid.active.sum())), complex)
        for delay, built in self._at_the_users(late)[0]:
            exact = delay_response(grid.indices, delay, grid.subcarriers)
            error *= (built.response() / exact)[grid.active].T
        return error

    def prefix(self, late: Real, declared: int) -> Prefix:
        """For a demodulator that takes the stream to be delayed by ``declared`` lags."""
        impulse, first = self._in_a_row(late)
        return Prefix(impulse, first + declared, self.power, self.numerology)

    def best_advance(self, declared: int) -> int:
        """By how many lags to delay the window, for the least interference."""
        impulse, first = self._in_a_row(np.zeros(len(self.power)))
        profile = np.tensordot(self.power, impulse**2, 2)
        return best_advance(np.pad(profile, (first + declared, 0)), self.numerology)

    def _at_the_users(self, late: Real) -> tuple[list[tuple[Real, DelayFilter]], Real]:
        """Each filter with its delay, and the whole lags that the users are late by besides."""
        grid = self.numerology
        whole = np.floor(late * grid.oversampling + 1e-9)
        delays = [*self.offsets, (late - whole / grid.oversampling, self.resampled)]
        return [(delay, delay_filter(delay, grid, taps)) for delay, taps in delays if taps], whole

    def _in_a_row(self, late: Real) -> tuple[Real, int]:
        """The impulse responses (K, D, lags), and the first lag without the filters' bulk."""
        filters, whole = self._at_the_users(late)
        impulse, first = self.channel.impulse, int(whole.min()) - self.channel.bulk
        shifts = np.equal.outer(whole - whole.min(), np.arange(np.ptp(whole) + 1))
        for taps in [built.impulse for _, built in filters] + [shifts]:
            longer = np.zeros((*impulse.shape[:2], impulse.shape[2] + taps.shape[1] - 1))
            for lag in np.flatnonzero(taps.any(0)):
                longer[..., lag : lag + impulse.shape[2]] += taps[:, lag, None, None] * impulse
            impulse = longer
        return impulse, first - sum(built.bulk for _, built in filters)
