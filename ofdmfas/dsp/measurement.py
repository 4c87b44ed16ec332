"""What is measured on a waveform: the MSE, in bounded memory, and the peaks and the leakage."""

import math

import attrs
import numpy as np

from ofdmfas.errors import InputError, NotFiniteError
from ofdmfas.model import Numerology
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
        bins = (tick + np.flatnonzero(scored)) // self._width
        np.add.at(self._bins[0], bins, 1.0)
        np.add.at(self._bins[1], bins, values[scored])  # in order, so chunks change no rounding

    def history(self) -> History:
        counts, sums = self._bins[:, : math.ceil(self._end / self._width)].copy()
        return History(self._width, counts, sums / np.where(counts, counts, np.nan))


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


SEGMENT = 16  # DFT lengths in one spectrum, so that the band's edge stays sharp


def aclr_db(samples: Complex, numerology: Numerology) -> float:
    """The power in the band over that in the worse adjacent one, of samples (count, channels).

    An adjacent band is as wide as the band, or reaches as far as the sample rate does.
    """
    if numerology.oversampling == 1:
        raise InputError("at oversampling 1 the samples hold no adjacent band")
    size = min(SEGMENT * numerology.fft_size, len(samples))
    pieces = np.lib.stride_tricks.sliding_window_view(samples, size, axis=0)[:: max(size // 2, 1)]
    power = (abs(np.fft.fft(pieces * np.hanning(size + 2)[1:-1])) ** 2).sum((0, 1), dtype=float)
    # The lowest subcarrier is on the band's lower edge, so the band is counted from half below it.
    centre = -0.5 / numerology.subcarriers * (1 - numerology.subcarriers % 2)
    band = np.round(np.fft.fftfreq(size, 1 / numerology.oversampling) - centre)
    below, inside, above = (power[band == which].sum() for which in (-1, 0, 1))
    return 10 * math.log10(inside / max(below, above, 1e-30 * inside)) if inside else math.nan


def papr_db(ticks: Complex) -> Real:
    """For each symbol and channel of (T, channels, S), its peak over that channel's mean power.

    Silent symbols are left out.
    """
    power = (ticks.real**2 + ticks.imag**2).astype(float)
    peak, mean = power.max(2), power.mean(2)
    sent = mean > 1e-2 * mean.mean(0)
    usual = (mean * sent).sum(0) / np.maximum(sent.sum(0), 1)
    return np.asarray(10 * np.log10((peak / np.where(usual, usual, 1))[sent]))
