"""The standard models against their tables and closed forms."""

import warnings

import numpy as np
import oracles
import pytest

from ofdmfas import InputError, ModelWarning, Numerology, flows
from ofdmfas.channel import CDL, Isotropic

GRID = Numerology()
STILL = {"control.scheme": "fpa", "control.csi": "perfect", "run.symbols": 200}


def draw(model, users=1, seed=0, grid=GRID):
    return model(np.random.default_rng(seed), users=users, numerology=grid)


def rms(values, power):
    return np.sqrt(np.cov(values, aweights=power, ddof=0))


@pytest.mark.parametrize(
    ("profile", "count", "aod", "zod", "spread", "last"),
    [
        ("a", 460, 71.0, 28.3, 1.0, 5.8),
        ("b", 460, 42.0, 6.0, 1.0, 2.9),
        ("c", 480, 37.4, 4.1, 1.0, 5.2),
        ("d", 261, 14.4, 2.4, 0.994, 7.5),
        ("e", 281, 12.4, 1.4, 1.0, 12.4),
    ],
)
def test_cdl_has_the_spreads_of_its_table(profile, count, aod, zod, spread, last):
    rays, paths = CDL(profile).rays(np.random.default_rng(1)), draw(CDL(profile))
    power = abs(rays["gain"]) ** 2
    assert (len(power), power.sum()) == (count, pytest.approx(1))
    for angle, expected in (("aod", aod), ("zod", zod)):
        mean = abs(power @ np.exp(1j * np.radians(rays[angle])))
        assert np.degrees(np.sqrt(-2 * np.log(mean))) == pytest.approx(expected, abs=0.06)
    assert rms(paths.delay[0], abs(paths.gain[0]) ** 2) == pytest.approx(spread * 0.6, rel=1e-3)
    assert paths.delay.max() == pytest.approx(last, abs=0.05)


def test_the_line_of_sight_comes_from_within_60_degrees_of_boresight():
    paths = draw(CDL("d", doppler=1e-3), users=300)
    u, v = paths.direction[:, 0].T
    zenith, arrival = np.radians([98.5, 81.5])
    assert v == pytest.approx(-np.cos(zenith))
    bearing = np.degrees(np.arcsin(-u / np.sin(zenith)))
    assert np.quantile(bearing, [0, 0.25, 0.75, 1]) == pytest.approx([-60, -30, 30, 60], abs=7)
    assert abs(bearing).max() <= 60
    shifts = paths.doppler[:, 0] / (1e-3 * np.sin(arrival))  # the cosine of a uniform heading
    assert (abs(shifts).max(), (shifts**2).mean()) == pytest.approx((1, 0.5), abs=0.05)


def test_each_angle_has_its_own_order_of_offsets():
    rays = CDL("a").rays(np.random.default_rng(0))
    offsets = [
        rays[a].reshape(-1, 20) - rays[a].reshape(-1, 20).mean(1)[:, None] for a in ("aod", "zod")
    ]
    assert abs(np.corrcoef(np.reshape(offsets, (2, -1)))[0, 1]) < 0.15


@pytest.mark.parametrize("along", [(1, 0), (0, 1), (0.6, 0.8)])
def test_isotropic_scattering_has_the_known_correlation(along):
    distances = np.array([0, 0.1, 0.25, 0.5, 0.7, 1.3])
    h = draw(Isotropic(), users=1000).response(
        np.outer(distances, along), Numerology(subcarriers=4)
    )
    correlation = (h * h[:, :1].conj()).mean((0, 2))
    assert correlation == pytest.approx(np.sinc(2 * distances), abs=0.06)


@pytest.mark.parametrize("nanoseconds", [10, 60])
def test_isotropic_delays_have_the_spread_asked_for(nanoseconds):
    paths = draw(Isotropic(delay_spread_ns=nanoseconds), users=200)
    assert paths.delay.std() == pytest.approx(nanoseconds * 0.02, rel=0.05)
    assert paths.delay.max() <= 8


@pytest.mark.parametrize("model", [CDL("b"), Isotropic()], ids=str)
def test_more_users_leave_the_first_alone(model):
    assert np.array_equal(draw(model, 2).gain, draw(model, 5).gain[:2])


@pytest.mark.parametrize(
    ("model", "nanoseconds", "needed"),
    [("cdl-e", 30, 20), ("cdl-c", 100, 25), ("isotropic", 200, 32)],
)
def test_a_long_delay_spread_names_the_prefix_that_would_do(model, nanoseconds, needed):
    keys = {**STILL, "channel.model": model, "channel.delay_spread_ns": nanoseconds}
    with pytest.warns(ModelWarning, match=f"a CP of {needed} is needed"):
        flows.run(keys)
    with warnings.catch_warnings(action="error"):
        assert flows.run({**keys, "ofdm.cp": needed}).verdict == "passed"


def test_a_result_holds_every_ray_and_the_literal_formula():
    result = flows.run(
        {**STILL, "channel.model": "cdl-d", "channel.users": 2, "ofdm.subcarriers": 16}
    )
    assert np.shape(result.as_dict()["paths"]["gain"]) == (2, 261, 2)
    d = result.design
    assert result.prediction.mse == pytest.approx(
        oracles.mse(result.problem.paths, d.positions, d.b, d.w)
    )


@pytest.mark.parametrize("model", ["random", "cdl-a"])
def test_path_loss_weakens_each_user(model):
    keys = {"channel.model": model, "channel.users": 2}
    weakened = flows.problem({**keys, "channel.path_loss_db": [0, 20]}).paths
    assert weakened.gain == pytest.approx(flows.problem(keys).paths.gain * [[1], [0.1]])
    with pytest.raises(InputError, match="path_loss_db must be one number or one for each of 2"):
        flows.problem({**keys, "channel.path_loss_db": [0, 1, 2]})


@pytest.mark.parametrize(
    ("keys", "ignored"),
    [
        ({"model": "cdl-a", "max_delay": 2}, "max_delay"),
        ({"delay_spread_ns": 9}, "delay_spread_ns"),
    ],
)
def test_a_key_that_the_model_ignores_is_named(keys, ignored):
    with pytest.warns(ModelWarning, match=f"takes no notice of channel.{ignored}"):
        flows.problem({"channel": keys})
