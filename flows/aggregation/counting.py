"""Functions that count users: quantiles by a binary search, and histograms by one-hot vectors."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from ofdmfas.flows.aggregation.exact import ExactSums
from ofdmfas.flows.aggregation.scaling import range_of
from ofdmfas.flows.aggregation.summation import NUMBER, Summation
from ofdmfas.flows.aggregation.task import DEFAULT_BITS, Score, Task
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.modems import Errors
from ofdmfas.modems.modem import rounded
from ofdmfas.modems.settings import AggregateKeys
from ofdmfas.numerics.arrays import Real
from ofdmfas.validation.checks import check_whole


class Quantile(Task):
    """On 2^bits levels from end to end of the range, and between two users' as NumPy has it."""

    def __init__(self, rows: UserData, name: str, share: float, keys: AggregateKeys) -> None:
        super().__init__(rows)
        self.name, self._share, self.bits = name, share, keys.bits or DEFAULT_BITS
        self._low, high = range_of(rows, keys.range)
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
            chances.append(
                so_far * (gaussian if counts.wrong is None else close * counts.wrong / 2)
            )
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
        low, high = range_of(rows, keys.range)
        self._bins, self.score = 2**self.bits, Score(1.0)
        self.edges = np.linspace(
            *((low, high) if low < high else (low - 0.5, low + 0.5)), self._bins + 1
        )
        self.side_bits += 0 if keys.range else 2 * NUMBER * (rows.users + 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.columns, self._bins

    def results(self, summation: Summation) -> Iterator[tuple[Real, Real]]:
        users, counter = self.rows.users, ExactSums(summation)
        for _, values in self.rows.slices(growth=self._bins):
            bins = np.where(
                np.isnan(values), -1, np.searchsorted(self.edges[1:-1], values, "right")
            )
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
