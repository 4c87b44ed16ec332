"""The controller under impairments. benchmarks/closed_loop.py has the same on more channels."""

import numpy as np
import pytest

from ofdmfas.flows import Scenario, build_loop, run

BASE = Scenario({"run.baseline": False, "control.effort": 0.1})
OFFSETS = BASE.replace(impairments={"cfo": 0.01, "timing_offset": 0.5})


def runs(scenario, count=3):
    return [run(scenario.replace(trial=trial)) for trial in range(count)]


def mean(results):
    return np.mean([result.measurement.mse for result in results])


@pytest.fixture(scope="module")
def ideal():
    return mean(runs(BASE))


@pytest.mark.slow
def test_offsets_are_tracked_with_few_pilots(ideal):
    tracked = runs(OFFSETS)
    assert mean(tracked) < 1.25 * ideal
    assert all(result.ticks["pilot"] <= 400 for result in tracked)
    assert mean(runs(OFFSETS.replace({"control.tracking": False}), 1)) > 20 * ideal


@pytest.mark.slow
def test_the_controller_allows_for_its_latency(ideal):
    assert mean(runs(OFFSETS.replace({"control.latency": 30}))) < 1.25 * ideal


@pytest.mark.slow
def test_doppler_is_tracked(ideal):
    moving = BASE.replace(impairments={"doppler": 1e-4}, run={"symbols": 8000, "warmup": 2000})
    assert mean(runs(moving)) < 1.5 * ideal


@pytest.mark.slow
@pytest.mark.parametrize(
    "impairments",
    [{"phase_noise": 1e-5}, {"position_error": 0.01}, {"antenna_speed": 0.05, "cfo": 0.01}],
    ids=str,
)
def test_mild_impairments_cost_little(ideal, impairments):
    assert mean(runs(BASE.replace(impairments=impairments))) < 1.4 * ideal


@pytest.mark.slow
@pytest.mark.parametrize("csi", ["estimated", "perfect"])
@pytest.mark.parametrize("tracking", [True, False])
def test_the_model_explains_slow_linear_impairments(csi, tracking):
    linear = {"cfo": 0.002, "doppler": 3e-4, "position_error": 0.02, "phase_noise": 1e-6}
    control = {"csi": csi, "tracking": tracking}
    result = run(OFFSETS.replace(impairments=linear, control=control, run={"symbols": 600}))
    assert result.verdict == "passed"
    predicted = result.prediction
    assert predicted.by_subcarrier.mean() == pytest.approx(predicted.mse)
    assert np.nanmean(predicted.history.mse) == pytest.approx(predicted.mse)


def test_fast_paths_are_not_given_up_for_a_field():
    result = run(BASE.replace({"seed": 3, "impairments.doppler": 0.01, "run.symbols": 300}))
    assert result.mse < 0.15


def test_travel_counts_as_overhead():
    result = run(BASE.replace(impairments={"antenna_speed": 0.02}))
    assert result.ticks["moving"] > 100
    assert sum(result.ticks.values()) == 2000
    assert result.data_share == result.measurement.symbols / 2000


@pytest.mark.slow
def test_pilots_keep_to_their_share():
    noisy = BASE.replace({"impairments.phase_noise": 1e-3, "control.pilot_share": 0.1})
    tracked = run(noisy).measurement.history.symbols[200:]
    assert 0.08 < 1 - tracked.mean() <= 0.1 + 5 / len(tracked)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("doppler", "scheme", "moves"),
    [(0, "joint", False), (2e-4, "joint", True), (2e-4, "fpa", False)],
)
def test_antennas_move_again_only_when_it_pays(doppler, scheme, moves):
    loop = build_loop(BASE.replace({"impairments.doppler": doppler, "control.scheme": scheme}))
    with loop.start() as running:
        running.advance(100)
        first = loop.channel.r
        running.advance(4000)
        assert (not np.array_equal(loop.channel.r, first)) == moves
