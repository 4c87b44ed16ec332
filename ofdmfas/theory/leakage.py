"""Interference between subcarriers, from what turns, and between symbols, from a short prefix."""

import functools
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from ofdmfas.dsp.delay_filter import DelayFilter, delay_filter
from ofdmfas.dsp.ofdm import pulse
from ofdmfas.model.channel import delay_response
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Integers, Real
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
    kernels = np.fft.fft(spectra[:, None] * spectra.conj()).reshape(-1, size)
    return nodes / 2, projection[1:], kernels


NEGLIGIBLE = 1e-4  # of the noise's power
MOST_VALUES = 2**24


class Prefix:
    """Filters ``impulse`` (K, D, lags), whose lags count from ``first``, against the DFT window.

    A tap d samples outside the prefix fills d of the window's F samples from another symbol. It
    keeps 1 - d / F of its gain, and both the gap and what fills it leak into all subcarriers.

    power  (K, D): that with which each filter arrives, against the noise
    lost   (n, K, D): the gain that each loses on the active subcarriers
    """

    def __init__(self, impulse: Real, first: int, power: Real, grid: Numerology) -> None:
        lags, self._grid = first + np.arange(impulse.shape[2]), grid
        outside = share_outside(lags, grid)
        harm = outside * (np.sqrt(power)[..., None] * abs(impulse)).sum(1) ** 2
        order = np.argsort(harm.sum(0))
        kept = np.sort(order[np.cumsum(harm.sum(0)[order]) > NEGLIGIBLE])
        self._impulse, self._lags = impulse[..., kept], lags[kept]
        self._bins = grid.indices[grid.active]
        self._phases = delay_response(self._bins, self._lags, grid.fft_size)
        self.lost: Complex = np.inner(self._phases * outside[kept], self._impulse)
        self._masks = list(self._edges()) if len(kept) else []

    def __bool__(self) -> bool:
        return bool(self._masks)

    def fits(self, antennas: int) -> bool:
        """Whether ``leakage`` stays within the limit on size."""
        users, rows = len(self._impulse), max((len(rows) for rows, _ in self._masks), default=0)
        inputs, outputs = len(self._bins) * users, max(rows, len(self._lags)) * antennas
        return max(inputs, min(outputs, len(self._bins))) * outputs <= MOST_VALUES

    def leakage(self, weights: Complex, gains: Complex, sent: Complex) -> Real:
        """The power (n,) behind w^H = ``weights`` (n, M), for the filters' gains (M, K, D).

        ``sent`` (n, K, K or 1) makes the users' symbols of independent ones, or scales them.
        """
        size, count = self._grid.fft_size, len(self._bins)
        taps = (gains.swapaxes(0, 1) @ self._impulse).T * self._phases[..., None, None]
        flat = taps.reshape(count, -1, taps.shape[3])  # (n, lags * M, K)
        flat = flat @ sent if sent.shape[2] > 1 else flat * sent.swapaxes(1, 2)
        taps = flat.reshape(taps.shape).transpose(1, 2, 0, 3)
        total = np.zeros(count)
        for place, (rows, mask) in enumerate(self._masks):
            analysis = delay_response(self._bins, rows, size)  # (n, rows)
            edge = np.tensordot(mask, taps, 1)  # (rows, M, n, K)
            if not place:  # what the symbol loses on the subcarrier itself is its gain
                total -= (abs(np.einsum("nm,mnk->nk", weights, edge.sum(0))) ** 2).sum(1)
            samples = (edge * analysis.T.conj()[:, None, :, None]).reshape(-1, edge[0, 0].size)
            combining = (analysis[..., None] * weights[:, None]).reshape(count, -1)
            if len(samples) < count:
                gram = samples @ samples.conj().T
                total += ((combining @ gram) * combining.conj()).real.sum(1)
            else:
                total += (abs(combining @ samples) ** 2).sum(1)
        return np.asarray(total.clip(0) / size**2)

    def _edges(self) -> Iterator[tuple[Integers, Real]]:
        """The window's samples that miss this symbol, then those that hold each other one.

        Each comes with its weights (samples, lags).
        """
        grid, length = self._grid, self._grid.symbol_samples
        times = np.subtract.outer(np.arange(length - grid.fft_size, length), self._lags)
        earliest = (times.min() - grid.window * grid.oversampling) // length
        for symbol in (0, *filter(None, range(earliest, 1 + times.max() // length))):
            mask = pulse(times - symbol * length, grid) - (symbol == 0)
            if len(rows := np.flatnonzero(mask.any(1))):
                yield rows, mask[rows]


def share_outside(lags: Integers, grid: Numerology) -> Real:
    """The share of the window that a tap at each of these lags fills from other symbols."""
    length, size = grid.symbol_samples, grid.fft_size
    area = np.r_[0, np.cumsum(pulse(np.arange(2 * length), grid))]
    last, first = (area[(end - lags).clip(0, 2 * length)] for end in (length, length - size))
    return np.asarray((1 - (last - first) / size).round(12))


USER_TAPS = 8  # of the filters at the users, for a timing offset and for a crystal


@attrs.frozen(eq=False)
class Filters:
    """Delays are in samples of 1 / bandwidth, and lags in those of the stream.

    channel        its delay filter
    power          (K, D): that with which each of its ``Taps`` arrives, against the noise
    offsets        the filters by which users are early or late: their delays (K,), and their taps
    resampled      the taps of a crystal's filter, or 0
    """

    numerology: Numerology
    channel: DelayFilter
    power: Real
    offsets: Sequence[tuple[Real, int]]
    resampled: int

    def user_error(self, late: Real) -> Complex:
        """(K, n): the users' filters against exact delays, when they come so late besides."""
        grid = self.numerology
        error = np.ones((len(late), int(grid.active.sum())), complex)
        for delay, built in self._at_the_users(late)[0]:
            exact = delay_response(grid.indices, delay, grid.subcarriers)
            error *= (built.response() / exact)[grid.active].T
        return error

    def prefix(self, late: Real, declared: int) -> Prefix:
        """For a demodulator that takes the stream to be delayed by ``declared`` lags."""
        impulse, first = self._in_a_row(late)
        return Prefix(impulse, first + declared, self.power, self.numerology)

    def best_advance(self, declared: int) -> int:
        """By how many lags to delay the window. It stays put unless that is clearly worse."""
        impulse, first = self._in_a_row(np.zeros(len(self.power)))
        profile = np.pad(np.tensordot(self.power, impulse**2, 2), (first + declared, 0))
        most = min(len(profile), self.numerology.symbol_samples)
        outside = share_outside(np.arange(1 - most, len(profile)), self.numerology)
        # Interference, and the gain that is lost, both count.
        harm = np.correlate(outside * (2 - outside), profile)[::-1]
        return int(np.argmax(harm <= 1.01 * harm.min() + 10 * NEGLIGIBLE))

    def _at_the_users(self, late: Real) -> tuple[list[tuple[Real, DelayFilter]], Real]:
        """Each filter with its delay, and the whole lags that the users are late by besides."""
        grid = self.numerology
        whole = np.floor(late * grid.oversampling + 1e-9)
        delays = [*self.offsets, (late - whole / grid.oversampling, self.resampled)]
        return [(delay, delay_filter(delay, grid, taps)) for delay, taps in delays if taps], whole

    def _in_a_row(self, late: Real) -> tuple[Real, int]:
        """The impulse responses (K, D, lags), and the first lag without the filters' bulk."""
        filters, whole = self._at_the_users(late)
        impulse, first = self.channel.impulse, int(whole.min()) - self.channel.bulk
        shifts = np.equal.outer(whole - whole.min(), np.arange(np.ptp(whole) + 1))
        for taps in [built.impulse for _, built in filters] + [shifts]:
            longer = np.zeros((*impulse.shape[:2], impulse.shape[2] + taps.shape[1] - 1))
            for lag in np.flatnonzero(taps.any(0)):
                longer[..., lag : lag + impulse.shape[2]] += taps[:, lag, None, None] * impulse
            impulse = longer
        return impulse, first - sum(built.bulk for _, built in filters)
