"""Each closed form, against samples that plain NumPy has put through the literal impairment."""

import numpy as np
import oracles
import pytest

from ofdmfas import Numerology
from ofdmfas.theory.devices import amplified, dc_offset, quantized
from ofdmfas.theory.leakage import Prefix, leakage, nodes_for, phase_noise_leakage
from ofdmfas.theory.signal import Signal, SymbolStatistics, on_all_bins

GRID = Numerology(subcarriers=32, cp=4)
SIZE, BINS = GRID.fft_size, GRID.indices


@pytest.fixture
def rng():
    return np.random.default_rng(25)


def bussgang(x, curve):
    """The gain on each bin of x (ticks, channels, bins), and the rest."""
    y = np.fft.fft(curve(np.fft.ifft(x, norm="ortho")), norm="ortho")
    gain = (y * x.conj()).sum(0) / np.maximum((abs(x) ** 2).sum(0), 1e-30)
    return gain, y - gain * x


@pytest.mark.parametrize("kind", ["gaussian", "qpsk"])
@pytest.mark.parametrize(("backoff_db", "smoothness"), [(0, 2), (4, 1), (3, 10), (-10, 3)])
def test_the_amplifier(rng, kind, backoff_db, smoothness):
    b = on_all_bins(oracles.gaussian(rng, 1, 32) * np.linspace(0.3, 2, 32), BINS, SIZE)
    saturation = np.sqrt((abs(b) ** 2).mean()) * 10 ** (backoff_db / 20)
    c = oracles.gaussian(rng, 20000, 1, SIZE)
    c = c if kind == "gaussian" else (np.sign(c.real) + 1j * np.sign(c.imag)) / np.sqrt(2)
    order = 2 * smoothness
    gain, rest = bussgang(b * c, lambda x: x / (1 + abs(x / saturation) ** order) ** (1 / order))

    signal = SymbolStatistics.of_kind(kind).precoded(b)
    found = amplified(signal, saturation=saturation, smoothness=smoothness)
    power = (abs(rest) ** 2).mean(0)
    assert found.power[:, BINS].sum() == pytest.approx(
        power[:, BINS].sum(), rel=0.01 + found.accuracy
    )
    assert found.accuracy < (0.01 if kind == "gaussian" else 0.08)
    if kind == "gaussian":
        assert found.power == pytest.approx(power, rel=0.12)
    assert abs((found.gain - gain) * b).max() < 0.006 * abs(b).max()


@pytest.mark.parametrize(("bits", "full_scale"), [(8, 9), (4, 6), (8, 2), (2, 3), (3, 30)])
def test_the_adc_on_antennas_that_hear_the_same(rng, bits, full_scale):
    h = on_all_bins(2 * oracles.gaussian(rng, 1, 32) * [[1], [0.8 + 0.3j]], BINS, SIZE)
    x = h * oracles.gaussian(rng, 10000, 1, SIZE) + oracles.gaussian(rng, 10000, 2, SIZE)
    step = 2 * full_scale / 2**bits
    levels = (np.arange(2**bits) + 0.5) * step - full_scale

    def nearest(v):
        return levels[np.searchsorted(levels[:-1] + step / 2, v)]

    gain, rest = bussgang(x, lambda y: nearest(y.real) + 1j * nearest(y.imag))
    covariance = h[:, None] * h.conj() + np.eye(2)[..., None]
    power = abs(h) ** 2 + 1
    signal = Signal(power=power, covariance=covariance, kurtosis=0 * power, kurtosis_error=0)
    found = quantized(signal, bits=bits, full_scale=full_scale)
    assert found.gain[:, 0] == pytest.approx(gain.mean(1), rel=0.004)
    for w in ([1, 0], [1, 0.8 - 0.3j], [1, -0.8 + 0.3j]):
        predicted = np.einsum("i,ijf,j->f", w, found.covariance, np.conj(w)).real
        measured = (abs(w @ rest) ** 2).mean(0)
        assert predicted[BINS].mean() == pytest.approx(
            measured[BINS].mean(), rel=0.01 + min(found.accuracy, 0.05)
        )


