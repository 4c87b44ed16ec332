"""No key is ignored in silence, and every warning of a call is in its result."""

import json
import warnings

import numpy as np
import pytest
from oracles import ROOT

from ofdmfas import InputError, ModelWarning, Paths, flows
from ofdmfas.flows.cli import main
from ofdmfas.scenario.scenario import flatten

SMALL = {
    "channel.users": 2,
    "array.antennas": 2,
    "ofdm.subcarriers": 32,
    "control.scheme": "fpa",
    "control.effort": 0.05,
    "run.symbols": 160,
    "run.baseline": False,
}
# A value for each key, under which it matters wherever it can.
VALUES = {
    "seed": 1, "trial": 1, "snr_db": 13, "weights": [1, 2],
    "interference.sources": 1, "interference.inr_db": 5,
    "array.antennas": 3, "array.region": 2, "array.switch_ticks": 3, "array.coupling": "dipole",
    "channel.model": "cdl-c", "channel.delay_spread_ns": 10, "channel.path_loss_db": 3,
    "channel.distance": [9, 20], "channel.users": 3, "channel.paths": 2, "channel.max_delay": 2,
    "channel.delay_spread": 1, "channel.rician_k_db": 5, "channel.normalization": "paper",
    "file.node": 1, "file.users": [0], "file.step": 1, "file.facing": 90,
    "file.remove_delay": True, "file.normalize": True,
    "control.scheme": "ula", "control.layouts": 2, "control.refit": False, "control.robust": False,
    "control.hardware": "ignored", "control.feedback_bits": 3,
    "control.feedback_loss": 0.5, "control.feedback_rate": 1, "control.power": "total",
    "control.estimator": "sparse", "control.pilots": "tdm", "control.sync": True,
    "control.listen": True, "control.latency": 9, "control.reference_antenna": False,
    "control.travel_price": 0.1, "channel.lifetime": 40,
    "link.downlink_db": 10, "impairments.calibration_error": 0.1, "channel.boresight": "peak",
    "run.symbols": 170, "run.warmup": 60, "run.source": "gaussian", "run.dtype": "complex128",
    "impairments.pa_backoff_db": 0, "impairments.pa_smoothness": 5, "impairments.timing_offset": 1,
    "impairments.cfo": 0.01, "impairments.phase_noise": 1e-4, "impairments.crystal_ppm": 1,
    "impairments.start_offset": 9, "impairments.dc_offset_db": -10, "impairments.adc_bits": 4,
    "impairments.adc_headroom_db": 3, "impairments.rx_gain_db": 6, "impairments.doppler": 1e-3,
    "impairments.speed_kmh": 300, "impairments.position_error": 0.1,
    "rated.cfo": 0.4, "rated.crystal_ppm": 5, "rated.start_offset": 9, "rated.rx_gain_db": 6,
    "radio.level_dbfs": -9, "radio.max_delay": 9, "radio.paced": True, "radio.lead": 9,
    "radio.settle_s": 1e-3, "radio.tx_antenna": "A", "radio.rx_antenna": "B",
    "radio.stream_args": "meta=meta", "radio.burst_ticks": 9,
    "radio.tx_gain_db": 1, "radio.rx_gain_db": 1,
    "radio.clock_source": "external", "radio.time_source": "external",
    "aggregate.modem": "energy", "aggregate.range": [-9, 9],
    "aggregate.repeats": 2, "aggregate.airtime": 2, "aggregate.error_rate": 0.1,
}  # fmt: skip
DATA = np.random.default_rng(0).standard_normal((2, 400))
CALLS = {
    "optimize": flows.optimize,
    "run": flows.run,
    "aggregate": lambda keys: flows.aggregate(DATA, scenario=keys),
}
# It shares the other keys' wiring with a run; run.symbols is the time that antennas may sound.
AN_AGGREGATIONS_OWN = ("aggregate.", "weights", "run.warmup", "run.source", "run.dtype", "radio.")
FIGURES = ("mse", "mse_measured", "mse_analytical", "data_share")


