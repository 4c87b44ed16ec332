"""What a transmitter's samples ask of its amplifier and of its neighbours."""

import math

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Complex, Real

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