def test_dc_falls_on_one_bin():
    signal, dc = SymbolStatistics().precoded(np.ones((2, SIZE))), np.array([0.5, 2j])
    heard = np.fft.fft(np.ones(SIZE) * dc[:, None], norm="ortho")
    expected = heard[:, None] * heard.conj()
    assert dc_offset(signal, amplitude=dc).covariance == pytest.approx(expected)


def leaked(w, heard):
    """Behind w (n, M), from the other subcarriers, given the channel (time, n, M, K)."""
    tones = np.exp(2j * np.pi * np.outer(np.arange(SIZE), BINS) / SIZE)
    coupling = np.einsum("ti,im,tjmk,tj->ijk", tones.conj(), w, heard, tones, optimize=True) / SIZE
    return ((abs(coupling) ** 2).sum(2) * (1 - np.eye(32))).sum(1)


@pytest.mark.parametrize("fastest", [1e-3, 0.05, 0.4, 1.5])
def test_the_leakage_of_paths_that_turn(rng, fastest):
    w, gains = oracles.gaussian(rng, 32, 2), oracles.gaussian(rng, 32, 2, 3, 4)
    frequency = rng.uniform(-fastest, fastest, (3, 4))

    def at(times):
        return (gains * np.exp(2j * np.pi * times[:, None, None, None, None] * frequency)).sum(4)

    expected = leaked(w, at((np.arange(SIZE) - (SIZE - 1) / 2) / SIZE))
    assert leakage(w, at(nodes_for(fastest, GRID)), GRID) == pytest.approx(expected, rel=0.01)


def test_the_leakage_of_phase_noise(rng):
    w, h, linewidth = oracles.gaussian(rng, 32, 2), oracles.gaussian(rng, 32, 2, 3), 0.05
    steps = rng.normal(0, np.sqrt(2 * np.pi * linewidth / SIZE), (400, SIZE, 1, 1, 3))
    expected = np.mean([leaked(w, h * np.exp(1j * one.cumsum(0))) for one in steps], 0)
    found = phase_noise_leakage(w, h, linewidth, GRID)
    assert found.mean() == pytest.approx(expected.mean(), rel=0.04)
    assert found == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(("first", "length"), [(0, 20), (-6, 10), (60, 30)])
def test_a_short_prefix_exactly(rng, first, length):
    """Each subcarrier of each user is sent alone, and heard in this symbol and those around it."""
    impulse, gains = rng.standard_normal((2, 3, length)), oracles.gaussian(rng, 2, 2, 3)
    w, b, span = oracles.gaussian(rng, 32, 2), oracles.gaussian(rng, 32, 2), GRID.symbol_samples
    own, total = np.zeros((32, 2), complex), np.zeros(32)
    for n, k in np.ndindex(32, 2):
        tone = b[n, k] * np.exp(2j * np.pi * BINS[n] * np.arange(SIZE - span, SIZE) / SIZE)
        y = np.zeros((2, 5 * span), complex)
        for m in range(2):
            y[m, span + first :][: span + length - 1] = np.convolve(tone, gains[m, k] @ impulse[k])
        bins = np.fft.fft(y.reshape(2, 5, span)[..., -SIZE:])[..., BINS] / SIZE
        out = np.einsum("nm,msn->sn", w, bins)
        own[n, k], total = out[1, n], total + (abs(out) ** 2).sum(0)

    prefix = Prefix(impulse, first, np.ones((2, 3)), GRID)
    whole = np.inner(
        np.exp(-2j * np.pi * np.outer(BINS, first + np.arange(length)) / SIZE), impulse
    )
    assert np.einsum("nm,mkd,nkd,nk->nk", w, gains, whole - prefix.lost, b) == pytest.approx(own)
    interference = total - (abs(own) ** 2).sum(1)
    assert prefix.leakage(w, gains, b[..., None]) == pytest.approx(interference)
