import warnings

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ofdmfas import (
    Flowgraph,
    InputError,
    ModelWarning,
    Numerology,
    Spec,
    WiringError,
    chain,
    random_paths,
    run_block,
)
from ofdmfas.blocks import (
    Aggregator,
    Combiner,
    Demodulator,
    FluidChannel,
    Modulator,
    Noise,
    PilotInserter,
    Precoder,
    Probe,
    SymbolSource,
    VectorSink,
)
from ofdmfas.dsp.fft import FirBank

GRID = Numerology()
LINE = np.array([[-1.5, 0], [-0.3, 0.7], [0.5, -1.1]])


def subcarrier_spec(users, grid, dtype=complex):
    axes = {"user": users, "subcarrier": grid.subcarriers}
    return Spec(axes, domain="frequency", dtype=dtype, numerology=grid)


def decibels(error, signal):
    return 10 * np.log10((abs(error) ** 2).sum() / (abs(signal) ** 2).sum())


@pytest.mark.parametrize(
    ("kind", "points"), [("qpsk", 4), ("16qam", 16), ("64qam", 64), ("256qam", 256)]
)
def test_qam_is_uniform_with_unit_power(kind, points):
    c = run_block(SymbolSource(kind, users=3), symbols=400)
    values, counts = np.unique(c, return_counts=True)
    assert len(values) == points
    assert (abs(values) ** 2).mean() == pytest.approx(1, rel=1e-6)
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("kind", ["qpsk", "gaussian"])
def test_symbols_are_independent_and_ignore_the_chunk(kind):
    source = SymbolSource(kind, users=3, numerology=Numerology(subcarriers=7, guard=1))
    c = run_block(source, symbols=3000)
    assert np.array_equal(c[:50], run_block(source, symbols=50, chunk=7))
    assert not c[..., [3, 4]].any()
    flat = c[..., [0, 1, 2, 5, 6]].reshape(3000, -1)
    assert flat.T @ flat.conj() / 3000 == pytest.approx(np.eye(15), abs=0.08)


def test_a_users_array_is_played_once():
    data = oracles.gaussian(np.random.default_rng(0), 5, 2, 64)
    assert np.array_equal(run_block(SymbolSource(data, dtype=complex), chunk=2), data)
    with pytest.raises(InputError, match=r"shape \(ticks, users, 64\)"):
        run_block(SymbolSource(data[..., :8]))


def test_precoder_and_combiner_are_their_equations():
    rng = np.random.default_rng(1)
    x, b, w = (oracles.gaussian(rng, *shape) for shape in [(3, 2, 5), (2, 5), (5, 2)])
    assert run_block(Precoder(b), x) == pytest.approx(np.einsum("kn,tkn->tkn", b, x))
    assert run_block(Combiner(w), x) == pytest.approx(np.einsum("nm,tmn->tn", w.conj(), x))


def test_pilots_are_orthogonal_and_at_full_power():
    grid = Numerology(subcarriers=8, guard=1)
    sent = run_block(
        PilotInserter([1, 4], plan="tdm", mode="pilot"), np.ones((4, 2, 8)), numerology=grid
    )
    expected = np.array([[1, 0], [0, 4]] * 2)[..., None] * grid.active
    assert abs(sent) ** 2 == pytest.approx(expected)


def waveform(d, grid, times):
    """The continuous-time symbol, at times in samples of 1 / bandwidth after its prefix."""
    n = np.array([oracles.signed(i, grid.subcarriers) for i in range(grid.subcarriers)])
    return d @ np.exp(2j * np.pi * np.outer(n, times) / grid.subcarriers) / np.sqrt(grid.fft_size)


@given(st.integers(1, 12), st.integers(0, 30), st.integers(1, 3))
def test_modulator_samples_the_waveform_and_demodulator_inverts_it(n, cp, oversampling):
    grid = Numerology(subcarriers=n, cp=cp, oversampling=oversampling)
    d = oracles.gaussian(np.random.default_rng(n), 2, 3, n)
    x = run_block(Modulator(), d, numerology=grid)
    times = np.arange(grid.symbol_samples) / oversampling - cp
    assert x == pytest.approx(waveform(d, grid, times))
    assert run_block(Demodulator(), x, numerology=grid) == pytest.approx(d)


