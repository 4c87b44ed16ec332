"""Interferers, weights, chosen users and real units, through the waveform."""

import json

import numpy as np
import pytest

from ofdmfas import InputError, blocks, flows
from ofdmfas.flows.cli import main

FIXED = {"control.scheme": "fpa", "run.symbols": 500}
JAMMED = FIXED | {"interference.sources": 2}
DATA = np.random.default_rng(0).standard_normal((5, 8000))


@pytest.mark.parametrize(
    "impairments",
    [{}, {"adc_bits": 6, "cfo": 0.005, "position_error": 0.02}],
    ids=["alone", "impaired"],
)
def test_the_receiver_finds_the_interferers_itself(impairments):
    result = flows.run(JAMMED | {"impairments": impairments})
    assert result.verdict == "passed"
    assert result.mse < 1.5 * flows.optimize(JAMMED).mse * (1 + bool(impairments))
    assert np.shape(result.as_dict()["interferers"]["gain"]) == (2, 4, 2)


@pytest.mark.filterwarnings("ignore::ofdmfas.ResultWarning")
def test_one_that_does_not_listen_drowns_as_predicted():
    result = flows.run(JAMMED | {"control.listen": False})
    assert result.verdict == "passed"
    assert result.prediction.terms["interference"] > 2


def test_louder_interferers_than_stated_fail_the_check(monkeypatch):
    channel = blocks.Interferers._channel
    monkeypatch.setattr(blocks.Interferers, "_channel", lambda *args: 1.5 * channel(*args))
    assert (
        flows.run(JAMMED | {"control.csi": "perfect", "interference.inr_db": 5}).verdict == "failed"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("csi", "most"), [("perfect", 0.68), ("estimated", 0.8)])
def test_moving_steers_away(csi, most):
    keys = JAMMED | {"control": {"scheme": "joint", "effort": 0.2, "csi": csi}, "run.symbols": 2000}
    result = flows.run(keys)
    assert result.mse < most * result.baseline.mse_fixed
    assert result.verdict == "passed"


@pytest.mark.parametrize("impairments", [{}, {"pa_backoff_db": 4}], ids=["linear", "amplifier"])
def test_a_weighted_sum_is_what_arrives(impairments):
    weights = [1, -2, 0, 0.5, 1]
    keys = FIXED | {"weights": weights, "impairments": impairments, "snr_db": 20}
    loop = flows.build_loop(keys)
    loop.flowgraph.connect(loop.source, sent := blocks.Probe(20))
    loop.flowgraph.connect(loop.aggregator, heard := blocks.Probe(20))
    result = flows.run(loop)
    error = heard.data - np.tensordot(weights, sent.data, (0, 1))
    assert (abs(error) ** 2).mean() == pytest.approx(flows.optimize(keys).mse, rel=0.15)
    assert result.verdict == "passed"
    assert (abs(result.design.b) ** 2).max() <= 100 * (1 + 1e-9)


def test_a_weak_user_of_weight_zero_costs_nothing_also_on_a_later_call():
    weak, weights = FIXED | {"snr_db": [20, 20, 20, 20, -10]}, [1, 1, 1, 1, 0]
    strong = flows.aggregate(DATA, weights=weights, scenario=FIXED | {"snr_db": 20}).mse_measured
    with flows.Link(weak) as link:
        equal, later, again = link(DATA), link(DATA, weights=weights), link(DATA)
    first = flows.aggregate(DATA, weights=weights, scenario=weak)
    assert [first.mse_measured, later.mse_measured] == pytest.approx([strong] * 2, rel=0.1)
    assert again.mse_measured == pytest.approx(equal.mse_measured, rel=0.1)
    assert first.verdict == later.verdict == again.verdict == "passed"


@pytest.mark.filterwarnings("ignore::ofdmfas.ResultWarning")
@pytest.mark.parametrize(
    "data",
    [DATA * np.c_[[1, 0.1, 0.1, 0.01, 0.01]], DATA - 0.9 * DATA.mean(0)],
    ids=["uneven", "cancelling"],
)
def test_no_mean_is_worse_than_sending_nothing(data):
    result = flows.aggregate(data, scenario=FIXED | {"snr_db": -10})
    assert result.mse_measured < 1.002 * data.mean(0).var()
    assert result.verdict == "passed"


