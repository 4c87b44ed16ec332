"""The distortion of Rapp's amplifier, of ADCs that round and clip, and of a DC offset."""

import functools
import math

import numpy as np
from scipy.special import eval_genlaguerre, ndtr

from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.theory.signal import TINY, Distortion, Signal, on_all_bins, polynomial

ORDERS = 32  # of intermodulation at most: 2 m + 1 for m below this
NEGLIGIBLE = 1e-4  # of the distortion: what orders and other users may add, and be left out
ACCURACY = 0.005  # on Gaussian symbols


def rapp_gain(drive: Real, smoothness: float) -> Real:
    """|y| / |x| at |x| = drive times the saturation."""
    # Powers are taken of ratios below 1, which cannot overflow.
    larger, smaller, order = np.maximum(drive, 1), np.minimum(drive, 1), 2 * smoothness
    return np.asarray((1 + (smaller / larger) ** order) ** (-1 / order) / larger)


def amplified(signal: Signal, *, saturation: ArrayLike, smoothness: float) -> Distortion:
    """Of each user's amplifier.

    A Gaussian signal of autocorrelation R = R(0) rho leaves with sum_m c_m^2 |rho|^2m R, where c_m
    are the Laguerre coefficients of the gain curve. Order 0 is the gain, and the rest distortion.
    QAM on few subcarriers has lower peaks, which the first term of Edgeworth's series allows for.
    """
    total = np.maximum(signal.power.sum(1, keepdims=True), TINY)
    shares, size = signal.power / total, signal.power.shape[1]
    c = _laguerre_coefficients(np.sqrt(total[:, 0] / size) / saturation, smoothness)
    rho = size * np.fft.ifft(shares)
    gaussian = rho * polynomial(_without_gain(c[:-2] ** 2), abs(rho) ** 2)
    gain_change, change = _edgeworth(c, rho, shares, signal.kurtosis)
    plain, power = np.fft.fft([gaussian, gaussian + change]).real.clip(0) * (total / size)
    # The series' next term goes with the square of this one. Earlier stages change the peaks too.
    errors = (change[:, 0].real / np.maximum(gaussian[:, 0].real, TINY)).clip(-9, 9) ** 2
    errors += 10 * signal.kurtosis_error + 2 * (signal.kurtosis * shares**2).sum(1) ** 2
    accuracy = ACCURACY + float(np.average(errors, weights=plain.sum(1) / total[:, 0] + TINY))
    covariance = _between_users(signal, c[:-2])
    if covariance is not None:
        scale = np.sqrt(power / np.maximum(plain, TINY))
        covariance *= scale[:, None] * scale
    gain = c[0][:, None] + gain_change
    return Distortion(gain=gain, power=power, covariance=covariance, accuracy=accuracy)


