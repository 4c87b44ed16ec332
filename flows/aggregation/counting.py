"""Sums that must come out exact, and the quantiles and histograms that count users by them."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from ofdmfas.flows.aggregation.summation import NUMBER, Summation, Sums, joined
from ofdmfas.flows.aggregation.task import DEFAULT_BITS, Score, Task
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.modems import DigitalModem, Errors, LinkError
from ofdmfas.modems.modem import OutOfReachError, rounded
from ofdmfas.modems.settings import MOST_REPEATS, AggregateKeys
from ofdmfas.numerics.arrays import Array, Integers, Real
from ofdmfas.validation.checks import check_whole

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


class Quantile(Task):
    """On 2^bits levels from end to end of the range, and between two users' as NumPy has it."""

    def __init__(self, rows: UserData, name: str, share: float, keys: AggregateKeys) -> None:
        super().__init__(rows)
        self.name, self._share, self.bits = name, share, keys.bits or DEFAULT_BITS
        self._low, high = rows.value_range(keys.range)
        self._step = (high / 2 - self._low / 2) / (2**self.bits - 1) * 2
        self.side_bits += 0 if keys.range else 2 * NUMBER * (rows.users + 1)
        self.score = Score(self._step)

    def results(self, summation: Summation) -> Iterator[tuple[Real, Real]]:
        counter = ExactSums(summation)
        for _, values in self.rows.slices(2 * summation.subcarriers):
            ordered, present = np.sort(values, axis=0), (~np.isnan(values)).sum(0)
            place, columns = (self._share * (present - 1)).round(9), np.arange(len(present))
            ranks, upper = np.array([np.floor(place), np.ceil(place)], int), place % 1
            weights = np.array([1 - upper, upper])
            exact = (weights * ordered[ranks, columns]).sum(0)
            levels = np.rint((values - self._low) / (self._step or 1))
            right = np.sort(levels, axis=0)[ranks, columns]
            rounding = (weights * right).sum(0) - (exact - self._low) / (self._step or 1)
            found, moments = right.copy(), np.zeros((3, len(present)))
            for side, wanted in enumerate(weights > 0):
                if wanted.any():
                    above = (present - ranks[side] - 0.5)[wanted]
                    found[side, wanted], chances, misses = self._search(
                        counter, levels[:, wanted], above, right[side, wanted]
                    )
                    more = (rounding[wanted] + weights[side, wanted] * misses) ** 2
                    more -= rounding[wanted] ** 2
                    moments[:, wanted] += [(chances * more**n).sum(0) for n in range(3)]
            estimate = self._low + self._step * (weights * found).sum(0)
            self.score.add(estimate - exact, rounding**2 + moments[1], moments[2])
            self.score.add_wrong((found != right).any(0), moments[0])
            yield estimate, exact

    def _search(
        self, counter: ExactSums, levels: Real, above: Real, right: Real
    ) -> tuple[Real, Real, Real]:
        """The highest level with more than ``above`` users at or over it.

        Also, for each round, the chance that it is the first to go wrong, and by how many levels
        the search would then miss: later rounds lead back to that threshold.
        """
        found, chances, misses = np.zeros(len(right)), [], []
        for bit in reversed(range(self.bits or 0)):
            threshold, so_far = found + 2**bit, (right - found) // 2 ** (bit + 1) == 0
            counts = counter.counts(levels >= threshold, above, reach=2)
            side = np.where(right >= threshold, 1, -1)
            deviation = np.sqrt(counts.variance) + 1e-100
            gaussian = ndtr(side * (above - counts.mean) / deviation)
            close = abs((levels >= threshold).sum(0) - above) < 1
            chance = gaussian if counts.wrong is None else close * counts.wrong / 2
            chances.append(so_far * chance)
            misses.append(threshold - (side > 0) - right)
            found = np.where(counts.estimate > above, threshold, found)
            self.side_bits += len(found)  # which way the threshold moves
        return found, np.array(chances), np.array(misses)


USUAL_BITS, MOST_BITS = 4, 12


class Histogram(Task):
    """How many users lie in each of 2^bits equal bins. The last holds its upper edge too."""

    name, edges = "histogram", np.zeros(0)

    def __init__(self, rows: UserData, keys: AggregateKeys) -> None:
        super().__init__(rows)
        self.bits = keys.bits or USUAL_BITS
        check_whole("the bits of a histogram", self.bits, 1, MOST_BITS)
        low, high = rows.value_range(keys.range)
        self._bins, self.score = 2**self.bits, Score(1.0)
        margin = 0.0 if low < high else 0.5
        self.edges = np.linspace(low - margin, high + margin, self._bins + 1)
        self.side_bits += 0 if keys.range else 2 * NUMBER * (rows.users + 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.columns, self._bins

    def results(self, summation: Summation) -> Iterator[tuple[Real, Real]]:
        users, counter = self.rows.users, ExactSums(summation)
        for _, values in self.rows.slices(growth=self._bins):
            bins = np.searchsorted(self.edges[1:-1], values, "right")
            bins[np.isnan(values)] = -1
            marks = np.equal.outer(bins, np.arange(self._bins)).reshape(users, -1)
            counts, exact = counter.counts(marks), marks.sum(0).astype(float)
            estimate, errors = np.rint(counts.estimate).clip(0, users) + 0.0, Errors(*counts[1:])
            if errors.wrong is None:
                errors = rounded(counts.mean, counts.variance, exact, users)
            assert errors.wrong is not None
            squared = (errors.mean - exact) ** 2 + errors.variance
            self.score.add(
                estimate - exact, squared, squared**2 * (1 / (errors.wrong + 1e-300) - 1)
            )
            self.score.add_wrong(estimate != exact, errors.wrong)
            yield estimate.reshape(-1, self._bins), exact.reshape(-1, self._bins)
