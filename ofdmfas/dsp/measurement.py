"""The measured MSE, overall and over time, in bounded memory."""

import math

import attrs
import numpy as np

from ofdmfas.errors import NotFiniteError
from ofdmfas.numerics.arrays import Complex, Mask, Real
from ofdmfas.numerics.compiled import kernel
from ofdmfas.output.display import Brief

BINS = 2048


@attrs.frozen(eq=False)
class History(Brief):
    """The MSE over time, in bins of ``width`` ticks, NaN where nothing was scored.

    Bins double in width as a run grows, so there are never more than 2048.
    """

    width: int
    symbols: Real
    mse: Real

    @property
    def ticks(self) -> Real:
        """The first tick of each bin."""
        return np.arange(len(self.mse), dtype=float) * self.width


class HistoryRecorder:
    """Builds a ``History`` chunk by chunk."""

    def __init__(self) -> None:
        self._width, self._end, self._bins = 1, 0, np.zeros((2, BINS))

    def add(self, tick: int, values: Real, scored: Mask) -> None:
        self._end = tick + len(values)
        while self._end > BINS * self._width:
            self._bins = np.pad(self._bins.reshape(2, -1, 2).sum(2), ((0, 0), (0, BINS // 2)))
            self._width *= 2
        _add_to_bins(self._bins, self._width, tick, values, scored)

    def history(self) -> History:
        counts, sums = self._bins[:, : math.ceil(self._end / self._width)].copy()
        return History(self._width, counts, sums / np.where(counts, counts, np.nan))


@kernel
def _add_to_bins(bins: Real, width: int, tick: int, values: Real, scored: Mask) -> None:
    for i in range(len(values)):
        if scored[i]:
            bins[0, (tick + i) // width] += 1
            bins[1, (tick + i) // width] += values[i]


@attrs.frozen(eq=False)
class Measurement(Brief):
    """The MSE as measured on the waveform. What too few ticks leave unknown is NaN.

    Arrays by subcarrier are in FFT order, with zeros on guards.

    Attributes:
        symbols: The number of ticks that were scored.
        mse: The mean squared error, in units of one symbol's power.
        standard_error: The standard error of ``mse``.
        by_subcarrier: The MSE of each subcarrier, (N,).
        standard_error_by_subcarrier: Its standard error, (N,).
        history: The MSE over time, in bins of ticks.

    Example:
        >>> from ofdmfas import flows
        >>> flows.run({"control.scheme": "fpa"}, symbols=100).measurement.by_subcarrier.shape
        (64,)
    """

    symbols: int
    mse: float
    standard_error: float
    by_subcarrier: Real
    standard_error_by_subcarrier: Real
    history: History


class ErrorMeter:
    """Accumulates |estimate - sum of the users' symbols|^2 over the active subcarriers.

    The variance comes from differences between successive symbols, so that a mean which drifts
    or steps with the design does not inflate the standard error.
    """

    def __init__(self, active: Mask) -> None:
        self._weights = np.asarray(active / active.sum())
        # Rows: the sum, the latest value, the sum of squared steps. The last column is overall.
        self._state = np.zeros((3, len(active) + 1))
        self._count, self._recorder = 0, HistoryRecorder()

    def add(self, tick: int, estimate: Complex, symbols: Complex, scored: Mask) -> None:
        """Take a chunk of estimates (T, N) and symbols (T, K, N)."""
        values = np.zeros(len(estimate))
        parts = estimate.view(estimate.real.dtype), symbols.view(symbols.real.dtype)
        error = np.empty(parts[0].shape[1], parts[0].dtype)
        self._count = _score(*parts, scored, self._weights, self._count, self._state, error, values)
        if not math.isfinite(self._state[0, -1]):
            raise NotFiniteError
        self._recorder.add(tick, values, scored)

    def measurement(self) -> Measurement:
        count, shown = self._count, np.append(self._weights > 0, True)
        mean = shown * self._state[0] / (count or np.nan)
        error = shown * np.sqrt(self._state[2] / (2 * count * (count - 1) or np.nan))
        history = self._recorder.history()
        return Measurement(count, float(mean[-1]), float(error[-1]), mean[:-1], error[:-1], history)


@kernel
def _score(
    estimate: Real,
    symbols: Real,
    scored: Mask,
    weights: Real,
    count: int,
    state: Real,
    error: Real,
    values: Real,
) -> int:
    sums, latest, steps, size = state[0], state[1], state[2], len(weights)
    squared = np.empty(size + 1)
    for tick in range(len(estimate)):
        if not scored[tick]:
            continue
        for i in range(2 * size):
            error[i] = estimate[tick, i]
        for k in range(symbols.shape[1]):
            for i in range(2 * size):
                error[i] -= symbols[tick, k, i]
        overall = 0.0
        for n in range(size):
            squared[n] = np.float64(error[2 * n]) ** 2 + np.float64(error[2 * n + 1]) ** 2
            overall += weights[n] * squared[n]
        squared[size] = values[tick] = overall
        for n in range(size + 1):
            sums[n] += squared[n]
            steps[n] += (count > 0) * (squared[n] - latest[n]) ** 2
            latest[n] = squared[n]
        count += 1
    return count