def test_leaving_out_weak_users_pays_where_the_others_can_stand_in(tmp_path, capsys):
    alike, keys = DATA[0] + 0.2 * DATA[::-1], FIXED | {"snr_db": [20, -15, 20, 20, -15]}
    whole, chosen = (flows.aggregate(alike, scenario=keys, leave_out=n) for n in (0, "auto"))
    assert (whole.left_out, chosen.left_out, chosen.verdict) == ((), (1, 4), "passed")
    bias = (alike[[0, 2, 3]].mean(0) - alike.mean(0)).var()
    assert bias < chosen.mse_analytical < min(1.3 * bias, 0.3 * whole.mse_analytical)
    assert flows.aggregate(DATA, scenario=FIXED, leave_out="auto").left_out == ()

    np.save(file := tmp_path / "alike.npy", alike)
    words = f"aggregate {file} --leave-out 2 --json --set snr_db=[20,-15,20,20,-15]"
    assert main([*words.split(), "--set", "control.scheme=fpa"]) == 0
    assert json.loads(capsys.readouterr().out)["left_out"] == [1, 4]


@pytest.mark.parametrize(
    ("preset", "active", "spacing", "prefix_us"),
    [
        ("wifi-20", 52, 312.5e3, 0.8),  # IEEE 802.11-2020, table 17-5
        ("lte-20", 100 * 12, 15e3, 4.69),  # TS 36.101 table 5.6-1, TS 36.211 table 5.6-1
        ("nr-20", 51 * 12, 30e3, 2.34),  # TS 38.101-1 table 5.3.2-1, TS 38.211 5.3.1
        ("nr-100", 273 * 12, 30e3, 2.34),
    ],
)
def test_presets_are_the_standards(preset, active, spacing, prefix_us):
    grid = flows.Scenario({"ofdm.preset": preset}).ofdm
    assert (grid.active.sum(), grid.bandwidth_hz / grid.subcarriers) == (active, spacing)
    assert 1e6 * grid.cp / grid.bandwidth_hz == pytest.approx(prefix_us, abs=0.005)


def test_other_keys_override_a_preset_in_any_order():
    stated = flows.Scenario({"ofdm": {"cp": 20, "preset": "wifi-20"}})
    changed = stated.replace({"ofdm.preset": "nr-20"})
    assert (changed.ofdm.cp, changed.ofdm.subcarriers, changed.ofdm.nulls) == (20, 1024, None)
    assert flows.Scenario(changed.as_dict()) == changed == changed.replace(seed=0)


def test_a_link_budget_by_hand():
    keys = {"ofdm.preset": "wifi-20", "link": {"tx_power_dbm": 20, "noise_figure_db": 7}}
    result = flows.run(FIXED | keys | {"channel.path_loss_db": 100, "impairments.speed_kmh": 36})
    # 20 dBm against -174 dBm/Hz over 16.25 MHz, and 10 m/s at 12.43 cm.
    assert 10 * np.log10(result.problem.power) == pytest.approx(20 + 173.98 - 72.11 - 7, abs=0.01)
    assert result.as_dict()["link"]["doppler_hz"] == pytest.approx(80.46, abs=0.01)
    assert result.problem.channel.max_doppler == pytest.approx(80.46 / 312.5e3, rel=0.1)
    assert "spacing 312.5 kHz, Doppler 80.46 Hz" in str(result)


def test_users_in_a_cell_follow_the_law():
    keys = {"channel": {"users": 1000, "paths": 1, "rician_k_db": 100}, "link.cell_radius_m": 100}
    loss = -20 * np.log10(abs(flows.problem(keys).paths.gain[:, 0]))
    distance = 10 ** ((loss - 40.05) / 30)
    assert np.quantile(distance, [0, 0.5, 1]) == pytest.approx([10, 71, 100], abs=2)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"link.tx_power_dbm": 0}, "give both"),
        ({"link": {"tx_power_dbm": 0, "noise_figure_db": 5}, "snr_db": 3}, "replace snr_db"),
        ({"impairments": {"speed_kmh": 3, "doppler": 1e-4}}, "either"),
        ({"ofdm.preset": "5g"}, "nr-100"),
        ({"link.shadowing_db": 8}, "cell_radius_m"),
        ({"weights": [1, 2]}, "weights must be 5 numbers"),
    ],
)
def test_bad_keys_are_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        flows.run(keys)