def outcome(call, keys):
    with warnings.catch_warnings(action="ignore"):
        result = CALLS[call](SMALL | keys)
    return [getattr(result, name, None) for name in FIGURES], " ".join(result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_each_key_changes_the_result_or_is_named(call):
    plain, silent = outcome(call, {})[0], []
    for key, value in VALUES.items():
        if call == "aggregate" and not key.startswith(AN_AGGREGATIONS_OWN):
            continue
        try:
            figures, said = outcome(call, {key: value})
        except InputError as error:
            figures, said = plain, str(error)
        if figures == plain and key not in said:
            silent.append(key)
    assert not silent, silent


def test_a_key_that_is_used_is_not_named():
    keys = {"impairments": {"adc_bits": 6, "adc_headroom_db": 9}, "control.hardware": "ignored"}
    keys |= {"interference": {"sources": 1, "inr_db": 5}, "control.feedback_bits": 8}
    assert (
        flows.run(
            SMALL | flatten(keys) | {"run.symbols": 300, "run.chunk": 50, "control.effort": 1}
        ).warnings
        == ()
    )


class Wire:
    def move(self, r):
        pass

    def exchange(self, x, tick):
        noise = np.random.default_rng(tick).standard_normal((*x.shape, 2)) @ [1, 1j]
        return x + 0.01 * noise


def test_the_energy_modem_names_the_keys_of_a_coherent_controller():
    keys = {"control.feedback_bits": 4, "control.feedback_loss": 0.1, "control.power": "total"}
    with pytest.warns(ModelWarning):
        result = flows.aggregate(np.sign(DATA), "vote", scenario=SMALL | keys, modem="energy")
    assert all(key in " ".join(result.warnings) for key in keys)


def test_a_radio_names_the_keys_of_the_channel():
    keys = SMALL | {
        "ofdm.subcarriers": 64,
        "run.symbols": 400,
        "snr_db": 3,
        "impairments.speed_kmh": 3,
        "radio.max_delay": 100,
    }
    with pytest.warns(ModelWarning, match="takes no notice of impairments.speed_kmh, snr_db$"):
        flows.run(keys, radio=Wire())


@pytest.mark.usefixtures("no_overview")
def test_a_study_names_the_keys_that_no_trial_used(tmp_path):
    keys = {"impairments.phase_noise": 1e-4, "impairments.pa_smoothness": 3, "snr_db": 5}
    study = flows.Study(keys, schemes=["fpa"], trials=1)
    with pytest.warns(ModelWarning, match="impairments.pa_smoothness, impairments.phase_noise$"):
        assert len(flows.sweep(study, out=tmp_path, jobs=1).warnings) == 1


def test_a_warning_is_in_the_json_however_often_it_was_shown(capsys):
    words = "run --set channel.max_delay=30 --set control.scheme=fpa --set run.symbols=200 --json"
    for _ in range(2):
        assert main(words.split()) == 0
        stored = json.loads(capsys.readouterr().out)
        assert sum("too short for the delays" in text for text in stored["warnings"]) == 1


@pytest.mark.parametrize("command", ["run", "optimize"])
@pytest.mark.parametrize(("users", "snr_db"), [(5, -40), (1, -60)])
def test_a_low_snr_that_was_asked_for_is_right_and_not_usable(command, users, snr_db, capsys):
    flags = [f"--set=snr_db={snr_db}", f"--set=channel.users={users}"]
    flags += ["--set=control.scheme=fpa", "--json"]
    assert main([command, *flags]) == 0
    stored = json.loads(capsys.readouterr().out)
    assert stored["usable"] is False
    assert "of that of sending nothing" in " ".join(stored["warnings"])


@pytest.mark.parametrize("call", [flows.run, flows.optimize])
def test_absolute_gains_without_a_power_are_refused_with_one_that_works(call):
    keys, street = {"control.scheme": "fpa"}, ROOT / "examples/channels/street_canyon.csv"
    for scenario, paths in ((keys, street), (keys | {"link.cell_radius_m": 100}, None)):
        with pytest.raises(InputError, match="no power is stated") as refusal:
            call(scenario, paths=paths)
        advised = float(str(refusal.value).rpartition("snr_db=")[2])
        with warnings.catch_warnings(action="ignore"):
            assert call(scenario | {"snr_db": advised}, paths=paths).usable
            assert not call(scenario | {"snr_db": 10}, paths=paths).usable


def test_two_path_losses_are_refused():
    traced = Paths(gain=[[3e-5], [1e-5]], delay=0, direction=np.zeros((2, 1, 2)))
    keys = {"link": {"tx_power_dbm": 10, "noise_figure_db": 7, "cell_radius_m": 100}}
    with pytest.raises(InputError, match=r"their own losses.*link\.cell_radius_m"):
        flows.optimize(keys, paths=traced)
    near_one = Paths(gain=[[1], [0.3]], delay=0, direction=np.zeros((2, 1, 2)))
    assert flows.optimize(keys | {"control.scheme": "fpa"}, paths=near_one).usable


def test_a_runs_capture_takes_a_layout_and_refuses_the_sinks_other_options(tmp_path):
    flows.run(SMALL, out=tmp_path, capture={"layout": "collection"})
    assert (tmp_path / "rx-1.sigmf-data").exists()
    with pytest.raises(InputError, match="takes no archive"):
        flows.run(SMALL, out=tmp_path / "other", capture={"archive": True})
