"""Measured and analytical errors, summed value by value."""

import math

import numpy as np

from ofdmfas.flows.aggregation.scaling import Scaling
from ofdmfas.link.modem import Reception
from ofdmfas.metrics.check import ROUNDINGS, Comparison
from ofdmfas.numerics.arrays import Complex, Real

SAMPLE_ROUNDING = float(np.finfo(np.float32).eps)


class Score:
    """Sums over ``length`` values, of the normalized sum and of the function's result.

    Given the data, a received sum is Gaussian: its mean is off by the misalignment, and its
    variance is the combiner's noise. Its squared error has the mean bias^2 + noise and the
    variance 4 bias^2 noise + 2 noise^2. Distortion is not Gaussian, and strikes whole symbols.

    inaccuracy  by what share of the MSE each term of the formula may be off
    """

    def __init__(self, scaling: Scaling, length: int) -> None:
        self._scaling, self._length = scaling, length
        # Errors are squared in this unit, so that no scale of data overflows or vanishes.
        self._unit = (scaling.scale if scaling.recipe.linear else scaling.peak) or 1.0
        self._sum = np.zeros(4)  # measured, analytical, variance, filter bias
        self._wanted = 0.0
        self._result = np.zeros(3)  # measured, analytical, variance
        self._by_symbol = np.zeros(2)  # the expected error, and the variance about it
        self.inaccuracy: dict[str, float] = {}

    def add_symbols(self, sent: Complex, reception: Reception) -> None:
        """Take symbols (T, K, N) that were distorted, to see how much their errors scatter."""
        expected = (abs(reception.filtered) ** 2 + reception.noise).sum(1)
        excess = (abs(reception.sums - sent.sum(1)) ** 2).sum(1) - expected
        self._by_symbol += expected.sum(), len(excess) * excess.var()

    def add_sums(
        self, wanted: Real, error: Real, bias: Real, filtered: Real, noise: Real, units: Real
    ) -> None:
        """Take a slice of the normalized sums, their errors, and the formula's terms for each."""
        self._wanted += float((wanted**2).sum())
        expected, variance = bias**2 + noise, 4 * filtered**2 * noise + 2 * noise**2
        self._sum += [t.sum() for t in (error**2, expected, variance, filtered**2 - bias**2)]
        if self._scaling.recipe.linear:
            self._result[1:] += (expected * units**2).sum(), (variance * units**4).sum()

    def add_results(
        self, estimate: Real, exact: Real, mean: Real, noise: Real, units: Real
    ) -> None:
        """Take the same slice's results. ``mean`` is the normalized sum that was expected."""
        scaling, unit = self._scaling, self._unit
        with np.errstate(all="ignore"):  # a post that has no finite moments gives NaN
            self._result[0] += (((estimate - exact) / unit) ** 2).sum()
            if not scaling.recipe.linear:
                total, deviation = (
                    scaling.restore(mean, units),
                    scaling.scale * units * np.sqrt(noise),
                )
                self._result[1:] += np.sum(scaling.recipe.moments(total, deviation, exact, unit), 1)

    def figures(self) -> dict[str, float]:
        """The errors of the result, in its own units."""
        measured, analytical, variance = self._result.tolist()
        unit, length = self._unit, self._length
        deviation = max(math.sqrt(variance), self._scatter * analytical)
        return {
            "mse_measured": measured / length * unit * unit,
            "mse_analytical": analytical / length * unit * unit,
            "standard_error": deviation / length * unit * unit,
            "rms_error": math.sqrt(measured / length) * unit,
        }

    @property
    def comparison(self) -> Comparison:
        """Of the normalized sum's MSE."""
        measured, analytical, variance, bias = self._sum.tolist()
        # A combiner that has given up, w = 0, lets in no noise, and leaves rounding alone.
        error = math.hypot(math.sqrt(variance), SAMPLE_ROUNDING * analytical) or 1.0
        error, mean = max(error, self._scatter * analytical), analytical / self._length
        return Comparison(
            measured=measured / self._length,
            analytical=mean,
            filter_bias=bias / self._length,
            standard_error=error / self._length,
            errors={cause: share * mean for cause, share in self.inaccuracy.items()},
        )

    @property
    def _scatter(self) -> float:
        """The standard error that distorted symbols show, as a share of the MSE."""
        expected, variance = self._by_symbol.tolist()
        return math.sqrt(variance) / expected if expected else 0.0

    @property
    def of_nothing(self) -> float:
        """The normalized sum's MSE, had nothing been sent."""
        return self._wanted / self._length or math.inf

    def caveats(self) -> tuple[str, ...]:
        """Where the rounding of the data, which the formula leaves out, rivals the error."""
        scaling, error = self._scaling, math.sqrt(self.comparison.analytical) / ROUNDINGS
        if error * scaling.scale < np.spacing(scaling.recipe.total(abs(scaling.first))[0]):
            return ("the error is near the rounding of the values themselves",)
        return ()
