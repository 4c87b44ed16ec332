"""Aggregation against NumPy's functions, the closed-form MSE and the transmitted samples."""

import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import gmean

import ofdmfas
from ofdmfas import InputError, blocks
from ofdmfas.flows import Scenario
from ofdmfas.flows.aggregation import task, user_data
from ofdmfas.flows.aggregation.functions import Function
from ofdmfas.flows.aggregation.link import Link, aggregate

CHEAP = Scenario(control={"scheme": "fpa", "effort": 0.1})
STILL = CHEAP.replace(control={"csi": "perfect"})
CLEAN = STILL.replace(snr_db=60, array={"antennas": 6})


def normal(users, length, seed=0):
    return np.random.default_rng(seed).standard_normal((users, length))


def assert_matches(result):
    assert result.mse_measured == pytest.approx(np.mean((result.estimate - result.exact) ** 2))
    assert abs(result.mse_measured - result.mse_analytical) < 4 * result.standard_error


@pytest.fixture(scope="module")
def clean():
    with Link(CLEAN.replace(ofdm={"subcarriers": 16, "guard": 2})) as link:
        yield link


@pytest.fixture(scope="module")
def noisy():
    with Link(CHEAP.replace(snr_db=0)) as link:
        yield link


@pytest.mark.parametrize(
    ("function", "oracle"),
    [
        ("sum", lambda x: x.sum(0)),
        ("Average", lambda x: x.mean(0)),
        ("geometric_mean", gmean),
        ("geomean", gmean),
        ("Euclidean norm", lambda x: np.linalg.norm(x, axis=0)),
        (Function(np.reciprocal, lambda total: 3 / total), lambda x: 3 / (1 / x).sum(0)),
    ],
)
def test_functions(clean, function, oracle):
    data = 1 + abs(normal(3, 101))
    result = clean(data, function)
    np.testing.assert_allclose(result.exact, oracle(data), rtol=1e-12)
    np.testing.assert_allclose(result.estimate, oracle(data), rtol=5e-3)
    assert result.mse_measured > 0


@pytest.mark.parametrize("function", ["mean", "weighted-mean"])
def test_weights(clean, function):
    data, weights = normal(3, 50) + np.array([[1], [20], [300]]), [3, 0, 0.5]
    result = clean(data, function, weights=weights)
    np.testing.assert_allclose(result.estimate, np.average(data, 0, weights), atol=5e-3)


@pytest.mark.parametrize("users", [3, 4])
@pytest.mark.parametrize("votes", [[False, True], [0, 1], [-1, 1], [-2.5, 0, 0.1]])
def test_majority(users, votes):
    data = np.random.default_rng(0).choice(votes, (users, 200))
    wanted = data.sum(0) > users / 2 if votes[0] == 0 else np.sign(np.sign(data).sum(0))
    result = aggregate(data, "majority", scenario=CLEAN)
    assert result.estimate.tolist() == result.exact.tolist() == wanted.tolist()


