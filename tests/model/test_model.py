import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas import Design, InputError, Numerology, Paths, Problem, Region, mse, random_paths


def random_design(rng, users, subcarriers, antennas):
    return Design(
        positions=rng.uniform(-2, 2, (antennas, 2)),
        b=oracles.gaussian(rng, users, subcarriers),
        w=oracles.gaussian(rng, subcarriers, antennas),
    )


@given(st.integers(0, 999), st.integers(1, 4), st.integers(3, 12), st.integers(1, 3))
def test_mse_is_the_literal_formula(seed, users, subcarriers, antennas):
    rng = np.random.default_rng(seed)
    grid = Numerology(subcarriers=subcarriers, guard=seed % 2)
    paths, d = random_paths(rng, users=users), random_design(rng, users, subcarriers, antennas)
    expected = oracles.mse(paths, d.positions, d.b, d.w, grid.active)
    assert mse(paths, d, grid) == pytest.approx(expected, rel=1e-10)


def test_mse_with_covariance_is_the_mean_over_such_data():
    rng, grid = np.random.default_rng(0), Numerology(subcarriers=4)
    paths, d = random_paths(rng, users=3), random_design(rng, 3, 4, 2)
    c = oracles.gaussian(rng, 3, 3) @ oracles.gaussian(rng, 3, 50)
    h = oracles.response(paths, d.positions, 4)
    error = np.einsum("nm,nmk,kn,kt->nt", d.w.conj(), h, d.b, c) - c.sum(0)
    expected = (abs(error) ** 2).mean() + (abs(d.w) ** 2).sum(1).mean()
    assert mse(paths, d, grid, covariance=c @ c.conj().T / 50) == pytest.approx(expected)


def test_guards_are_at_both_band_edges():
    even, odd = Numerology(subcarriers=8, guard=1), Numerology(subcarriers=7, guard=2)
    assert even.indices[even.active].tolist() == [0, 1, 2, -3, -2, -1]
    assert odd.indices[odd.active].tolist() == [0, 1, -1]


@pytest.mark.parametrize("options", [{}, {"delay_spread": 2.0}, {"rician_k_db": 6.0}])
def test_random_models_have_unit_power(options):
    power = (abs(random_paths(1, users=1000, paths=8, **options).gain) ** 2).sum(1)
    assert power.mean() == pytest.approx(1, abs=0.06)


def test_exponential_profile_decays_at_its_rate():
    paths = random_paths(2, users=200, paths=200, delay_spread=2.0)
    slope = np.polyfit(paths.delay.ravel(), np.log(abs(paths.gain.ravel()) ** 2), 1)[0]
    assert slope == pytest.approx(-1 / 2.0, rel=0.02)


def test_rician_first_path_has_its_share():
    paths = random_paths(3, users=1000, rician_k_db=10 * np.log10(3))
    first = np.take_along_axis(paths.gain, paths.delay.argmin(1)[:, None], 1)
    assert abs(first) ** 2 == pytest.approx(3 / 4)


def test_doppler_follows_clarkes_autocorrelation():
    from scipy.special import j0

    paths = random_paths(4, users=500, paths=40, doppler=0.01)
    correlation = np.vdot(paths.gain, paths.at(30.0).gain) / np.vdot(paths.gain, paths.gain)
    assert correlation == pytest.approx(j0(2 * np.pi * 0.3), abs=0.02)


def test_region_constraints():
    region = Region(width=2, height=1)
    assert region.allows([[1, 0.5], [0.5, 0.5]])
    assert not region.allows([[0, 0.6]])
    assert not region.allows([[0, 0], [0.49, 0]])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Numerology(cp=-1), "cp must be"),
        (lambda: Numerology(subcarriers=8, guard=4), "leaves none"),
        (lambda: Region(width=float("nan")), "width must be a finite"),
        (lambda: random_paths(0, users=0), "users must be"),
        (lambda: Paths(gain=[[np.nan]], delay=0, direction=0), r"gain\[0, 0\]"),
        (lambda: Paths(gain=[[1]], delay=[1, 2], direction=0), "delay must have shape"),
        (lambda: Problem(random_paths(0), power=[1, 2]), "each of 5 users"),
        (
            lambda: Problem(
                random_paths(0, users=1000), antennas=200, numerology=Numerology(subcarriers=4096)
            ),
            "over the limit",
        ),
    ],
)
def test_bad_values_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
