"""Inter-carrier interference, from a channel or an oscillator that changes within the window."""

import functools
import math

import numpy as np

from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.theory.hardware import quadratic_form
from ofdmfas.theory.signal import on_all_bins

MOST_NODES = 12


def nodes_for(frequency: float, grid: Numerology) -> Real:
    """Times at which to give ``leakage`` a channel that turns up to so fast.

    They are in units of the window, from its centre.
    """
    return _expansion(min(2 + math.floor(math.sqrt(40 * frequency)), MOST_NODES), grid.fft_size)[0]


def leakage(weights: Complex, heard: Complex, grid: Numerology) -> Real:
    """The power (n,) behind w^H = ``weights`` (n, M), from ``heard`` (nodes, n, M, K) symbols.

    The channel is expanded in polynomials that are orthogonal over the window. The constant is its
    mean gain. Each of the others spreads a subcarrier over its neighbours by its own DFT.
    """
    _, projection, kernels = _expansion(len(heard), grid.fft_size)
    terms = np.tensordot(projection, heard, 1)
    covariances = terms[:, None] @ terms.conj().swapaxes(2, 3)
    return _spread(weights, covariances.reshape(-1, *covariances.shape[2:]), kernels, grid)


def phase_noise_leakage(
    weights: Complex, heard: Complex, linewidth: float, grid: Numerology
) -> Real:
    """The same of a Wiener phase, given ``heard`` (n, M, K)."""
    size, lags = grid.fft_size, np.arange(grid.fft_size)
    # Less 1, which falls on the subcarrier itself, so that a narrow line keeps its digits.
    one_sided = (size - lags) / size**2 * np.expm1(-np.pi * linewidth * lags / size)
    kernel = 2 * np.fft.fft(one_sided).real
    kernel[0] = 0
    covariance = heard @ heard.conj().swapaxes(1, 2)
    return _spread(weights, covariance[None], np.fft.fft(kernel)[None], grid)


def _spread(weights: Complex, covariances: Complex, kernels: Complex, grid: Numerology) -> Real:
    """Convolves covariances (J, n, M, M) along the subcarriers, given the kernels' DFTs (J, F)."""
    bins = grid.indices[grid.active]
    spectra = np.fft.fft(on_all_bins(np.moveaxis(covariances, 1, -1), bins, grid.fft_size))
    leaked = np.fft.ifft((spectra * kernels[:, None, None]).sum(0))
    return quadratic_form(weights, leaked.transpose(2, 0, 1)[bins]).clip(0)


@functools.lru_cache(maxsize=32)
def _expansion(count: int, size: int) -> tuple[Real, Real, Complex]:
    """The nodes, from their values to the coefficients after the first, and each pair's kernel."""
    count, legendre = min(count, size), np.polynomial.legendre
    nodes, times = legendre.leggauss(count)[0], (2 * np.arange(size) - size + 1) / size
    basis, triangle = np.linalg.qr(legendre.legvander(times, count - 1))
    projection = triangle @ np.linalg.inv(legendre.legvander(nodes, count - 1))
    spectra = np.fft.fft(basis.T[1:]) / size
    return (
        nodes / 2,
        projection[1:],
        np.fft.fft(spectra[:, None] * spectra.conj()).reshape(-1, size),
    )