@given(
    length=st.integers(1, 100),
    placement=st.sampled_from([(0, 1), (1e9, 1e-3), (0, 1e-200), (-3e200, 1e200)]),
    function=st.sampled_from(["sum", "norm"]),
)
def test_any_length_offset_and_scale(clean, length, placement, function):
    offset, scale = placement
    unit = 5 + normal(3, length) * [[1], [1e-6], [0.1]]
    data = offset + scale * unit
    wanted = data.sum(0) if function == "sum" else np.hypot.reduce(data)
    result = clean(data, function)
    np.testing.assert_allclose(
        result.estimate, wanted, rtol=0, atol=0.02 * (scale if length > 1 else abs(data).max())
    )
    assert result.data_symbols == -(-length // 24)
    json.dumps(result.as_dict(), allow_nan=False)


@pytest.mark.parametrize("function", ["sum", "mean", "geomean", "norm", "majority"])
@pytest.mark.parametrize("length", [1, 300])
def test_constant_vectors_cross_the_channel(clean, function, length):
    result = clean(np.tile([[0.1], [7], [30]], length), function)
    assert result.estimate == pytest.approx(result.exact, rel=0.01)
    assert (result.data_symbols, result.usable) == (-(-length // 24), True)
    assert (result.mse_measured > 0) == (function != "majority")
    assert abs(clean(np.zeros((3, length))).estimate).max() < 1e-200


@pytest.mark.parametrize("function", ["sum", "mean", "geomean", "norm", "majority"])
@pytest.mark.parametrize("own_part", [0, 0.5, 100])
def test_analytical_mse_matches_however_alike_the_users(noisy, function, own_part):
    data = (normal(1, 20_001, seed=1) + own_part * normal(5, 20_001)) / (1 + own_part)
    result = noisy(np.exp(data) if function == "geomean" else data, function)
    assert_matches(result)
    assert result.verdict == "passed"
    if (function, own_part) == ("majority", 0):
        assert result.mse_measured == 0  # noise never overturns five votes to none
    else:
        assert result.standard_error < 0.2 * result.mse_analytical


def test_analytical_mse_is_the_closed_form_for_the_covariance():
    data = normal(1, 50_000, seed=1) + 0.2 * normal(5, 50_000)
    with Link(STILL.replace(snr_db=-5)) as link:
        result, loop = link(data, "sum"), link._transport.loop
    variance = data.var(1).max()
    model = loop.problem.paths, link.design, STILL.ofdm
    closed = variance * ofdmfas.mse(*model, covariance=np.cov(data) / variance)
    assert result.mse_analytical == pytest.approx(closed, rel=0.01)
    assert closed < 0.7 * variance * ofdmfas.mse(
        model[0], loop.controller.design, STILL.ofdm, covariance=np.cov(data) / variance
    )


@pytest.mark.parametrize(
    "impairments", [{}, {"cfo": 0.01, "timing_offset": 1.0}, {"doppler": 1e-4, "phase_noise": 1e-4}]
)
def test_whole_symbols_agree_with_the_formula_block(impairments):
    data = normal(3, 128 * 40)
    with Link(CHEAP.replace(impairments=impairments)) as link:
        result, loop = link(data, "sum"), link._transport.loop
    variance = data.var(1).max()
    history = loop.formula.prediction.history
    predicted = np.nansum(history.mse * history.symbols) / history.symbols.sum()
    assert result.mse_analytical == pytest.approx(variance * predicted, rel=1e-5)
    assert result.mse_measured == pytest.approx(variance * loop.aggregator.measurement.mse, 1e-4)
    assert result.verdict == "passed"


def test_the_filter_bias_accounts_for_a_coarse_filter():
    result = aggregate(normal(5, 8001), scenario=CHEAP.replace({"snr_db": 50, "channel.taps": 4}))
    assert abs(result.gap) > 50
    assert abs(result.gap - result.filter_gap) < 4


@pytest.mark.parametrize("shape", ["flat", "periodic", "ramp"])
def test_power_limit_holds_on_the_transmitted_samples(monkeypatch, shape):
    sent, work = [], blocks.Modulator.work
    monkeypatch.setattr(
        blocks.Modulator, "work", lambda self, d: sent.append(work(self, d)) or sent[-1]
    )
    index = np.arange(128 * 640)
    size = {"flat": 1, "periodic": 1e-3 + (index % 128 < 2), "ramp": index}[shape]
    aggregate(1e3 + np.sign(normal(5, len(index))) * size, scenario=STILL.replace(snr_db=0))
    spectra = np.fft.fft(np.concatenate(sent)[..., 32:], norm="ortho")
    power = (abs(spectra) ** 2).mean(0)  # (user, bin), against a limit of 1
    assert 0.5 < power.sum(1).max() / 64 <= 1 + 1e-5
    assert power.max() < 1.15


def test_a_kept_link_sounds_once_and_survives_bad_data():
    data, scenario = normal(4, 500), CHEAP.replace(control={"scheme": "joint", "tracking": False})
    with Link(scenario) as link, Link(scenario) as twin:
        first, _ = link(data), twin(data)
        for bad in (np.where(data > 2, np.nan, data), data[:3]):
            with pytest.raises(InputError):
                link(bad)
        second = link(data)
        assert (second.estimate == twin(data).estimate).all()
    assert first.pilot_symbols >= 16
    assert (second.symbols, second.pilot_symbols) == (4, 0)
    assert (first.estimate != second.estimate).all()
    with pytest.raises(InputError, match="closed"):
        link(data)


def test_results_do_not_depend_on_the_chunk():
    data = normal(3, 9001)
    one, other = (aggregate(data, scenario=CHEAP.replace(run={"chunk": n})) for n in (3, 1000))
    np.testing.assert_allclose(one.estimate, other.estimate, atol=1e-5)
    assert one.symbols == other.symbols


def test_slices_pool_to_the_whole_vectors_scaling(monkeypatch):
    data = normal(3, 30_000) + np.linspace(0, 50, 30_000)
    plain = STILL.replace(control={"refit": False})  # or each slice would have a gain of its own
    whole = aggregate(data, scenario=plain)
    monkeypatch.setattr(user_data, "SLICE_VALUES", 4000)
    sliced = aggregate(data, scenario=plain)
    assert sliced.mse_analytical == pytest.approx(whole.mse_analytical, rel=0.01)
    assert_matches(sliced)


def test_memory_does_not_grow_with_the_length(monkeypatch, tmp_path, clean):
    monkeypatch.setattr(user_data, "SLICE_VALUES", 2**14)
    monkeypatch.setattr(task, "IN_MEMORY", 1000)
    peaks = []
    for length in (20_000, 20_000, 400_000):
        np.save(tmp_path / "data.npy", normal(3, length).astype("f4"))
        tracemalloc.start()
        result = clean(tmp_path / "data.npy", out=tmp_path / "mean.npy", overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
    assert (np.load(tmp_path / "mean.npy") == result.estimate).all()
    assert_matches(result)


def test_out_array_is_filled(clean):
    data, out = normal(3, 40), np.zeros(40, "f4")
    assert clean(data, out=out).estimate is out
    np.testing.assert_allclose(out, data.mean(0), atol=5e-3)


GOOD = [[1, 2, 3], [4, 5, 6], [7, 8, 10]]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([[1, 2], [3, np.nan]], {}, "row 1, column 1 .* NaN"),
        ([[1, -np.inf], [3, 4]], {}, "row 0, column 1 .* -inf"),
        ([[1, 2], [None, 4]], {}, "row 1, column 0 .* empty"),
        ([[1, 2], [3, "x"]], {}, "row 1, column 1 .* 'x'"),
        ([[1, 2], [3]], {}, "row 1, column 1 .* missing"),
        (np.ma.masked_equal(GOOD, 6), {}, "row 1, column 2 .* empty"),
        ([[1, 2], [0, 4]], {"function": "geomean"}, "row 1, column 0 .* positive"),
        ([[1, 1e305]], {}, "limit"),
        ([], {}, "one row for each"),
        (np.ones((2, 0)), {}, "no values"),
        (np.ones((2, 2, 2)), {}, "reshape"),
        (np.ones((2000, 2)), {}, "transpose"),
        (np.ones((2, 2), complex), {}, "real numbers"),
        (GOOD, {"function": "meen"}, "did you mean 'mean'"),
        (GOOD, {"function": np.mean}, "Function"),
        (GOOD, {"function": "weighted-mean"}, "needs weights"),
        (GOOD, {"function": "norm", "weights": [1, 1, 1]}, "go with a mean"),
        (GOOD, {"weights": [1, 1]}, "each of 3 users"),
        (GOOD, {"weights": [1, -1, 1]}, "negative"),
        (GOOD, {"function": Function(lambda x: 1 / (x - 5), abs)}, "row 1, column 1 .* pre"),
        (GOOD, {"function": Function(np.negative, np.sqrt)}, "post gives nan .* column 0"),
        (GOOD, {"function": Function(np.sum, abs)}, "shape"),
        (GOOD, {"out": np.zeros(2)}, "3 floats"),
        (GOOD, {"out": "mean.xlsx"}, r"\.npy or"),
    ],
)
def test_bad_input_is_named(clean, data, options, message):
    with pytest.raises(InputError, match=message):
        clean(data, **options)


def test_paths_must_be_for_as_many_users():
    paths = ofdmfas.random_paths(np.random.default_rng(0), users=2)
    with pytest.raises(InputError, match="3 rows, but the paths are for 2"):
        aggregate(GOOD, paths=paths)
