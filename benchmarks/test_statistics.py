"""Claims about means over many draws, too slow for `make test`.

pytest benchmarks/test_statistics.py
"""

from pathlib import Path

import numpy as np
import pytest
from channel import test_antennas
from estimate import test_estimate
from optimize import test_schemes

from ofdmfas import Region, random_paths
from ofdmfas.estimate import estimate_paths
from ofdmfas.estimate.placement import sounding_layouts
from ofdmfas.flows import Link, Scenario, optimize, run
from ofdmfas.io import read_paths

CHANNELS = Path(__file__).parent.parent / "examples" / "channels"
BASE = Scenario({"run.baseline": False, "control.effort": 0.1})
PERFECT = BASE.replace({"control.scheme": "fpa", "control.csi": "perfect"})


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


@pytest.mark.parametrize(("effects", "trials"), [("ports", 16), ("all", 6)])
def test_with_real_antennas_the_loop_keeps_most_of_the_perfect_gain(effects, trials):
    scenario = test_antennas.BASE.replace(test_antennas.EFFECTS[effects])
    draws = [scenario.replace(trial=trial) for trial in range(trials)]
    fixed = sum(optimize(draw.replace(control={"scheme": "fpa"})).mse for draw in draws)
    perfect, estimated = (sum(way(draw).mse for draw in draws) for way in (optimize, run))
    assert np.log(fixed / estimated) > 0.7 * np.log(fixed / perfect) > 0


@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_quality_on_the_example_channels(snr_db):
    fpa, eas, joint = (test_schemes.on_examples(one, snr_db) for one in ("fpa", "eas", "joint"))
    assert fpa.mean() < 1.002 * test_schemes.reference("fpa", snr_db).mean()
    assert eas.mean() < 1.002 * test_schemes.reference("eas", snr_db).mean()
    assert joint.mean() < 0.97 * test_schemes.reference("best_known", snr_db).mean()
    assert (joint < fpa).all()


def test_z_scores_have_unit_spread():
    small = PERFECT.replace({"run.symbols": 100, "ofdm.subcarriers": 16, "run.source": "16qam"})
    results = [run(small.replace(seed=seed, snr_db=seed % 40 - 10)) for seed in range(200)]
    z = [result.unexplained / result.measurement.standard_error for result in results]
    assert abs(np.mean(z)) < 0.25
    assert np.std(z) == pytest.approx(1, abs=0.15)


def test_padding_biases_neither_mse_nor_the_standard_error():
    draws = (np.random.default_rng(seed).standard_normal((1, 3)) for seed in range(600))
    with Link({"control.scheme": "fpa", "control.effort": 0.1, "snr_db": 0}) as link:
        calls = [link(np.tile(values, (5, 1))) for values in draws]
    gaps = np.array([(r.mse_measured - r.mse_analytical) / r.standard_error for r in calls])
    assert abs(gaps.mean()) < 4 / np.sqrt(len(gaps))
    assert gaps.std() == pytest.approx(1, abs=0.2)
    assert {r.verdict for r in calls} == {"not enforced"}


def test_a_frequency_is_never_mistaken_for_its_alias():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        positions = np.repeat(sounding_layouts(Region(), 4, 2, rng), 5, axis=0)
        y = test_estimate.receive(random_paths(rng), positions, 10.0, rng)
        found = estimate_paths(y, positions, users=5, power=10, numerology=test_estimate.GRID)
        assert abs(found.paths.doppler).max() < 0.5 / (5 * 1.25) + 0.005


@pytest.mark.parametrize(("snr_db", "cfo"), [(10, 0), (20, 0), (10, 0.01)])
def test_twenty_pilots_predict_unvisited_positions(snr_db, cfo):
    test_estimate.test_twenty_pilots_predict_unvisited_positions(snr_db, cfo)
