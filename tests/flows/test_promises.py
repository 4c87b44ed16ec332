"""Each function keeps its promise on a poor link, or refuses, or says that it is not usable."""

import json

import numpy as np
import pytest
from benches import FarSide
from oracles import ROOT

from ofdmfas import InputError, ResultWarning, flows
from ofdmfas.flows.cli import main

FILE = ROOT / "examples" / "sensors.csv"
SENSORS = np.loadtxt(FILE, delimiter=",", skiprows=1, usecols=range(1, 25))
RNG = np.random.default_rng(0)
NORMAL, BYTES = RNG.standard_normal((50, 4000)), RNG.integers(256, size=(5, 1000))
WEAK = {"channel.path_loss_db": [0, 0, 0, 0, 20]}
CELL = {"tx_power_dbm": 10, "noise_figure_db": 7, "cell_radius_m": 200, "shadowing_db": 8}


def aggregate(data, function, keys=(), **options):
    scenario = {"control.scheme": "fpa"} | dict(keys)
    return flows.aggregate(data, function, scenario=scenario, **options)


@pytest.mark.parametrize(
    ("function", "keys"),
    [
        ("max", {"link": CELL, "seed": 1}),
        ("max", WEAK | {"aggregate.repeats": 1024}),
        ("median", WEAK),
        ("median", WEAK | {"control.refit": False}),
        ("median", {"control.feedback_loss": 0.4}),
        ("min", {"impairments.phase_noise": 3e-4}),
        ("max", {"impairments.adc_bits": 3}),
        ("max", WEAK | {"snr_db": 20, "aggregate.modem": "energy"}),
    ],
    ids=str,
)
def test_a_quantile_hears_every_user(function, keys):
    data = SENSORS[:, :8] if "aggregate.modem" in keys else SENSORS
    result = aggregate(np.roll(data, 2, axis=0), function, keys)  # user 4 is mostly the warmest
    assert result.estimate == pytest.approx(getattr(np, function)(data, 0), abs=np.ptp(data) / 255)
    assert result.usable


@pytest.mark.parametrize(
    "keys",
    [WEAK, {"impairments.pa_backoff_db": 0}, {"aggregate.modem": "energy", "seed": 9}],
    ids=str,
)
def test_a_histogram_counts_every_user_and_passes(keys):
    result = aggregate(SENSORS, "histogram", keys)
    assert result.estimate.tolist() == [
        np.histogram(x, result.edges)[0].tolist() for x in SENSORS.T
    ]
    assert (result.verdict, result.usable) == ("passed", True)


@pytest.mark.parametrize(
    "keys",
    [
        {"control.feedback_loss": 0.3},
        {"impairments.phase_noise": 1e-4},
        {"snr_db": 30, "control.refit": False, "control.scheme": "tci"},
    ],
    ids=str,
)
def test_digital_sums_stay_exact(keys):
    result = aggregate(BYTES, "sum", {"snr_db": 20} | keys, modem="digital")
    assert np.array_equal(result.estimate, BYTES.sum(0))
    assert result.usable


def test_a_message_that_was_lost_is_sent_again():
    ideal, lossy = (aggregate(NORMAL[:5], "sum", {"control.feedback_loss": p}) for p in (0, 0.5))
    assert lossy.mse_measured == pytest.approx(ideal.mse_measured, rel=0.15)


@pytest.mark.parametrize("modem", ["analog", "energy", "digital"])
def test_counts_that_no_airtime_would_make_exact_are_refused(modem, tmp_path):
    keys = {"channel.path_loss_db": [0, 0, 60, 0, 0]}
    with pytest.raises(InputError, match="out of reach"):
        aggregate(SENSORS, "max", keys, modem=modem, out=tmp_path / "max.npy")
    assert not [*tmp_path.iterdir()]


