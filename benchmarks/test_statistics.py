"""Claims about means over many draws, too slow for `make test`.

pytest benchmarks/test_statistics.py
"""

from pathlib import Path

import numpy as np
import pytest
from estimate import test_estimate
from optimize import test_schemes

from ofdmfas.flows import Scenario, optimize, run
from ofdmfas.io import read_paths

CHANNELS = Path(__file__).parent.parent / "examples" / "channels"
BASE = Scenario({"run.baseline": False, "control.effort": 0.1})


def runs(scenario, count):
    return [run(scenario.replace(trial=trial)) for trial in range(count)]


def mean(results):
    return np.mean([result.mse for result in results])


@pytest.mark.parametrize(
    "changes",
    [
        {"channel.paths": 40, "snr_db": 30, "channel.users": 2},
        {"channel.max_delay": 0},
        {"control.layouts": 1},
        {"control.layouts": 1, "control.tracking": False, "control.effort": 1},
        {"control.layouts": 2},
        {"impairments.position_error": 0.2},
    ],
    ids=str,
)
def test_where_paths_cannot_be_told_apart_the_loop_does_as_well_as_fixed_antennas(changes):
    scenario = BASE.replace(changes, run={"symbols": 600})
    fixed = scenario.replace(control={"scheme": "fpa"})
    gamble = changes.get("control.layouts") == 1 or "impairments.position_error" in changes
    count = 16 if gamble else 4  # such a move changes the MSE by 17% either way
    assert mean(runs(scenario, count)) < 1.05 * mean(runs(fixed, count))


def test_moving_pays_on_the_ray_traced_channel():
    paths = read_paths(CHANNELS / "street_canyon.csv")
    scenario = BASE.replace(
        {"run.symbols": 500, "snr_db": 90, "run.baseline": True, "control.effort": 0.1}
    )
    results = [run(scenario.replace(seed=seed), paths=paths) for seed in range(8)]
    assert {result.verdict for result in results} == {"passed"}
    assert sum(r.baseline.mse for r in results) < sum(r.baseline.mse_fixed for r in results)


@pytest.mark.parametrize("control", [{}, {"estimator": "sparse", "pilots": "tdm"}], ids=str)
def test_under_phase_noise_more_power_does_no_harm(control):
    noisy = BASE.replace(impairments={"phase_noise": 1e-5}, control=control, run={"symbols": 500})
    at_40, at_60 = (runs(noisy.replace(snr_db=snr_db), 2) for snr_db in (40, 60))
    assert mean(at_60) < 1.03 * mean(at_40)
    # Sounding again and again, for paths that were only distortion, is what made it slow.
    assert all(result.sounding.tick < 120 for result in at_60)


def test_on_ports_the_loop_keeps_most_of_the_perfect_gain():
    scenario = BASE.replace(
        {"ofdm.subcarriers": 32, "run.symbols": 500},
        channel={"model": "cdl-d", "users": 3},
        array={"antennas": 3, "region": 2, "ports": [6, 5]},
    )
    draws = [scenario.replace(trial=trial) for trial in range(16)]
    fixed = sum(optimize(draw.replace(control={"scheme": "fpa"})).mse for draw in draws)
    perfect, estimated = (sum(way(draw).mse for draw in draws) for way in (optimize, run))
    assert np.log(fixed / estimated) > 0.7 * np.log(fixed / perfect) > 0


@pytest.mark.parametrize("snr_db", [0, 20])
def test_quality_on_the_example_channels(snr_db):
    test_schemes.test_quality_on_the_example_channels(snr_db)


@pytest.mark.parametrize(("snr_db", "cfo"), [(10, 0), (20, 0), (10, 0.01)])
def test_twenty_pilots_predict_unvisited_positions(snr_db, cfo):
    test_estimate.test_twenty_pilots_predict_unvisited_positions(snr_db, cfo)
