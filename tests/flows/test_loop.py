"""The closed loop, and the check of its measured MSE against the formula."""

import numpy as np
import oracles
import pytest

from ofdmfas import Design, Flowgraph, ModelWarning, Numerology, Problem, blocks, random_paths
from ofdmfas.flows import Scenario, build_loop, check, problem, run
from ofdmfas.optimize import design_at, solve

QUICK = Scenario({"run.symbols": 500, "run.baseline": False, "control.effort": 0.1})
CHEAP = QUICK.replace({"control.scheme": "fpa", "control.csi": "perfect"})


def z_score(result):
    return result.unexplained / result.measurement.standard_error


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        *(
            {"snr_db": snr_db, "channel.normalization": normalization}
            for snr_db in (-10, 15, 40)
            for normalization in ("unitary", "paper")
        ),
        {"channel.users": 1, "array.antennas": 1},
        {"channel.users": 20, "array.antennas": 8},
        {"channel.users": 2, "array.antennas": 7, "snr_db": [0, 30]},
        {"ofdm.subcarriers": 16, "ofdm.cp": 12, "channel.max_delay": 4},
        {"ofdm.subcarriers": 1024, "ofdm.cp": 72, "channel.max_delay": 64, "run.symbols": 100},
        {"ofdm.subcarriers": 63, "ofdm.guard": 5, "ofdm.oversampling": 3},
        {"run.source": "gaussian", "run.dtype": "complex128", "snr_db": 40},
        {"run.source": "64qam", "control.scheme": "mm", "control.latency": 40},
        {"control.csi": "perfect", "array.region": [4, 0]},
        {"control.tracking": False, "control.latency": 0},
    ],
    ids=str,
)
def test_measured_matches_analytical(changes):
    result = run(QUICK.replace(changes))
    assert result.verdict == "passed"
    assert abs(z_score(result)) < 4
    assert sum(result.ticks.values()) == result.scenario.run.symbols
    result.problem.check(result.design)


def test_the_analytical_mse_is_the_literal_formula_for_the_design_in_force():
    result = run(QUICK.replace({"control.tracking": False, "ofdm.guard": 3}))
    d, active = result.design, result.scenario.ofdm.active
    expected = oracles.mse(result.problem.paths, d.positions, d.b, d.w, active)
    assert result.prediction.mse == pytest.approx(expected, rel=1e-9)
    assert not d.b[:, ~active].any()


def test_the_design_reported_is_one_that_has_landed():
    loop = build_loop(QUICK.replace({"control.latency": 10}))
    with loop.start() as running:
        running.advance(loop.controller.first_data_tick)
        assert loop.controller.design is None
        for _ in range(60):
            running.advance(1)
            assert np.array_equal(loop.controller.design.w, loop.formula.w)


@pytest.mark.parametrize(("spoil", "holds"), [(np.copy, True), (np.conj, False), (1.05, False)])
def test_a_wrong_combiner_fails_the_check(spoil, holds):
    paths = random_paths(0)
    d = solve(Problem(paths), "fpa").design
    source, channel = blocks.SymbolSource(), blocks.FluidChannel(paths, d.positions)
    combiner = blocks.Combiner(spoil(d.w) if callable(spoil) else spoil * d.w)
    aggregator, formula, fg = blocks.Aggregator(), blocks.Formula(channel, d.b, d.w), Flowgraph()
    fg.connect(source, blocks.Precoder(d.b), blocks.Modulator(), channel, blocks.Noise())
    fg.connect(fg.blocks["noise"], blocks.Demodulator(), combiner, aggregator)
    fg.connect(source, aggregator.reference)
    fg.connect(channel.positions, formula)
    fg.run(500)
    assert check(aggregator.measurement, formula.prediction) == holds


def test_a_short_cp_is_reported_and_predicted():
    with pytest.warns(ModelWarning, match="is needed"):
        result = run(CHEAP.replace({"ofdm.cp": 4}))
    assert result.verdict == "passed"
    assert result.mse > 1.3 * result.prediction.mse_linear


def test_the_filter_bias_accounts_for_a_crude_filter():
    result = run(CHEAP.replace({"channel.taps": 4, "snr_db": 30}))
    assert z_score(result) > 50
    gap = result.unexplained - result.prediction.filter_bias
    assert abs(gap) < 4 * result.measurement.standard_error