@functools.cache
def _quadrature() -> tuple[Real, Real, Real]:
    """Amplitudes a, the weights of E a^2 f(a) under Rayleigh's law, and the Laguerre basis."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    amplitude, orders = 4 * (nodes + 1), np.arange(ORDERS + 2)[:, None]
    weights = 8 * weights * amplitude**3 * np.exp(-(amplitude**2))
    basis = (-1) ** orders * eval_genlaguerre(orders, 1, amplitude**2) / np.sqrt(orders + 1)
    return amplitude, weights, basis * weights


def _laguerre_coefficients(drive: Real, smoothness: float) -> Real:
    """(orders + 2, K) at these rms drives. The last order takes the power of all higher ones."""
    amplitude, weights, basis = _quadrature()
    loss = rapp_gain(np.outer(amplitude, drive), smoothness) - 1
    c = basis @ loss
    beyond = (weights @ loss**2 - np.cumsum(c**2, axis=0)).clip(0)
    last = 1 + np.count_nonzero((beyond[1 : ORDERS - 1] > NEGLIGIBLE * beyond[0] + 1e-20).any(1))
    c[last] = np.copysign(np.sqrt(beyond[last - 1]), c[last])
    c[0] += 1
    return np.asarray(c[: last + 3])


def _without_gain(products: Real) -> Real:
    return np.concatenate([0 * products[:1], products[1:]])


def _edgeworth(c: Real, rho: Complex, shares: Real, kurtosis: Real) -> tuple[Real, Complex]:
    """What the bins' fourth cumulants add to the gain, and to the distortion's autocorrelation.

    Each acts as a second derivative by that bin's power, through R(0) and through rho.
    """
    m, size = np.arange(len(c) - 2)[:, None], rho.shape[1]
    slope = c[1:-1] * np.sqrt((m + 1) * (m + 2))
    bend = c[2:] * np.sqrt((m + 1) * (m + 3)) * (m + 2)
    products = c[:-2] ** 2, 2 * c[:-2] * slope, 2 * (slope**2 + c[:-2] * bend)
    a, a1, a2 = map(_without_gain, products)
    q1 = size * np.fft.ifft(kurtosis * shares**2)
    q0, q2 = q1[:, :1].real, q1[:, 2 * np.arange(size) % size]
    # Rolling divides by |rho|^2; the orders that wrap around are zero.
    series = [
        a2,
        a1 * (m + 1),
        np.roll(a * m * (m + 1), -1, 0),
        np.roll(a1 * m, -1, 0),
        np.roll(a * m * (m - 1), -2, 0),
    ]
    p = polynomial(np.stack(series, axis=1), abs(rho) ** 2)
    change = q0 * rho * (p[0] + 2 * p[2] + 2 * slope[0][:, None] ** 2)
    change += 2 * (q1 * p[1] + q1.conj() * rho**2 * p[3])
    change += q2 * rho.conj() * p[2] + q2.conj() * rho**3 * p[4]
    return (bend[0][:, None] * q0 + 2 * slope[0][:, None] * kurtosis * shares) / 4, change / 4


def _between_users(signal: Signal, c: Real) -> Complex | None:
    """Users with like data distort alike. The diagonal is left at zero."""
    if signal.covariance is None:
        return None
    correlation = np.fft.ifft(signal.covariance * (1 - np.eye(c.shape[1]))[..., None])
    rms = np.sqrt(np.maximum(signal.power.mean(1), 1e-100))
    alike = abs(correlation / np.outer(rms, rms)[..., None]) ** 2
    if len(rms) * alike.max() ** 1.5 < 10 * NEGLIGIBLE:
        return None
    return np.fft.fft(correlation * polynomial(_without_gain(c[:, None] * c[..., None]), alike))


HERMITE_ORDERS = 31  # of the Hermite series
THRESHOLDS = 48  # above zero; a finer ADC is taken as one with these, less the excess rounding
REACH = 8.0  # standard deviations, beyond which no sample falls
ADC_ACCURACY = 0.01


def dc_offset(signal: Signal, *, amplitude: ArrayLike) -> Distortion:
    """Of a constant that is added to the samples: one number, or one an antenna."""
    antennas, size = signal.power.shape
    each = np.broadcast_to(amplitude, antennas)
    covariance = size * np.outer(each, each.conj())[..., None]
    return Distortion(covariance=on_all_bins(covariance, [0], size))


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
    order = np.maximum(4 * np.pi**2 / np.outer(steps, steps), HERMITE_ORDERS + 2)[..., None]
    rho[(*np.diag_indices(len(sigma)), 0)] = 1  # whatever the rounding
    alike = np.sign(rho) * abs(rho) ** order
    correlation = np.sqrt(np.outer(beyond, beyond))[..., None] * alike
    if len(a) > 1:
        correlation += rho**3 * polynomial(a[1:, None] * a[1:, :, None], rho**2)

    variance = np.maximum((a[1:] ** 2).sum(0) + beyond, TINY)
    change, error = _off_gaussian(signal, clip, variance)
    error += beyond / variance * (abs(alike).sum((1, 2)) - 1) / 2  # that order is only typical
    accuracy = ADC_ACCURACY + float(np.average(error, weights=variance * sigma**2 + TINY))
    scale *= np.exp(np.add.outer(change, change) / 2)[..., None]
    covariance = np.fft.fft(correlation.view(complex) * scale)
    accuracy = accuracy if bits > 1 else 1.0  # one bit has no linear range to lean on
    return Distortion(gain=a[0][:, None], covariance=covariance, accuracy=accuracy)


def _hermite_coefficients(step: Real, clip: Real) -> tuple[Real, Real]:
    """Those of odd order (orders, M), and the power of all higher ones, for unit variance."""
    if clip.min() > REACH - 1 and step.max() < 0.5:
        return np.ones((1, len(step))), step**2 / 12
    coarse = np.maximum(step, np.minimum(clip, REACH) / (THRESHOLDS + 0.5))
    count = np.arange(THRESHOLDS + 1.0)
    z: Real = np.outer(coarse, count)
    jumps = np.where(count, 2, 1) * (z < clip[:, None]) * coarse[:, None]
    previous, current, a = 0 * z, jumps * _density(z), []
    for m in range(1, HERMITE_ORDERS + 1):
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
