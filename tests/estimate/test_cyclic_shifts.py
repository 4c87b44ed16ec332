"""All users' pilots in one symbol."""

import cmath
import math

import numpy as np
import oracles
import pytest

from ofdmfas import InputError, Numerology, ResultWarning, flows, random_paths
from ofdmfas.estimate import estimate_paths, pilot_plan
from ofdmfas.estimate.dense import shows_a_path
from ofdmfas.estimate.rounds import ReceivedPilot, separate
from ofdmfas.scenario.scenario import pilots_of

GRID = Numerology(subcarriers=256, cp=18, guard=20)


def test_what_is_sent_is_what_the_manual_says():
    sent = pilot_plan("shifted", [1, 4, 9], GRID).sent([0, 7])
    for t, k, n in np.ndindex(sent.shape):
        signed = oracles.signed(n, 256)
        bits = f"{signed + 128:b}"
        sign = (-1) ** sum(bits[at : at + 2] == "11" for at in range(8))
        shift = cmath.exp(-2j * math.pi * signed * k / 3)
        assert sent[t, k, n] == pytest.approx((k + 1) * sign * shift * (20 <= signed + 128 < 236))


@pytest.mark.parametrize(("users", "snr_db"), [(2, 0), (4, 10), (5, 25)])
def test_one_tick_measures_each_user_better_than_a_tick_of_its_own(users, snr_db):
    rng, power = np.random.default_rng(users), 10 ** (snr_db / 10)
    r = rng.uniform(-1, 1, (4, 2))
    h = oracles.response(random_paths(users, users=users, max_delay=16), r, 256).T
    plan = pilot_plan("shifted", [power] * users, GRID)
    y = np.einsum("kmn,kn->mn", h, plan.sent([3])[0]) + oracles.gaussian(rng, 4, 256)
    pilots = separate([ReceivedPilot(y, r, 3)], plan, np.zeros(users))
    assert len(pilots) == users
    for k, pilot in pilots.items():
        assert pilot.variance == pytest.approx(1 / power)
        assert (abs(pilot.h - h[k])[:, GRID.active] ** 2).mean() < 0.5 / power


def test_the_plan_is_inferred_from_samples():
    rng, paths = np.random.default_rng(0), random_paths(1, users=3, paths=2)
    plan, r = pilot_plan("shifted", [100] * 3, GRID), rng.uniform(-1, 1, (4, 4, 2))
    h = np.array([oracles.response(paths, layout, 256) for layout in r])
    y = np.einsum("tnmk,tkn->tmn", h, plan.sent(range(4))) + oracles.gaussian(rng, 4, 4, 256)
    found = estimate_paths(y, r, users=3, power=100, numerology=GRID).response(r[0] / 2, 0)
    assert (abs(found - oracles.response(paths, r[0] / 2, 256))[GRID.active] ** 2).mean() < 1e-3


@pytest.mark.parametrize(
    ("keys", "plan"),
    [
        ({}, "coded"),
        ({"ofdm.subcarriers": 1024, "ofdm.cp": 72}, "shifted"),
        ({"ofdm.subcarriers": 1024, "ofdm.cp": 72, "channel.users": 12}, "coded"),
        ({"ofdm.subcarriers": 1024, "ofdm.cp": 72, "control.cyclic_shifts": False}, "coded"),
        ({"ofdm.subcarriers": 1024, "ofdm.cp": 72, "control.pilots": "tdm"}, "tdm"),
        ({"ofdm.subcarriers": 1024, "ofdm.cp": 72, "interference.sources": 1}, "coded"),
    ],
    ids=str,
)
def test_a_wide_band_takes_them_where_they_fit(keys, plan):
    assert pilots_of(flows.Scenario(keys)) == plan


def test_shifts_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="5 users do not fit 64 subcarriers"):
        flows.run({"control.cyclic_shifts": True})


def test_noise_in_a_users_window_is_no_path_though_it_is_louder_than_stated():
    grid, rng, r = Numerology(subcarriers=1024, cp=72), np.random.default_rng(0), np.zeros((4, 2))
    plan = pilot_plan("shifted", [10] * 4, grid)
    heard = ReceivedPilot(10 * oracles.gaussian(rng, 4, 1024), r, 0)
    path = 2 * np.exp(-2j * np.pi * 20.3 * grid.indices / 1024)
    for pilot in separate([heard], plan, np.zeros(4)).values():
        assert not shows_a_path(pilot.h, pilot.variance, grid)
        assert shows_a_path(pilot.h + path, pilot.variance, grid)


JAMMED = {"ofdm.subcarriers": 512, "ofdm.cp": 36, "channel.model": "cdl-c", "run.symbols": 400}
JAMMED |= {"control.scheme": "fpa", "interference.sources": 2, "interference.inr_db": 30}


def test_a_wide_band_under_strong_interferers_comes_near_perfect_csi():
    assert flows.run(JAMMED).mse < 1.2 * flows.run(JAMMED | {"control.csi": "perfect"}).mse


@pytest.mark.slow
def test_shifts_under_interference_are_warned_of():
    with pytest.warns(ResultWarning, match="interference spoils pilots that share a tick"):
        flows.run(JAMMED | {"control.cyclic_shifts": True, "run.symbols": 150})


@pytest.mark.slow
def test_a_moving_wide_band_keeps_its_gain_and_its_time_for_data():
    scenario = flows.Scenario(
        ofdm={"subcarriers": 512, "guard": 51, "cp": 36, "bandwidth_hz": 15.36e6},
        channel={"model": "cdl-c", "delay_spread_ns": 100, "users": 4},
        impairments={"doppler": 3.24e-4},
        control={"effort": 0.05},
        run={"symbols": 350},
    )
    result = flows.run(scenario)
    assert result.baseline.gain_db > 1
    assert result.data_share > 0.85
    assert result.mse == pytest.approx(result.prediction.mse, rel=0.02)