def test_rounding_is_named_where_it_rivals_the_mse():
    assert "rounding of complex64" in run(CHEAP.replace(snr_db=120)).caveats[0]
    exact = {"snr_db": 120, "run.dtype": "complex128", "channel.taps": 32, "ofdm.cp": 24}
    assert run(CHEAP.replace(exact)).verdict == "passed"


EVERY_IMPAIRMENT = {
    "cfo": 0.01,
    "timing_offset": 0.5,
    "phase_noise": 1e-5,
    "pa_backoff_db": 10,
    "doppler": 5e-4,
    "adc_bits": 10,
    "antenna_speed": 0.5,
    "position_error": 0.005,
}


@pytest.mark.slow
@pytest.mark.parametrize("impairments", [{}, EVERY_IMPAIRMENT], ids=["ideal", "impaired"])
def test_chunk_size_and_threads_change_nothing(impairments):
    def received(chunk, threads=2):
        loop = build_loop(
            QUICK.replace({"run.chunk": chunk, "run.threads": threads}, impairments=impairments)
        )
        loop.flowgraph.connect(loop.received, sink := blocks.VectorSink())
        with loop.start() as running:
            running.advance(500)
        return (
            sink.data,
            loop.controller.design,
            loop.aggregator.measurement,
            loop.formula.prediction,
        )

    samples, design, measurement, prediction = received(1000, threads=1)
    for chunk in (1, 7):
        other = received(chunk)
        assert np.array_equal(other[0], samples)
        assert np.array_equal(other[1].w, design.w)
        assert other[2].mse == pytest.approx(measurement.mse, rel=1e-12)
        assert other[3].mse == pytest.approx(prediction.mse, rel=1e-9)


@pytest.mark.slow
def test_a_flowgraph_runs_again_from_fresh_state():
    loop = build_loop(QUICK.replace(impairments=EVERY_IMPAIRMENT))
    results = []
    for seed in (1, 2, 1):
        loop.flowgraph.run(300, seed=seed)
        results.append(loop.aggregator.measurement.mse)
    assert results[0] == results[2] != results[1]


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_estimated_csi_costs_little(snr_db):
    def mean(csi):
        scenario = QUICK.replace({"snr_db": snr_db, "control.csi": csi})
        return np.mean([run(scenario.replace(seed=seed)).measurement.mse for seed in range(4)])

    assert mean("estimated") < 1.2 * mean("perfect")


@pytest.mark.parametrize("csi", ["perfect", "estimated"])
@pytest.mark.parametrize("silent", [1, 5])
def test_a_user_with_no_channel_adds_one(csi, silent):
    paths = random_paths(0).scaled((np.arange(5) >= silent)[:, None])
    result = run(QUICK.replace({"control.csi": csi}), paths=paths)
    assert result.verdict == "passed"
    assert silent - 1e-9 <= result.prediction.mse < silent + 0.15


def test_your_own_scheme_runs_in_the_loop():
    corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])

    def square(problem, *, start, effort, rng):
        return design_at(problem, corners)

    result = run(QUICK.replace({"control.scheme": square}))
    assert sorted(result.design.positions.tolist()) == corners.tolist()
    assert result.as_dict()["scenario"]["control"]["scheme"] == "square"


@pytest.mark.parametrize("control", [{"refit": False}, {"csi": "perfect"}], ids=str)
def test_your_own_b_and_w_can_stand(control):
    def timid(problem, *, start, effort, rng):
        d = solve(problem, "fpa").design
        return Design(positions=d.positions, b=d.b / 2, w=d.w)

    result = run(QUICK.replace(control={"scheme": timid, **control}))
    assert result.verdict == "passed"
    assert result.prediction.misalignment == pytest.approx(5 / 4, rel=0.1)


def test_an_array_source_loses_nothing_to_pilots():
    data = oracles.gaussian(np.random.default_rng(0), 300, 1, 64).repeat(5, axis=1)
    loop = build_loop(QUICK, source=blocks.SymbolSource(data))
    loop.flowgraph.connect(loop.aggregator, sink := blocks.VectorSink())
    loop.flowgraph.run()
    error = sink.data[sink.marks["data"]] - data.sum(1)
    assert (abs(error) ** 2).mean() == pytest.approx(loop.aggregator.measurement.mse, rel=1e-4)
    assert check(loop.aggregator.measurement, loop.formula.prediction)


def test_the_papers_normalization_divides_gains_by_root_n():
    paper = problem(Scenario({"channel.normalization": "paper"}, ofdm=Numerology(subcarriers=16)))
    assert paper.paths.gain == pytest.approx(problem().paths.gain / 4)
