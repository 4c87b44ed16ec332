"""The FFTs in vector lanes, against the sum that defines them."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas.dsp.fft import Dft, FirBank


@pytest.mark.parametrize(("dtype", "error"), [(np.complex64, 2e-6), (np.complex128, 1e-11)])
@pytest.mark.parametrize(
    "size", [1, 4, 8, 16, 32, 64, 512, 2048, 24, 40, 112, 176, 104, 1280, 600, 12, 33, 136]
)
def test_dft_is_its_sum_in_any_batch(size, dtype, error):
    rng = np.random.default_rng(size)
    places, bins = rng.permutation(size)[: size // 2 + 1] - size, rng.integers(size, size=size + 3)
    x = oracles.gaussian(rng, 7, 3, len(places) + 2).astype(dtype)
    weights = oracles.gaussian(rng, len(bins)).astype(dtype)
    dft = Dft(size, places, bins, weights)
    expected = weights * (x[..., 2:] @ np.exp(-2j * np.pi * np.outer(places, bins) / size))
    y = dft(x)
    assert y.dtype == dtype
    assert np.linalg.norm(y - expected) < error * np.linalg.norm(expected)
    assert np.array_equal(np.concatenate([dft(x[:1]), dft(x[1:4]), dft(x[4:])]), y)


def test_dft_refuses_rows_that_are_too_short():
    with pytest.raises(ValueError, match="needs 8 values, got 7"):
        Dft(8, np.arange(8), np.arange(8), np.ones(8, complex))(np.ones((2, 7), complex))


@given(st.integers(1, 70), st.sampled_from([64, 97, 128, 641, 2560]))
def test_fir_bank_filters_long_ticks_in_parts(length, samples):
    rng = np.random.default_rng(length)
    taps, x = oracles.gaussian(rng, 1, 1, length), oracles.gaussian(rng, 3, 1, samples)
    bank = FirBank(0 * taps, samples, x.dtype)
    assert not bank(x[:1]).any()
    bank.load(taps)
    expected = np.convolve(x.ravel(), taps.ravel())[samples : x.size]
    assert bank(x[1:]).ravel() == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(("samples", "length"), [(80, 16), (160, 27), (3, 40), (4000, 9), (50, 9)])
def test_fir_bank_is_its_convolution_in_any_chunks(samples, length):
    rng = np.random.default_rng(samples)
    taps, x = oracles.gaussian(rng, 5, 2, length), oracles.gaussian(rng, 29, 2, samples)
    bank, whole = FirBank(taps, samples, x.dtype), FirBank(taps, samples, x.dtype)(x)
    assert np.array_equal(np.concatenate([bank(part) for part in np.split(x, [3, 20, 21])]), whole)
    for m in range(5):
        expected = sum(np.convolve(x[:, k].ravel(), taps[m, k]) for k in range(2))
        assert abs(whole[:, m].ravel() - expected[: 29 * samples]).max() < 1e-11
    with pytest.raises(ValueError, match="a tick must have shape"):
        bank(x[:, :1])
