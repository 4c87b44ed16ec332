"""The check of what a link delivered against the formula, whatever the function."""

import math

import numpy as np
from scipy.special import ndtri, pdtr, pdtrc

from ofdmfas.link.transport import Reception, Transport
from ofdmfas.metrics.check import Comparison
from ofdmfas.modems import AnalogModem, EnergyModem, Errors, Modem, ModemContext
from ofdmfas.numerics.arrays import Array, Real

SAMPLE_ROUNDING = float(np.finfo(np.float32).eps)
ENERGY_ACCURACY = 0.01  # of that formula, which takes leakage as Gaussian


class SumCheck:
    """It is on the decoded sums where the modem is linear, and else on the symbols under them.

    Given the data, such a value is Gaussian: its mean is off by the misalignment, and its variance
    is the noise. Its squared error has the mean bias^2 + noise and the variance
    4 bias^2 noise + 2 noise^2. Distortion and energies are not Gaussian, so there the scatter
    between symbols counts too.

    wrong  of exact sums: how many were not, how many should have been, and of how many
    """

    def __init__(self, transport: Transport, modem: Modem) -> None:
        self._transport, self._modem = transport, modem
        self._sums = np.zeros(6)  # measured, analytical, variance, filter bias, wanted, count
        self._by_symbol = np.zeros(4)  # the expected error; the count, sum and square of the rest
        self._inaccuracy: dict[str, float] = {}
        self.wrong = np.zeros(3)

    def add(
        self,
        values: Real,
        ideal: Array,
        reception: Reception,
        estimate: Real,
        errors: Errors,
        context: ModemContext,
    ) -> None:
        """Take a block."""
        modem, wanted, noise = self._modem, values.sum(0), reception.noise
        if errors.wrong is not None:
            self.wrong += (estimate != wanted).sum(), errors.wrong.sum(), len(wanted)
        if type(modem) in (AnalogModem, EnergyModem):
            filtered = modem.decode(ideal + reception.filtered, context)
            off = np.array([estimate, errors.mean, filtered]) - wanted
            self._add_values(np.array([wanted, *off]), errors.variance)
        else:
            rows = np.array([ideal, reception.sums - ideal, reception.bias, reception.filtered])
            for part in [rows.real, rows.imag][: 1 + modem.coherent]:
                self._add_values(part, noise / (1 + modem.coherent))
        if self._transport.distorts or not modem.coherent:
            expected = (abs(reception.filtered) ** 2 + noise).sum(1)
            excess = (abs(reception.sums - ideal) ** 2).sum(1) - expected
            self._by_symbol += expected.sum(), len(excess), excess.sum(), excess @ excess

    def _add_values(self, rows: Real, noise: Real) -> None:
        wanted, error, bias, filtered = rows
        variance = 4 * filtered**2 * noise + 2 * noise**2
        terms = error**2, bias**2 + noise, variance, filtered**2 - bias**2, wanted**2
        self._sums += [*(term.sum() for term in terms), wanted.size]

    def finish(self) -> None:
        """Once all has been sent."""
        own = {} if self._modem.coherent else {"energy": ENERGY_ACCURACY}
        self._inaccuracy = self._transport.inaccuracy() | own

    @property
    def comparison(self) -> Comparison:
        """Of the normalized sum's MSE."""
        measured, analytical, variance, bias, _, count = self._sums.tolist()
        # A combiner that has given up, w = 0, lets in no noise, and leaves rounding alone.
        error = math.hypot(math.sqrt(variance), SAMPLE_ROUNDING * analytical) or 1.0
        error, count = max(error, self.scatter * analytical), count or 1
        return Comparison(
            measured=measured / count,
            analytical=analytical / count,
            filter_bias=bias / count,
            standard_error=error / count,
            errors={cause: share * analytical / count for cause, share in self._inaccuracy.items()},
        )

    @property
    def wrong_gap(self) -> float:
        """The count of wrong sums from Poisson's mean, as so many standard errors of a Gaussian.

        It is 0 under distortion, whose tails the formula does not know.
        """
        count, expected, _ = self.wrong.tolist()
        if self._transport.distorts:
            return 0.0
        at_least, at_most = pdtrc(count - 1, expected) if count else 1.0, pdtr(count, expected)
        return float(
            np.sign(count - expected) * -ndtri(np.clip(min(at_least, at_most), 1e-300, 0.5))
        )

    @property
    def scatter(self) -> float:
        """The standard error that such symbols show, as a share of the MSE."""
        expected, count, total, squares = self._by_symbol.tolist()
        return math.sqrt(max(squares - total**2 / count, 0)) / expected if expected else 0.0

    @property
    def of_nothing(self) -> float:
        """The normalized sum's MSE, had nothing been sent."""
        return float(self._sums[4] / (self._sums[5] or 1)) or math.inf
