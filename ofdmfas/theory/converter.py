"""The error of ADCs that round and clip, and of a DC offset."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ofdmfas.numerics.arrays import Real
from ofdmfas.theory.signal import TINY, Distortion, Signal, on_all_bins, polynomial

ORDERS = 31  # of the Hermite series
THRESHOLDS = 48  # above zero; a finer ADC is taken as one with these, less the excess rounding
REACH = 8.0  # standard deviations, beyond which no sample falls
ACCURACY = 0.01


def dc_offset(signal: Signal, *, amplitude: ArrayLike) -> Distortion:
    """Of a constant that is added to the samples: one number, or one an antenna."""
    antennas, size = signal.power.shape
    each = np.broadcast_to(amplitude, antennas)
    return Distortion(
        covariance=on_all_bins(size * np.outer(each, each.conj())[..., None], [0], size)
    )


def converter_gain(power: Real, *, bits: int, full_scale: float) -> Real:
    """Of an ADC on Gaussian samples of each mean power."""
    step, sigma = full_scale / 2 ** (bits - 1), np.sqrt(power.ravel() / 2)
    a, _ = _hermite_coefficients(step / sigma, (full_scale - step / 2) / sigma)
    return np.asarray(a[0].reshape(power.shape))


def quantized(signal: Signal, *, bits: int, full_scale: float) -> Distortion:
    """Of an ADC on each antenna's I and Q.

    Gaussian inputs of correlation rho leave with sum_m a_m a'_m rho^m, where a_m are the Hermite
    coefficients of the staircase. Order 1 is the gain. Clipping fills the next ones, and so is
    neither white nor independent between antennas. Rounding, step^2 / 6, comes at an order of
    (2 pi sigma / step)^2, and usually is both.
    """
    assert signal.covariance is not None
    step, sigma = full_scale / 2 ** (bits - 1), np.sqrt(signal.power.mean(1) / 2)
    steps, clip = step / sigma, (full_scale - step / 2) / sigma
    a, beyond = _hermite_coefficients(steps, clip)
    scale = 2 * np.outer(sigma, sigma)[..., None]
    rho = (np.fft.ifft(signal.covariance) / scale).view(float).clip(-1, 1)  # I and Q by turns
    order = np.maximum(4 * np.pi**2 / np.outer(steps, steps), ORDERS + 2)[..., None]
    rho[(*np.diag_indices(len(sigma)), 0)] = 1  # whatever the rounding
    alike = np.sign(rho) * abs(rho) ** order
    correlation = np.sqrt(np.outer(beyond, beyond))[..., None] * alike
    if len(a) > 1:
        correlation += rho**3 * polynomial(a[1:, None] * a[1:, :, None], rho**2)

    variance = np.maximum((a[1:] ** 2).sum(0) + beyond, TINY)
    change, error = _off_gaussian(signal, clip, variance)
    error += beyond / variance * (abs(alike).sum((1, 2)) - 1) / 2  # that order is only typical
    accuracy = ACCURACY + float(np.average(error, weights=variance * sigma**2 + TINY))
    scale *= np.exp(np.add.outer(change, change) / 2)[..., None]
    return Distortion(
        gain=a[0][:, None],
        covariance=np.fft.fft(correlation.view(complex) * scale),
        accuracy=accuracy if bits > 1 else 1.0,  # one bit has no linear range to lean on
    )


def _hermite_coefficients(step: Real, clip: Real) -> tuple[Real, Real]:
    """Those of odd order (orders, M), and the power of all higher ones, for unit variance."""
    if clip.min() > REACH - 1 and step.max() < 0.5:
        return np.ones((1, len(step))), step**2 / 12
    coarse = np.maximum(step, np.minimum(clip, REACH) / (THRESHOLDS + 0.5))
    count = np.arange(THRESHOLDS + 1.0)
    z: Real = np.outer(coarse, count)
    jumps = np.where(count, 2, 1) * (z < clip[:, None]) * coarse[:, None]
    previous, current, a = 0 * z, jumps * _density(z), []
    for m in range(1, ORDERS + 1):
        if m % 2:
            a.append(current.sum(1) / math.sqrt(m))
        previous, current = current, (z * current - math.sqrt(m - 1) * previous) / math.sqrt(m)
    power = coarse**2 / 4 + 2 * (jumps * z * ndtr(-z)).sum(1)
    power -= (coarse**2 - step**2) / 12 * (1 - 2 * ndtr(-clip))
    return np.array(a), (power - np.square(a).sum(0)).clip(0)


def _off_gaussian(signal: Signal, clip: Real, variance: Real) -> tuple[Real, Real]:
    """The relative change of the error that lower peaks bring, and how far that may be off."""
    shares = signal.power / signal.power.sum(1, keepdims=True)
    by_kurtosis = clip * _density(clip) / 4 / variance  # Edgeworth's first term
    change = (by_kurtosis * (signal.kurtosis * shares**2).sum(1)).clip(-3, 3)
    return change, abs(change) / 2 + np.minimum(by_kurtosis * signal.kurtosis_error, 1)


def _density(z: Real) -> Real:
    return np.asarray(np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