@given(st.integers(1, 5), st.integers(1, 3), st.integers(1, 400), st.integers(1, 90))
def test_fir_bank_is_a_convolution_wherever_chunks_break(outputs, inputs, length, samples):
    rng = np.random.default_rng(length)
    taps = oracles.gaussian(rng, outputs, inputs, length)
    taps[:, 0, : length // 2] = 0
    x = oracles.gaussian(rng, 9, inputs, samples).astype(np.complex64)
    whole, bank = FirBank(taps, samples, x.dtype)(x), FirBank(taps, samples, x.dtype)
    assert np.array_equal(np.concatenate([bank(x[:1]), bank(x[1:8]), bank(x[8:])]), whole)
    for m in range(outputs):
        expected = sum(np.convolve(x[:, k].ravel(), taps[m, k]) for k in range(inputs))
        assert whole[:, m].ravel() == pytest.approx(expected[: 9 * samples], abs=1e-3)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("doppler", [0.0, 0.01])
@pytest.mark.parametrize(
    "grid", [GRID, Numerology(subcarriers=33, oversampling=3), Numerology(guard=4)]
)
def test_channel_equals_the_delayed_continuous_waveform(grid, doppler, dtype):
    rng = np.random.default_rng(2)
    paths = random_paths(rng, users=2, doppler=doppler)
    d = oracles.gaussian(rng, 4, 2, grid.subcarriers) * grid.active
    channel = FluidChannel(paths, LINE)
    y = run_block(chain(Modulator(), channel), d, specs=subcarrier_spec(2, grid, dtype), chunk=3)

    window = np.arange(grid.fft_size)
    times = (window - channel.specs["output"].delay) / grid.oversampling
    clock = (
        np.arange(1, 5)[:, None] * grid.symbol_samples - grid.fft_size + window
    ) / grid.fft_size
    expected = np.zeros((4, len(LINE), grid.fft_size), complex)
    for m, k, path in np.ndindex(len(LINE), *paths.gain.shape):
        turns = paths.doppler[k, path] * clock - LINE[m] @ paths.direction[k, path]
        delayed = waveform(d[:, k], grid, times - paths.delay[k, path])
        expected[:, m] += paths.gain[k, path] * np.exp(2j * np.pi * turns) * delayed
    assert decibels(y[..., -grid.fft_size :] - expected, expected) < -90


def interference(cp):
    grid, paths = Numerology(cp=cp), random_paths(3, users=1, paths=6)
    d = oracles.gaussian(np.random.default_rng(3), 20, 1, 64)
    link = chain(Modulator(), FluidChannel(paths, LINE, advance=0), Demodulator())
    expected = oracles.response(paths, LINE, 64)[..., 0].T * d
    return decibels(run_block(link, d, specs=subcarrier_spec(1, grid)) - expected, expected)


def test_a_short_cp_interferes_and_the_warning_names_the_cure():
    with pytest.warns(ModelWarning, match=r"a CP of \d+ is needed") as caught:
        assert interference(cp=4) > -25
    needed = int(str(caught[0].message).split()[-3])
    with pytest.warns(ModelWarning):
        interference(cp=needed - 1)
    with warnings.catch_warnings(action="error"):
        assert interference(cp=needed) < -90


def test_critical_sampling_warns_without_guards():
    def run(guard):
        grid = Numerology(oversampling=1, cp=24, guard=guard)
        run_block(FluidChannel(random_paths(0), LINE), np.ones((1, 5, 88)), numerology=grid)

    with pytest.warns(ModelWarning, match="oversampling 1"):
        run(guard=0)
    with warnings.catch_warnings(action="error"):
        run(guard=8)


def test_channel_refuses_the_wrong_number_of_users():
    with pytest.raises(WiringError, match="paths are for 5 users"):
        run_block(FluidChannel(random_paths(0), LINE), np.ones((1, 2, 160)), numerology=GRID)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_noise_is_white_circular_gaussian(dtype):
    zeros = np.zeros((1000, 200), dtype)
    z = run_block(Noise(2.0), zeros)
    assert np.array_equal(z[:20], run_block(Noise(2.0), zeros[:20], chunk=3))
    z = z.ravel().astype(complex)
    assert stats.kstest(z.view(float), "norm").pvalue > 1e-3
    assert stats.kstest(np.angle(z), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    assert abs((z * z).mean()) < 0.03
    correlation = np.fft.ifft(abs(np.fft.fft(z)) ** 2) / len(z)
    assert abs(correlation[1:]).max() < 0.025


@pytest.mark.slow
def test_noise_has_gaussian_tails_to_five_sigma():
    sigmas, zeros = np.array([3, 4, 4.5, 5]), np.zeros((64, 2**15), np.complex64)
    counts, rounds = np.zeros(4), 50
    for seed in range(rounds):
        parts = abs(run_block(Noise(2.0), zeros, seed=seed).view(np.float32))
        counts += (parts[parts > 3][:, None] > sigmas).sum(0)
    expected = 2 * stats.norm.sf(sigmas) * 2 * zeros.size * rounds
    assert expected[-1] > 100
    assert (abs(counts - expected) < 4 * np.sqrt(expected)).all()


def test_aggregator_scores_data_ticks_alone():
    rng, grid = np.random.default_rng(4), Numerology(subcarriers=8, guard=1)
    c, error = oracles.gaussian(rng, 5000, 3, 8), oracles.gaussian(rng, 5000, 8)
    tags = {"data": rng.random(5000) < 0.8, "moving": rng.random(5000) < 0.1}
    aggregator = Aggregator(warmup=10)
    run_block(aggregator, c.sum(1) + error, c, numerology=grid, marks=tags, chunk=77)

    scored = tags["data"] & ~tags["moving"] & (np.arange(5000) >= 10)
    squared = abs(error * grid.active) ** 2
    result = aggregator.measurement
    assert result.symbols == scored.sum()
    assert result.mse == pytest.approx(squared[scored].sum(1).mean() / 6)
    assert result.by_subcarrier == pytest.approx(squared[scored].mean(0))
    assert result.standard_error == pytest.approx((6 * scored.sum()) ** -0.5, rel=0.06)
    assert result.standard_error_by_subcarrier[0] == pytest.approx(scored.sum() ** -0.5, rel=0.1)
    assert (result.history.width, len(result.history.mse)) == (4, 1250)
    assert result.history.mse[100] == pytest.approx(
        squared[400:404][scored[400:404]].sum(1).mean() / 6
    )


def test_probe_keeps_the_latest_ticks():
    probe, sink, fg = Probe(5), VectorSink(), Flowgraph()
    fg.connect(SymbolSource(), PilotInserter(1.0), probe, sink)
    for symbols, chunk in [(3, 2), (23, 3), (23, 9)]:
        fg.run(symbols, chunk=chunk)
        assert np.array_equal(probe.data, sink.data[-5:])
        assert probe.marks["data"].all()
    assert probe.first_tick == 18
