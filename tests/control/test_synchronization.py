"""The loop with a receiver that synchronizes. benchmarks/radio.py has the same on more draws."""

import numpy as np
import pytest

from ofdmfas import ModelWarning, ResultWarning, flows

BASE = flows.Scenario(
    {"control.effort": 0.1, "run.baseline": False, "run.symbols": 1500, "ofdm.nulls": [0]}
)
ALL = {"crystal_ppm": 20, "start_offset": 5000, "rx_gain_db": -60, "dc_offset_db": -20}


@pytest.mark.slow
@pytest.mark.parametrize("model", ["random", "cdl-c"])
def test_all_at_once_costs_little_and_the_formula_explains_it(model):
    scenario = BASE.replace({"channel.model": model, "control.scheme": "fpa"})
    result = flows.run(scenario.replace(impairments=ALL))
    assert result.mse < 1.1 * flows.run(scenario).mse
    assert abs(result.unexplained) < 4 * result.measurement.standard_error
    assert sum(result.ticks.values()) == 1500


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("impairment", [{"crystal_ppm": 20}, {"start_offset": 337}], ids=str)
def test_each_ruins_a_receiver_that_does_not_synchronize(impairment):
    keys = BASE.replace(
        control={"scheme": "fpa", "sync": False}, impairments=impairment, run={"symbols": 150}
    )
    assert flows.run(keys).mse > 1


@pytest.mark.parametrize("gain_db", [-60, 40])
def test_the_noise_is_measured_and_the_power_limit_holds_at_any_gain(gain_db):
    result = flows.run(BASE.replace(impairments={"rx_gain_db": gain_db}, run={"symbols": 300}))
    assert result.sounding.estimate.noise == pytest.approx(10 ** (gain_db / 10), rel=0.1)
    assert (abs(result.design.b) ** 2).max() == pytest.approx(10)
    assert result.mse < 1.15 * flows.optimize(BASE).mse


@pytest.mark.slow
def test_carrier_and_clock_are_both_found_even_where_they_disagree():
    scenario = BASE.replace(
        impairments={"crystal_ppm": 20, "cfo": 0.1, "timing_offset": 5},
        run={"symbols": 6000},
        ofdm={"cp": 26},
    )
    loop = flows.build_loop(scenario)
    ppm, cfo = loop.flowgraph.blocks["crystal"].ppm, loop.flowgraph.blocks["carrier_offset"].cfo
    with loop.start() as running:
        running.advance(6000)
        carrier, clock, _ = loop.flowgraph.blocks["crystal"].clock_correction.T
        fine = loop.flowgraph.blocks["correction"].cfo
    assert carrier + fine == pytest.approx(-ppm * 7.68e-3 - cfo, abs=1e-5)
    assert clock == pytest.approx(-ppm, abs=0.05)
    assert (
        np.nanmean(loop.aggregator.measurement.history.mse[-200:]) < 1.15 * flows.optimize(BASE).mse
    )


@pytest.mark.slow
def test_many_users_are_acquired_far_beyond_what_their_pilots_can_tell():
    keys = BASE.replace(
        {"channel.users": 24, "array.antennas": 6, "control.scheme": "fpa", "run.symbols": 700}
    )
    assert flows.run(keys.replace(impairments={"cfo": 0.1})).mse < 1.25 * flows.run(keys).mse


@pytest.mark.slow
def test_weak_users_beside_strong_ones_are_acquired():
    keys = BASE.replace(
        {
            "seed": 101,
            "snr_db": 20,
            "channel": {"model": "cdl-c", "path_loss_db": [0, 5, 10, 15, 20]},
        }
    )
    assert flows.run(keys.replace(impairments={"crystal_ppm": 20})).mse < 1.25 * flows.run(keys).mse


def test_a_user_that_is_not_heard_and_an_offset_beyond_reach_are_named():
    with pytest.warns(ResultWarning, match="no ranging symbol was received from user 3"):
        flows.run(
            BASE.replace(
                {"control.sync": True, "channel.path_loss_db": [0, 0, 0, 90, 0], "run.symbols": 200}
            )
        )
    with pytest.warns(
        ModelWarning, match="ranging symbols cannot tell a carrier offset beyond 0.4 "
    ):
        flows.build_loop({"impairments.crystal_ppm": 200})


def test_chunks_and_threads_change_nothing():
    keys = BASE.replace(impairments=ALL | {"start_offset": 333}, run={"symbols": 400})
    one, other = (
        flows.run(keys.replace(run={"chunk": c, "threads": t})) for c, t in ((3, 2), (999, 1))
    )
    assert np.array_equal(one.design.w, other.design.w)
    assert (one.mse, one.prediction.mse) == pytest.approx(
        (other.mse, other.prediction.mse), rel=1e-9
    )


def test_a_link_carries_data_through_a_lagging_receiver():
    data = np.random.default_rng(0).standard_normal((5, 6000))
    with flows.Link(BASE.replace(impairments=ALL)) as link:
        for result in (link(data), link(data[:, :4500] + 3)):
            assert result.data_symbols == -(-len(result.exact) // 126)
            assert result.rms_error < 0.06
            assert abs(result.gap) < 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ofdmfas.ModelWarning")
@pytest.mark.parametrize(
    "changes",
    [
        {"ofdm": {"subcarriers": 20, "cp": 16}, "channel.max_delay": 3},
        {"ofdm": {"oversampling": 1, "guard": 8, "cp": 24}},
        {"ofdm": {"subcarriers": 255, "guard": 32, "cp": 64, "oversampling": 3, "window": 8}},
        {"control.tracking": False},
    ],
    ids=str,
)
def test_the_start_is_found_in_any_numerology_and_no_offset_is_made_up(changes):
    keys = BASE.replace(changes, control={"scheme": "fpa"}, run={"symbols": 400})
    assert (
        flows.run(keys.replace(impairments={"start_offset": 123})).mse < 1.15 * flows.run(keys).mse
    )


def test_without_tracking_no_clock_is_steered_on_a_guess():
    keys = {"control": {"tracking": False, "effort": 0.25}, "run.baseline": False}
    assert flows.run({**keys, "impairments.start_offset": 50}).mse < 1.25 * flows.run(keys).mse


def test_an_opening_that_nobody_hears_is_sent_again_elsewhere():
    keys = {"seed": 304, "snr_db": 5, "array.antennas": 1, "array.region": 5, "channel.users": 3}
    keys |= {"channel.model": "cdl-e", "ofdm.subcarriers": 32, "ofdm.cp": 24, "control.layouts": 8}
    keys |= {"impairments.rx_gain_db": 20, "control.effort": 0.02, "control.guard": False}
    result = flows.run(keys | {"run.symbols": 400, "run.baseline": False})
    assert result.mse < 1
