"""Sums that must come out exact: counts of users, and the digital modem's integers."""

import math

import numpy as np
from scipy.special import ndtri

from ofdmfas.flows.aggregation.summation import NUMBER, Summation, Sums, joined
from ofdmfas.modems import DigitalModem, LinkError
from ofdmfas.modems.digital import OutOfReachError
from ofdmfas.modems.settings import MOST_REPEATS
from ofdmfas.numerics.arrays import Array, Integers, Real

DECISIONS = 16  # that may spoil one result: a quantile's rounds, to either side
BIAS = 0.5  # of a count's deviation: the rms that the errors of the measured gains may add to it
PROBES = 12  # at most, to even out the gains; from the fourth on one may show that to be futile
FAINTEST = 0.1  # size of a probe, whose length goes with the inverse square of that
PRIME = 65_521  # the modulus of a checksum, which misses one in so many wrong groups
GROUP = 32  # values for each value of their checksum
DIGITAL_SYMBOLS = 8  # of analog values, that make a block of integers: codes must follow the CSI


class ExactSums:
    """Keeps sums to the stated error rate, by what the receiver measures as they arrive.

    Where they turn out worse than planned, it doubles the error that it plans for and sends them
    again. It raises ``OutOfReachError`` once no airtime within the limits would do.
    """

    def __init__(self, summation: Summation) -> None:
        self._summation, self._keys = summation, summation.keys
        self._measured: LinkError | None = None  # once the users' gains have been evened out
        self._caution = 1.0

    def counts(self, marks: Array, near: Real | float = 0.0, reach: float = math.inf) -> Sums:
        """Count the users that have marked each column of (K, length), before any rounding.

        Only counts within ``reach`` of ``near`` need be exact. The users send their marks less
        ``near`` over K, so that those suffer least.
        """
        summation = self._summation
        if summation.modem.integers:
            return self.integers(marks.astype(float), 2)
        centre = near / len(marks)
        peak = np.maximum(centre, 1 - centre)
        # The deviation that a count may have, and that of what is sent for it.
        allowed = 0.5 / -ndtri(self._keys.error_rate / DECISIONS) / math.hypot(1, BIAS)
        deviation, stated = allowed / float(np.max(peak)), summation.stated_repeats
        sent, size = (marks - centre) / peak, 0.0
        while True:
            self._measured = link = self._measured or self._even_out(deviation, size or 1.0)
            repeats = stated or self._repeats(link.noise[0] * self._caution, deviation)
            sums = summation(sent, repeats).times(peak, near)
            if stated or _near_whole(sums.estimate[abs(sums.estimate - near) < reach], allowed):
                return sums
            # The gain of an amplifier or an ADC follows the level, so probe at that of the data.
            self._measured, self._caution = None, self._caution * (2 if size else 1)
            size = max(math.sqrt(np.mean(sent**2)), FAINTEST)

    def integers(self, values: Real, levels: int) -> Sums:
        """Add (K, length) whole numbers under ``levels``."""
        summation, width = self._summation, 2 * DIGITAL_SYMBOLS * self._summation.subcarriers
        blocks = np.split(values, range(width, values.shape[1], width), axis=1)
        if summation.stated_repeats or not isinstance(summation.modem, DigitalModem):
            return joined([summation(block, levels=levels) for block in blocks])
        return joined([self._verified(block, levels) for block in blocks])

    def _verified(self, values: Real, levels: int) -> Sums:
        """Each user appends a linear checksum to each group, and groups that fail it go again."""
        places = levels ** np.arange(math.ceil(math.log(PRIME, levels)))
        found, left = np.zeros((4, values.shape[1])), np.arange(values.shape[1])
        while count := len(left):
            key, size = self._summation.rng.integers(1, PRIME, count), GROUP * len(places)
            checks = _checksums(values[:, left], key, size)[..., None] // places % levels
            sent = np.hstack([values[:, left], checks.reshape(len(values), -1)])
            found[:, left], checks = np.hsplit(np.array(self._coded(sent, levels)), [count])
            told = checks[0].astype(np.int64).reshape(-1, len(places)) @ places % PRIME
            failed = _checksums(found[0, left], key, size) != told
            self._caution *= 2 if failed.mean() > 0.25 else 1
            left = left[np.repeat(failed, size)[:count]]
        exact = values.sum(0)
        return Sums(found[0], exact + (found[1] - exact) / PRIME, *found[2:] / PRIME)

    def _coded(self, values: Real, levels: int) -> Sums:
        """By the forecast, or where no code suits that, by the link as probes even it out."""
        while True:
            link = self._measured or self._summation.transport.link_error()
            noise = self._caution * (link.noise + link.csi_error) - link.csi_error
            try:
                return self._summation(values, levels=levels, link=link._replace(noise=noise))
            except OutOfReachError:
                if self._measured:
                    raise
            self._measured, self._caution = self._even_out(0.2), 1.0

    def _even_out(self, deviation: float, size: float = 1.0) -> LinkError:
        """Turn each user down to the gain of the weakest, and return the error that is left.

        Repeats average the noise, but not a gain that is short, as the design leaves that of a weak
        user. The design follows, and spends the array on those who are not turned down.
        """
        summation, repeats = self._summation, 1
        stated = summation.stated_repeats or math.inf
        for attempt in range(PROBES):
            gains, error, variance = summation.probe(repeats, size)
            gains, error = gains / size, error / size
            own, bias = np.maximum(gains, 1e-100) / summation.scale, math.sqrt(len(gains)) * error
            if not attempt and stated * np.sum((1 - own) ** 2) < variance:
                level = 1.0  # at so few repeats, more noise would cost more than the bias does
                break
            precise = bias < BIAS * deviation * own.min()
            level = float((own + (not precise) * 2 * error / summation.scale).min())
            if attempt > 2 and variance > MOST_REPEATS * (deviation * level) ** 2:
                break
            summation.scale = np.minimum(level / own, 1)
            summation.side_bits += NUMBER * len(own)
            if not summation.transport.expect(summation.scale) and precise:
                break
            repeats = repeats if precise else min(4 * repeats, MOST_REPEATS // 8)
        summation.level, self._weakest = level, int(own.argmin())
        parts = [variance / level**2], [(bias / level) ** 2], [0.0]
        return LinkError(*np.tile(parts, summation.subcarriers))

    def _repeats(self, variance: float, deviation: float) -> int:
        if (repeats := variance / deviation**2) > MOST_REPEATS:
            raise OutOfReachError(
                f"exact counts are out of reach: at {MOST_REPEATS:,} repeats a value the user of "
                f"row {self._weakest} is still too weak or unsteady; raise snr_db or the error "
                "rate, or do without that user"
            )
        return math.ceil(repeats) or 1


def _near_whole(sums: Real, deviation: float) -> bool:
    """Whether they scatter by no more than that about each whole number, for all that they tell."""
    _, which, many = np.unique(np.rint(sums), return_inverse=True, return_counts=True)
    squares = np.bincount(which, (sums - np.rint(sums)) ** 2)
    return bool((squares < deviation**2 * (1.3 * many + 5 * np.sqrt(many) + 4)).all())


def _checksums(values: Real, key: Integers, size: int) -> Integers:
    """Of each ``size`` values on the last axis. That of a sum is the sum of theirs."""
    terms = values.astype(np.int64) % PRIME * key
    return np.add.reduceat(terms, np.arange(0, len(key), size), axis=-1) % PRIME