def test_the_sum_of_correlated_users_is_not_biased_low():
    alike = 0.9**0.5 * NORMAL[-1] + 0.1**0.5 * NORMAL[:20]
    with flows.Link({"control.scheme": "fpa", "snr_db": -10}) as link:
        result, apart = link(alike, "sum"), link(NORMAL[:20], "sum")
        plain = link.design
        link(NORMAL[:20, :1000], "sum")
        assert np.array_equal(plain.w, link.design.w)  # independent data gets no gain
    assert result.mse_measured < 11.5
    assert np.polyfit(alike.sum(0), result.estimate, 1)[0] == pytest.approx(0.975, abs=0.025)
    assert apart.mse_measured < 8.3
    assert result.mse_measured == pytest.approx(result.mse_analytical, rel=0.1)


def test_the_weakest_user_is_left_out_and_not_the_heaviest():
    keys = {"snr_db": [10, 10, 0, 10, 10]}
    assert aggregate(SENSORS, "mean", keys, weights=[1, 1, 1, 6, 1], leave_out=1).left_out == (2,)


@pytest.mark.parametrize(
    ("function", "options"),
    [("mean", {"weights": [1, 2, 3, 4, 5]}), ("mean", {"modem": "digital"}), ("sum", {})],
)
def test_a_mean_is_of_those_who_were_heard(function, options):
    data, heard = BYTES[0] // 4 + np.c_[[0, 20, 150, 40, 60]] + BYTES // 16, [0, 1, 3, 4]
    radio = FarSide(silent=(150, 2))
    with pytest.warns(ResultWarning, match="user 2 fell silent"):
        result = aggregate(
            np.tile(data, 1 if "modem" in options else 8), function, radio=radio, **options
        )
    weights = np.array(options.get("weights", [1] * 5))[heard]
    right = np.average(data[heard], 0, weights) * (4 if function == "sum" else 1)
    assert np.std(result.estimate[:1000] - right) < 0.1 * right.std()
    assert result.estimate.mean() == pytest.approx(right.mean(), rel=0.01)
    assert (result.left_out, result.usable) == ((2,), function == "mean")


def test_one_value_a_user_crosses_the_channel():
    good = aggregate(SENSORS[:, 0], "mean")
    with pytest.warns(ResultWarning, match="5 of 5 users arrive under the noise"):
        lost = aggregate(SENSORS[:, 0], "mean", {"snr_db": -30})
    assert 0 < good.rms_error < 0.5 < 10 < lost.rms_error
    assert (good.usable, lost.usable) == (True, False)


@pytest.mark.parametrize(
    ("users", "keys"), [(50, {"aggregate.modem": "energy"}), (5, {"snr_db": -17})]
)
def test_repeats_make_a_useless_mean_useful_unless_they_are_stated(users, keys):
    data = NORMAL[:users, :300]
    result = aggregate(data, "mean", keys)
    with pytest.warns(ResultWarning, match="of sending nothing.*raise aggregate.repeats"):
        once = aggregate(data, "mean", keys, repeats=1)
    assert result.mse_measured < 0.2 * data.mean(0).var()
    assert (result.usable, once.usable) == (True, False)


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("", 0, ""),
        ("--set channel.path_loss_db=60", 1, "under the noise"),
        ("--range 0 40 --modem energy --set snr_db=-30", 1, "under the noise"),
        ("--range 0 40 --modem digital --set aggregate.airtime=2", 1, "raise aggregate.airtime"),
        ("--function median --repeats 1 --set snr_db=0", 1, "results are wrong"),
        ("--function histogram --set snr_db=-30", 2, "out of reach"),
    ],
)
def test_the_status_tells_a_useless_answer(capsys, words, status, cause):
    fixed = ["aggregate", str(FILE), "--json", "--set", "control.scheme=fpa"]
    assert main([*fixed, *words.split()]) == status
    out, error = capsys.readouterr()
    assert cause in error
    assert status == 2 or json.loads(out)["usable"] == (not status)


@pytest.mark.parametrize("modem", ["analog", "energy"])
def test_votes_that_a_coin_would_match_are_not_usable(modem):
    with pytest.warns(ResultWarning, match="under the noise"):
        result = aggregate(np.sign(NORMAL[:5, :500]), "vote", {"snr_db": -30}, modem=modem)
    assert (result.error_rate > 0.4, result.usable) == (True, False)
