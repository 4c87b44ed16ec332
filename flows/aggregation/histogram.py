"""Histograms, as sums of one-hot vectors."""

from collections.abc import Iterator

import numpy as np

from ofdmfas.flows.aggregation.ranges import range_of
from ofdmfas.flows.aggregation.summation import Summation
from ofdmfas.flows.aggregation.task import NUMBER, Score, Task
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.modems import Errors
from ofdmfas.modems.rounding import rounded
from ofdmfas.modems.settings import AggregateKeys
from ofdmfas.numerics.arrays import Real
from ofdmfas.validation.checks import check_whole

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
        users = self.rows.users
        for _, values in self.rows.slices(growth=self._bins):
            bins = np.where(
                np.isnan(values), -1, np.searchsorted(self.edges[1:-1], values, "right")
            )
            marks = np.equal.outer(bins, np.arange(self._bins)).reshape(users, -1)
            counts, exact = summation.counts(marks, 0.0), marks.sum(0).astype(float)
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
