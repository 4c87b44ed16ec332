"""Sums of the users' values through a modem and a running link, held against the formula."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, pdtr, pdtrc

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.transport import Reception, Transport
from ofdmfas.modems import AnalogModem, EnergyModem, Errors, Modem, ModemContext
from ofdmfas.modems.settings import MOST_REPEATS, AggregateKeys
from ofdmfas.numerics.arrays import Array, Real
from ofdmfas.theory.check import Comparison
from ofdmfas.validation.checks import finite_array

SAMPLE_ROUNDING = float(np.finfo(np.float32).eps)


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
        self._inaccuracy = self._transport.inaccuracy()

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
            count_gap=self.wrong_gap,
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


BLOCK = 2**18  # values of all users together, repeats included
DIGITAL_SYMBOLS = 8  # of analog values, that make a block of integers: codes must follow the CSI
SURE = 3.3  # standard deviations within a count's margin


class Sums(NamedTuple):
    """The ``estimate`` (length,), and the mean and the variance that it should have."""

    estimate: Real
    mean: Real
    variance: Real
    wrong: Real | None = None


class Summation:
    """``check`` holds all that it has sent against the formula.

    side_bits  what the modem has had the receiver tell the users
    """

    def __init__(
        self, transport: Transport, modem: Modem, keys: AggregateKeys, rng: np.random.Generator
    ) -> None:
        self._transport, self._modem, self._keys, self._rng = transport, modem, keys, rng
        self.check, self.side_bits = SumCheck(transport, modem), 0
        self.subcarriers = int(transport.scenario.ofdm.active.sum())

    def __call__(self, values: Real, *, levels: int = 2, margin: float | None = None) -> Sums:
        """Of (K, length) values. Those that are off by under a ``margin`` count as exact."""
        repeats, width = self._repeats(margin), 2 * self.subcarriers
        rows = DIGITAL_SYMBOLS if self._modem.integers else BLOCK // (len(values) * repeats * width)
        edges = [*range(0, values.shape[1], max(rows, 1) * width), values.shape[1]]
        blocks = [
            self._block(values[:, a:b], levels, repeats) for a, b in itertools.pairwise(edges)
        ]
        parts = zip(*blocks, strict=True)
        return Sums(*(np.concatenate(part) for part in parts if part[0] is not None))

    def counts(self, marks: Array, near: Real | float) -> Sums:
        """How many users have marked each column of (K, length), before any rounding.

        They send their marks less ``near`` over K, so that counts near that suffer no wrong gain.
        """
        if self._modem.integers:
            return self(marks.astype(float))
        centre = near / len(marks)
        peak = np.maximum(centre, 1 - centre)
        sums = self((marks - centre) / peak, margin=0.5 / float(np.max(peak)))
        return Sums(near + peak * sums.estimate, near + peak * sums.mean, peak**2 * sums.variance)

    def _repeats(self, margin: float | None) -> int:
        keys, own = self._keys, self._modem.airtime
        if keys.airtime:
            return int(keys.airtime / own) if own else 1
        if keys.repeats or not margin:
            return keys.repeats or 1
        link = self._transport.forecast().link_error
        return min(math.ceil(link.noise.mean() * (SURE / margin) ** 2) or 1, MOST_REPEATS)

    def _block(self, values: Real, levels: int, repeats: int) -> Sums:
        modem, sent = self._modem, np.repeat(values, repeats, axis=1)
        context = ModemContext(
            users=len(sent),
            subcarriers=self.subcarriers,
            length=sent.shape[1],
            levels=levels,
            error_rate=self._keys.error_rate,
            airtime=self._keys.airtime,
            seed=(int(self._rng.integers(2**63)),),
            predict=lambda: self._transport.forecast().link_error,
        )
        name, shape = type(modem).__name__, ("symbols", len(sent), self.subcarriers)
        symbols = _checked(f"{name}.encode", modem.encode(sent.copy(), context), complex, shape)
        reception = self._transport.send(symbols)
        ideal, noise = self._transport.ideal(symbols), reception.noise
        decoded = modem.decode(reception.sums, context)
        estimate = _checked(f"{name}.decode", decoded, float, (context.length,))
        errors = modem.errors(sent, ideal + reception.bias, noise, context)
        self.side_bits += modem.side_bits(context)
        self.check.add(sent, ideal, reception, estimate, errors, context)
        return _averaged(estimate, errors, repeats)


def _checked(name: str, given: Array, kind: type, shape: tuple[int | str, ...]) -> Array:
    """What a user's modem returns. A text in the shape stands for any size."""
    array = finite_array(f"what {name} returns", given, kind)
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any((isinstance(a, int) and a != b) or not b for a, b in sizes):
        raise InputError(f"{name} must return the shape {shape}, got {array.shape}")
    return array


def _averaged(estimate: Real, errors: Errors, repeats: int) -> Sums:
    parts = np.reshape([estimate, errors.mean, errors.variance / repeats], (3, -1, repeats)).mean(2)
    return Sums(parts[0], parts[1], parts[2], errors.wrong if repeats == 1 else None)
