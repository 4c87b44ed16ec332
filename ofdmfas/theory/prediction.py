"""The analytical MSE summed over a run: by cause, by subcarrier and over time."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from ofdmfas.dsp.measurement import History, HistoryRecorder
from ofdmfas.model.problem import Design
from ofdmfas.numerics.arrays import Complex, Integers, Mask, Real
from ofdmfas.output.display import Brief
from ofdmfas.theory.effects import Chain, Statistics
from ofdmfas.theory.expectation import Expectation, Moment, theory_of
from ofdmfas.theory.hardware import NOISE, Term
from ofdmfas.theory.signal import UNKNOWN, SymbolStatistics, levels_of


@attrs.frozen(eq=False)
class Prediction(Brief):
    """The analytical MSE of a run, by cause, in units of one symbol's power.

    Attributes:
        symbols: The number of ticks that it covers.
        misalignment: The error from users that arrive with a gain other than 1, by the linear
            model.
        noise: The error from the noise, by the linear model, which knows of no distortion.
        filter_bias: By how much the simulator's finite delay filters shift the MSE.
        by_subcarrier: The MSE of each subcarrier, (N,), in FFT order.
        history: The MSE over time, in bins of ticks.
        terms: The whole MSE, by cause.
        errors: By how much each term that is an approximation may be off.

    Example:
        >>> from ofdmfas import flows
        >>> sorted(flows.run({"control.scheme": "fpa"}, symbols=100).prediction.terms)
        ['misalignment', 'noise']
    """

    symbols: int
    misalignment: float
    noise: float
    filter_bias: float
    by_subcarrier: Real
    history: History
    terms: Mapping[str, float] = attrs.field(kw_only=True)
    errors: Mapping[str, float] = attrs.field(factory=dict, kw_only=True)

    @property
    def mse(self) -> float:
        """The analytical MSE, with all terms."""
        return sum(self.terms.values())

    @property
    def mse_linear(self) -> float:
        """The analytical MSE by the linear model alone, without distortion."""
        return self.misalignment + self.noise

    def with_term(self, cause: str, part: float, *, counted: bool = True) -> "Prediction":
        """Return it with a term of its own for what it has ``counted`` as misalignment, or not."""
        rest = self.terms["misalignment"]
        part = float(np.clip(part, 0, rest if counted else math.inf))
        terms = {"misalignment": rest - part * counted, cause: part}
        return attrs.evolve(self, terms={**self.terms, **terms})


class Budget:
    """Sums the expected error over ticks, by cause and by subcarrier.

    accuracy  the relative error that the whole of it may have, by its cause
    """

    def __init__(self, active: Mask, accuracy: Mapping[str, float] | None = None) -> None:
        self._active, self._accuracy, self._recorder = active, accuracy or {}, HistoryRecorder()
        self._ticks, self._linear_noise = 0, 0.0
        self._misalignment, self._added = np.zeros((3, 1)), np.zeros(1)
        self._power: dict[str, float] = defaultdict(float, {NOISE: 0.0})
        self._error: dict[str, float] = defaultdict(float)
        self._gain_change: dict[str, float] = defaultdict(float)

    def take(self, expected: Expectation, ticks: int, misalignment: Real) -> None:
        """Count ticks that share an expectation, given each variant's sum (variants, n)."""
        noise, *means = expected.means
        self._ticks += ticks
        self._misalignment = self._misalignment + misalignment[[0, 1, 2 % len(misalignment)]]
        self._added = self._added + ticks * expected.added
        self._linear_noise += ticks * noise
        for term, mean in zip(expected.terms, means, strict=True):
            power = ticks * mean
            self._power[term.cause] += power
            self._gain_change[term.cause] += ticks * term.gain_change
            if term.accuracy:
                unknown = math.isinf(term.accuracy)
                self._error[term.cause] += math.inf if unknown else term.accuracy * power

    def prediction(self) -> Prediction:
        """The means so far, which are NaN before the first tick.

        Misalignment beyond the linear model's is put down to the causes that change the gain.
        """
        count, by_subcarrier = self._ticks or math.nan, np.zeros(len(self._active))
        by_subcarrier[self._active] = (self._misalignment[0] + self._added) / count
        exact, filtered, linear = (self._misalignment.mean(1) / count).tolist()
        changes = sum(self._gain_change.values())
        excess = max(exact - linear, 0.0) if changes else 0.0
        terms = {"misalignment": exact - excess}
        for cause, power in self._power.items():
            terms[cause] = power / count + excess * self._gain_change[cause] / (changes or 1)
        errors = {cause: error / count for cause, error in self._error.items()}
        errors |= {cause: share * sum(terms.values()) for cause, share in self._accuracy.items()}
        means = linear, self._linear_noise / count, filtered - exact, by_subcarrier
        return Prediction(self._ticks, *means, self._recorder.history(), terms=terms, errors=errors)


