"""Fractional delays as Kaiser-windowed sincs, steady or drifting."""

import cmath
import math

import attrs
import numpy as np
from scipy.special import i0

from ofdmfas.model.channel import delay_response
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import kernel
from ofdmfas.validation import limits


@attrs.frozen(eq=False)
class DelayFilter:
    """``impulse`` (..., length) delays by the wanted amounts plus ``bulk`` whole samples."""

    impulse: Real
    bulk: int
    numerology: Numerology

    def response(self) -> Complex:
        """What it does on each subcarrier with the bulk removed, (N, ...)."""
        grid, lags = self.numerology, np.arange(self.impulse.shape[-1]) - self.bulk
        limits.check_elements(subcarriers=grid.subcarriers, taps=len(lags))
        return np.asarray(np.inner(delay_response(grid.indices, lags, grid.fft_size), self.impulse))


def delay_filter(delay: Real, numerology: Numerology, taps: int) -> DelayFilter:
    """Filters of ``taps`` taps each for delays in samples of 1 / bandwidth, of either sign."""
    bulk, length = filter_extent(delay, numerology, taps)
    lag = np.arange(length) - bulk - (delay * numerology.oversampling)[..., None]
    return DelayFilter(windowed_sinc(lag, numerology, taps), bulk, numerology)


def filter_extent(delay: Real, numerology: Numerology, taps: int) -> tuple[int, int]:
    """Their bulk delay, by which none looks ahead, and their length. Too large ones are refused."""
    earliest, latest = (float(end) * numerology.oversampling for end in (delay.min(), delay.max()))
    if not (delay * numerology.oversampling % 1).any():  # whole samples take one tap each
        taps = 1
    bulk = -math.floor(min(earliest, 0) - taps / 2) - 1
    length = math.floor(latest + taps / 2) + bulk + 1
    limits.check_elements(paths=delay.size, taps=length)
    return bulk, length


def windowed_sinc(lag: Real, numerology: Numerology, taps: int) -> Real:
    """The filter's taps at these distances from its centre, in samples of the stream."""
    # The window can be as steep as the band beyond the outermost subcarrier allows.
    used = numerology.indices[numerology.active]
    half, free = taps / 2, 1 - max(2 * abs(used).max(), np.ptp(used) + 1) / numerology.fft_size
    beta = min(1.5 * taps * free, 20.0)
    window = i0(beta * np.sqrt(np.maximum(1 - (lag / half) ** 2, 0))) / i0(beta)
    impulse = np.sinc(lag) * window
    impulse[(lag <= -half) | (lag > half) | (abs(impulse) < 1e-14)] = 0
    return np.asarray(impulse)


PHASES = 512  # of a sample, between which the filter is interpolated


class Resampler:
    """y[i] = x(i - delay - slope i) exp(j (phase + step i)) for each sample i of a tick.

    Its output runs one tick behind its input, so a delay may be negative: up to ``reach`` samples
    either way.
    """

    def __init__(self, numerology: Numerology, taps: int) -> None:
        fractions = np.arange(PHASES + 1)[:, None] / PHASES
        self._table = windowed_sinc(fractions + (taps // 2 - 1) - np.arange(taps), numerology, taps)
        self._size, self.reach = numerology.symbol_samples, numerology.symbol_samples - taps
        self._held: Complex | None = None

    def __call__(self, x: Complex, lines: Real) -> Complex:
        """x is (T, K, S). ``lines`` (T, K, 4) has delay, slope, phase and step for the output."""
        if self._held is None:
            self._held = np.zeros((x.shape[1], 2 * self._size), x.dtype)
        stream = np.concatenate([self._held, x.swapaxes(0, 1).reshape(x.shape[1], -1)], axis=1)
        self._held, y = stream[:, -2 * self._size :], np.empty(x.shape, x.dtype)
        _resample(stream, self._table, np.ascontiguousarray(lines), y)
        return y

    def read(self, x: Complex, lines: Real) -> Complex:
        """Ticks (T, K, S) of x (K, samples) at any delay, with no lag and zeros around x."""
        size, taps = self._size, self._table.shape[1]
        y = np.empty((len(lines), len(x), size), x.dtype)
        reach = taps + size * abs(lines[..., 1]).max(initial=0)
        before = math.ceil(lines[..., 0].max(initial=0) + reach)
        after = math.ceil(len(y) * size - lines[..., 0].min(initial=0) + reach) - x.shape[1]
        padded = np.pad(x, [(0, 0), (before, max(after, 0))])
        shifted = lines + np.array([size - before, 0, 0, 0])
        _resample(padded, self._table, np.ascontiguousarray(shifted), y)
        return y


@kernel
def _resample(stream: Complex, table: Real, lines: Real, y: Complex) -> None:
    ticks, users, size = y.shape
    taps = table.shape[1]
    for k in range(users):
        for tick in range(ticks):
            delay, slope = lines[tick, k, 0], lines[tick, k, 1]
            turn, step = cmath.exp(1j * lines[tick, k, 2]), cmath.exp(1j * lines[tick, k, 3])
            for i in range(size):
                place = i - delay - slope * i
                whole = math.floor(place)
                phase = (place - whole) * PHASES
                row = min(int(phase), PHASES - 1)
                share, first = phase - row, (tick + 1) * size + whole - (taps // 2 - 1)
                near, below, above = stream[k, first:], table[row], table[row + 1]
                re = im = 0.0
                for j in range(taps):
                    weight = below[j] + share * (above[j] - below[j])
                    re, im = re + weight * near[j].real, im + weight * near[j].imag
                y[tick, k, i] = complex(re, im) * turn
                turn *= step
