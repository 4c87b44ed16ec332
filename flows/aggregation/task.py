"""What every kind of function does with sums over the air, and how its errors add up."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ofdmfas.flows.aggregation.summation import Summation
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.numerics.arrays import Real

DEFAULT_BITS = 8


class Score:
    """The results' measured and analytical errors, value by value.

    They are squared in a ``unit``, so that no scale of data overflows or vanishes.
    """

    def __init__(self, unit: float) -> None:
        self.unit = unit or 1.0
        self._sums = np.zeros(4)  # measured, analytical, variance, count
        self.wrong = np.zeros(3)  # measured, analytical, count

    def add(self, error: Real, expected: Real | float, variance: Real | float) -> None:
        """Errors, and the mean and the variance of (error / unit)^2."""
        with np.errstate(all="ignore"):  # a post that has no finite moments gives NaN
            squares = (error / self.unit) ** 2
        self._sums += np.array([squares.sum(), np.sum(expected), np.sum(variance), error.size])

    def add_wrong(self, wrong: Real, chance: Real) -> None:
        """Where a link without error would give one exact result: which differ, and how likely."""
        self.wrong += wrong.sum(), chance.sum(), wrong.size

    def figures(self, scatter: float) -> dict[str, float]:
        """In the result's own units. The standard error is at least ``scatter`` of the MSE."""
        (measured, analytical, variance, count), unit = self._sums.tolist(), self.unit
        wrong, expected, tried = self.wrong.tolist()
        rates = {"error_rate": wrong, "error_rate_analytical": expected} if tried else {}
        return {
            "mse_measured": measured / count * unit * unit,
            "mse_analytical": analytical / count * unit * unit,
            "standard_error": max(math.sqrt(variance), scatter * analytical) / count * unit * unit,
            "rms_error": math.sqrt(measured / count) * unit,
        } | {name: total / tried for name, total in rates.items()}


class Task(ABC):
    """One function of some data, all of which has been checked once it is made.

    spread     (K,): the rms of each user's symbols, at most 1
    side_bits  that go over the control link
    bits       of a value, where it is quantized
    edges      of a histogram's bins
    left_out   the rows for which the others stood in
    share      once it is done, its error against that of sending nothing; None if it is exact
    gain       that the receiver last put on the sums, beyond the design's
    """

    name: str
    score: Score
    bits: int | None = None
    edges: Real | None = None
    share: float | None = None
    gain = 1.0

    def __init__(self, rows: UserData) -> None:
        self.rows, self.left_out = rows, np.zeros(0, int)
        self.spread: Real = np.ones(rows.users)
        self.side_bits = rows.users * rows.length * rows.gaps  # which values are missing

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the result."""
        return (self.rows.columns,)

    @abstractmethod
    def results(self, summation: Summation) -> Iterator[tuple[Real, Real]]:
        """The estimate and the exact result, slice by slice."""

    def caveats(self, mse: float) -> tuple[str, ...]:
        """Why the check need not apply, given the normalized sum's MSE."""
        return ()