def predict(chain: Chain, design: Design, symbols: SymbolStatistics, weights: Real) -> Prediction:
    """The MSE of a design at time 0, with no run."""
    theory, budget = theory_of(chain), Budget(chain.numerology.active)
    z = np.vander([-1.0 + 0j], theory.variation.terms, increasing=True)
    expected = theory.expect(design, 0, Moment(0, z.repeat(len(design.b), 0), symbols))
    budget.take(expected, 1, (abs(expected.a @ z[0] - weights) ** 2).sum(2))
    return budget.prediction()


class Predictor(Budget):
    """Sums a theory's formula tick by tick, for each of its variants.

    The weight of user k in the estimate is e[t, n, k] = sum_p a[n, k, p] z[t, k, p], where a
    holds the design and z the powers of time in the channel's polynomial, turned by the user's
    oscillator. Sums over n are taken once an expectation.
    """

    def __init__(self, chain: Chain, offset: Real | None) -> None:
        super().__init__((grid := chain.numerology).active)
        self._theory = theory_of(chain, offset)
        self._centre = float(grid.centre(0)) * grid.fft_size / grid.symbol_samples
        self._ranks = grid.indices[self._active] + grid.subcarriers // 2

    def use(self, design: Design, symbols: Statistics) -> None:
        """Apply this design, with the antennas' true positions, to such symbols from now on."""
        self._design, self._symbols = design, symbols
        self._stretch: tuple[int, int] | None = None  # of the expectations that are known

    def add(
        self, tick: int, scored: Mask, rotation: Complex | None, timing_error: Real | None
    ) -> None:
        """Take a chunk of independent, unit-power symbols.

        ``rotation`` (T, K) turns each user, and ``timing_error`` (T, K) delays it.
        """
        values = np.zeros(len(scored))
        for ticks, expected, z in self._stretches(tick, scored, rotation, timing_error):
            if z is None:
                by_tick, steady = expected.steady
                by_subcarrier = len(ticks) * steady
            else:
                a, z = expected.a.swapaxes(1, 2), z.swapaxes(0, 1)  # (V, K, n, P) and (K, T, P)
                if timing_error is None:
                    over_n, over_t = a[0].sum(1, keepdims=True), z.sum(1, keepdims=True)
                else:
                    slopes = self._slopes(timing_error[ticks])
                    over_n, over_t = slopes @ a[0], slopes.swapaxes(1, 2) @ z
                by_tick = _squared_misses(z, a[0], over_n).sum(0) / a.shape[2]
                by_subcarrier = _squared_misses(a, z, over_t).sum(1)
            self.take(expected, len(ticks), by_subcarrier)
            values[ticks] = by_tick + sum(expected.means[1:])
        self._recorder.add(tick, values, scored)

    def add_data(
        self,
        tick: int,
        scored: Mask,
        rotation: Complex | None,
        timing_error: Real | None,
        c: Complex,
    ) -> Complex:
        """Take a chunk with the symbols (T, K, N) that were sent, and return its terms (T, 3, N).

        They are sum_k (e[k] - 1) c[k] for the exact and for the filtered delays, and the variance
        of noise and distortion.
        """
        terms, values = np.zeros((3, len(scored), len(self._active)), complex), np.zeros(len(c))
        c = c[..., self._active]
        levels = None if None in self._symbols else levels_of(c)
        for ticks, expected, z in self._stretches(tick, scored, rotation, timing_error, levels):
            if z is None:
                miss = (expected.a[..., 0] - 1).transpose(1, 2, 0)
                errors = (c[ticks].transpose(2, 0, 1) @ miss).transpose(2, 1, 0)
            else:
                e = z.swapaxes(0, 1) @ expected.a.transpose(0, 2, 3, 1)  # (V, K, T, n)
                if timing_error is not None:
                    e *= self._slopes(timing_error[ticks])
                errors = ((e - 1) * c[ticks].swapaxes(0, 1)).sum(1)
            squared = errors.real**2 + errors.imag**2
            self.take(expected, len(ticks), squared.sum(1))
            cells, added = np.ix_(ticks, self._active), expected.added
            values[ticks] = squared[0].mean(1) + added.mean()
            terms[0][cells], terms[1][cells], terms[2][cells] = errors[0], errors[1], added
        self._recorder.add(tick, values, scored)
        return terms.swapaxes(0, 1)

    def _slopes(self, timing_error: Real) -> Complex:
        """What the delays (T, K) do on the active subcarriers, (K, T, n). Powers beat exp."""
        size = len(self._active)
        step = np.exp(-2j * np.pi / size * timing_error.T)
        powers = step[..., None].repeat(size, 2)
        powers[..., 0] = np.exp(2j * np.pi * (size // 2) / size * timing_error.T)
        return np.asarray(powers.cumprod(2).take(self._ranks, 2))

    def _stretches(
        self,
        tick: int,
        scored: Mask,
        rotation: Complex | None,
        timing_error: Real | None,
        levels: Integers | None = None,
    ) -> Iterator[tuple[Integers, Expectation, Complex | None]]:
        """A chunk's scored ticks that share an expectation, with their z: None if nothing turns.

        Each expectation is made at its first scored tick, so that chunks change nothing.
        """
        variation, ticks = self._theory.variation, np.flatnonzero(scored)
        still = timing_error is None and (rotation is None or (rotation == 1).all())
        while len(ticks):
            first, lengths = tick + int(ticks[0]), (variation.length, self._theory.span)
            stretch = segment, _ = first // lengths[0], first // lengths[1]
            end = min((index + 1) * length for index, length in zip(stretch, lengths, strict=True))
            count = ticks.searchsorted(end - tick)
            within, ticks = ticks[:count], ticks[count:]
            if stretch != self._stretch:
                self._stretch, self._known = stretch, dict[int | None, Expectation]()
            for level in [None] if levels is None else np.unique(levels[within]).tolist():
                some = within if levels is None else within[levels[within] == level]
                z = None
                if not still or variation.terms > 1:
                    u = variation.u(segment, tick + some + self._centre)
                    turn = np.ones((1, len(self._design.b))) if rotation is None else rotation[some]
                    z = np.vander(u, variation.terms, increasing=True)[:, None] * turn[..., None]
                if level not in self._known:
                    moment = Moment(
                        tick + int(some[0]),
                        np.ones((len(self._design.b), 1), complex) if z is None else z[0],
                        self._symbols.get(level, UNKNOWN),
                        None if timing_error is None else timing_error[some[0]],
                        level,
                    )
                    self._known[level] = self._theory.expect(self._design, segment, moment)
                yield some, self._known[level], z


def _squared_misses(rows: Complex, others: Complex, summed: Complex) -> Real:
    """For each row (..., I, L), the sum over the others (K, J, L) of |u row . other - 1|^2.

    u is any factor of size 1, and ``summed`` (K, I or 1, L) the sum of u other.
    """
    square = ((rows @ (others.swapaxes(1, 2) @ others.conj())) * rows.conj()).real.sum(-1)
    return np.asarray(square - 2 * (rows * summed).real.sum(-1) + others.shape[1])


class Errors(NamedTuple):
    """What is expected of each sum (T, n): a known ``bias``, and the variances of the rest."""

    bias: Real | Complex
    misalignment: Real
    noise: Real


class ErrorSums(Budget):
    """Sums ``Errors`` that are given tick by tick."""

    def add(self, tick: int, scored: Mask, errors: Errors | None) -> Complex:
        """Take those of a chunk's scored ticks, and return its terms as ``Predictor`` does."""
        terms = np.zeros((3, len(scored), len(self._active)), complex)
        values = np.zeros(len(scored))
        if errors:
            cells = np.ix_(np.flatnonzero(scored), self._active)
            terms[0][cells] = terms[1][cells] = errors.bias
            terms[2][cells] = errors.misalignment + errors.noise
            parts = np.array([abs(errors.bias) ** 2 + errors.misalignment, errors.noise])
            noise, misses = parts[1].mean(0), parts[0].sum(0)
            expected = Expectation(np.empty(0, complex), noise, [Term(NOISE, noise)])
            self.take(expected, int(scored.sum()), np.array([misses, misses]))
            values[scored] = parts.sum(0).mean(1)
        self._recorder.add(tick, values, scored & bool(errors))
        return terms.swapaxes(0, 1)
