"""The loop where its models are wrong. benchmarks/robustness.py has the same on many draws."""

import importlib
import json
from pathlib import Path
from types import SimpleNamespace

import attrs
import numpy as np
import oracles
import pytest

from ofdmfas import Channel, Numerology, ResultWarning, flows, random_paths
from ofdmfas.control.guard import beaten_by
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import LayoutMeasurement
from ofdmfas.scenario.loading import parse_settings

SCAN = Path(__file__).parents[2] / "examples" / "channels" / "rough_scan.csv"
GRID, POWER = Numerology(subcarriers=8, cp=2), np.full(2, 10.0)
HERE, THERE = np.array([[0.0, 0], [1, 0]]), np.array([[0.0, 1], [1, 1]])
QUICK = {"control.effort": 0.1, "run.symbols": 500, "run.baseline": False}


class Stronger(Channel):
    """By this factor at HERE than elsewhere."""

    delay = np.zeros((2, 1))

    def __init__(self, factor):
        self.factor = factor

    def gains(self, positions, time=0.0):
        return np.where(positions[:, 1] == 0, self.factor, 1)[:, None, None] * np.ones(
            (2, 1), complex
        )


@pytest.mark.parametrize(
    ("predicted", "real", "goes_back"),
    [(2, 0.5, True), (2, 1.5, False), (2, 0.99, False), (0.7, 0.5, False)],
)
def test_it_goes_back_only_if_pilots_reverse_the_prediction(predicted, real, goes_back):
    log = [
        LayoutMeasurement(r, np.arange(8), Stronger(real).response(r, GRID), np.zeros(2), tick)
        for tick, r in enumerate([THERE, HERE])
    ]
    belief = Estimate.exact(Stronger(predicted), GRID)
    planner = SimpleNamespace(power=POWER, weights=None, targets=np.ones(2))
    factor = beaten_by(belief, attrs.evolve(belief, measured=tuple(log)), planner)
    # Two equal users at full power, in noise: 2 / (1 + 2 P |h|^2).
    assert factor == pytest.approx(goes_back * (1 + 40) / (1 + 40 * real**2), rel=1e-3)


def test_the_guard_leaves_fixed_antennas_on_fast_paths_alone():
    keys = QUICK | {"control.scheme": "fpa", "snr_db": 20, "impairments.doppler": 0.01}
    result = flows.run(keys | {"run.symbols": 160})
    assert result.events == ()
    assert result.mse < 0.2  # and over 1, were the users' leaks taken for a dense field


class Shadowed(Channel):
    """Plane waves, of which a twentieth gets through except at the places that are sounded."""

    def __init__(self, paths, clear):
        self.paths, self.clear, self.delay = paths, clear, paths.delay

    def gains(self, positions, time=0.0):
        near = np.linalg.norm(positions[:, None] - self.clear, axis=2).min(1) < 1e-6
        return self.paths.gains(positions, time) * np.where(near, 1, 0.05)[:, None, None]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ofdmfas.ResultWarning")
@pytest.mark.parametrize("estimator", ["auto", "sparse"])
def test_a_channel_that_no_model_foresees_costs_little_and_is_reported(estimator, tmp_path):
    keys = QUICK | {"control.estimator": estimator, "control.layouts": 4}
    paths = random_paths(3)
    plain = flows.run(keys, paths=paths)
    assert (plain.events, plain.warnings) == ((), ())
    shadowed = Shadowed(paths, plain.sounding.positions)
    unguarded = flows.run(keys | {"control.guard": False}, paths=shadowed)
    with pytest.warns(ResultWarning, match="the controller"):
        result = flows.run(keys, paths=shadowed)
    assert unguarded.mse > 20 * plain.mse
    assert result.mse < 2.5 * plain.mse
    stored = json.loads(json.dumps(result.as_dict()))
    assert "went back" in [event["kind"] for event in stored["events"]]
    assert any("went back" in warning for warning in stored["warnings"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the controller")
def test_a_rough_scan_keeps_most_of_the_gain():
    keys = QUICK | {"seed": 16, "control.effort": 0.2, "run.symbols": 1500}
    mse, best, fixed = (
        flows.run(keys | more, paths=SCAN).mse
        for more in ({}, {"control.csi": "perfect"}, {"control.scheme": "fpa"})
    )
    assert np.log(fixed / mse) > 0.7 * np.log(fixed / best)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "seed=1 control.scheme=fpa channel.model=cdl-e snr_db=30 channel.users=12 array.antennas=8 "
        "ofdm.subcarriers=32 impairments.cfo=0.005 impairments.dc_offset_db=-45 run.symbols=700",
        "seed=12 channel.model=cdl-d snr_db=5 channel.users=3 array.ports=9 channel.pattern=3gpp "
        "channel.distance=[10,50] control.power=total channel.path_loss_db=[3,10,10] "
        "impairments.cfo=0.1 impairments.crystal_ppm=20",
        "seed=140 array.antennas=1 array.coupling=dipole channel.path_loss_db=[9,1,3] "
        "impairments.timing_offset=2 impairments.pa_backoff_db=6 impairments.crystal_ppm=20 "
        "channel.model=cdl-b channel.users=3 array.ports=9 array.region=2",
    ],
    ids=[
        "dc offset and cfo",
        "crystals and cfo",
        "ranged in a fade",
    ],
)
def test_faults_together_stay_near_perfect_csi(words):
    keys = {"ofdm.cp": 24, "control.effort": 0.1, "run.baseline": False}
    keys |= parse_settings(words.split())
    assert flows.run(keys).mse < 1.6 * flows.run(keys | {"control.csi": "perfect"}).mse


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the controller")
def test_one_antenna_does_not_take_a_misfit_for_motion():
    keys = {"seed": 2, "snr_db": 5, "control.effort": 0.02, "run.baseline": False}
    keys["ofdm"] = {"subcarriers": 32, "cp": 24}
    keys["array"] = {"antennas": 1, "region": 5, "coupling": "dipole"}
    keys["channel"] = {"model": "cdl-a", "users": 12, "pattern": "3gpp", "distance": [5, 10]}
    result = flows.run(keys)
    assert all(result.sounding.estimate.dense)
    assert result.mse < 1.25 * result.solution.mse


@pytest.mark.slow
def test_b_and_w_stay_fresh_while_pilots_wait_for_the_frame_search():
    keys = {"snr_db": 30, "channel.model": "cdl-b", "channel.users": 8, "ofdm.subcarriers": 32}
    keys |= {"impairments.start_offset": 137, "impairments.doppler": 2e-4, "ofdm.cp": 24}
    result = flows.run(keys | QUICK | {"control.scheme": "fpa", "run.symbols": 700})
    mse = result.measurement.history.mse[350:-20]
    silent = np.isnan(mse)
    resumed = np.flatnonzero(silent[:-26] & ~silent[1:-25])
    waiting = np.mean([mse[tick + 10 : tick + 25] for tick in resumed])
    assert waiting < 3 * np.nanmedian(mse)


@pytest.mark.slow
def test_phase_noise_on_a_rough_field_does_not_pass_for_a_fast_user(monkeypatch):
    monkeypatch.syspath_prepend(oracles.ROOT / "benchmarks")
    keys, scan = importlib.import_module("robustness").draw(3212)
    result = flows.run(keys | {"run": {"symbols": 600, "baseline": False}}, paths=scan)
    assert result.mse < 0.1  # a user who is given up adds 1
