"""Fractional delays as Kaiser-windowed sincs."""

import math

import attrs
import numpy as np
from scipy.special import i0

from ofdmfas.model.channel import delay_response
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Real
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
