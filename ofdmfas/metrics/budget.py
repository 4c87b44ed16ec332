"""The analytical MSE by cause, and how well it is known."""

import math
from collections import defaultdict

import numpy as np

from ofdmfas.numerics.arrays import Real
from ofdmfas.theory.hardware import NOISE
from ofdmfas.theory.linear import Expectation


class Budget:
    """Sums over ``ticks`` ticks. Every figure is a mean over them, and NaN before the first."""

    def __init__(self) -> None:
        self.ticks = 0
        self._misalignment, self._added = np.zeros((3, 1)), np.zeros(1)
        self._linear_noise = 0.0
        self._power: dict[str, float] = defaultdict(float, {NOISE: 0.0})
        self._error: dict[str, float] = defaultdict(float)
        self._gain_change: dict[str, float] = defaultdict(float)

    def add(self, expected: Expectation, ticks: int, misalignment: Real) -> Real:
        """Take its variants' sums (variants, n). Returns what noise and distortion add, (n,)."""
        added, (noise, *means) = expected.added, expected.means
        self.ticks += ticks
        self._misalignment = self._misalignment + misalignment[[0, 1, 2 % len(misalignment)]]
        self._added = self._added + ticks * added
        self._linear_noise += ticks * noise
        for term, mean in zip(expected.terms, means, strict=True):
            power = ticks * mean
            self._power[term.cause] += power
            self._gain_change[term.cause] += ticks * term.gain_change
            if term.accuracy:
                unknown = math.isinf(term.accuracy)
                self._error[term.cause] += math.inf if unknown else term.accuracy * power
        return added

    @property
    def by_subcarrier(self) -> Real:
        """The whole MSE on the active ones."""
        return np.asarray((self._misalignment[0] + self._added) / self._count)

    @property
    def linear(self) -> tuple[float, float]:
        """Misalignment and noise by the linear model."""
        return float(self._misalignment[2].mean() / self._count), self._linear_noise / self._count

    @property
    def filter_bias(self) -> float:
        return float((self._misalignment[1] - self._misalignment[0]).mean() / self._count)

    @property
    def terms(self) -> dict[str, float]:
        """Misalignment beyond the linear model's is put down to the causes that change the gain."""
        misalignment = float(self._misalignment[0].mean() / self._count)
        changes = sum(self._gain_change.values())
        excess = max(misalignment - self.linear[0], 0.0) if changes else 0.0
        return {"misalignment": misalignment - excess} | {
            cause: power / self._count + excess * self._gain_change[cause] / (changes or 1)
            for cause, power in self._power.items()
        }

    @property
    def errors(self) -> dict[str, float]:
        """By how much each term that is an approximation may be off."""
        return {cause: error / self._count for cause, error in self._error.items()}

    @property
    def _count(self) -> float:
        return self.ticks or math.nan
