"""Weights and interference in the optimizer, against literal formulas and another optimizer."""

import attrs
import numpy as np
import oracles
import pytest
from scipy.optimize import minimize

from ofdmfas import InputError, Interference, Numerology, Problem, Region, random_paths
from ofdmfas.channel import Coupled
from ofdmfas.optimize import BASELINES, SCHEMES, design_at, fit_transceivers, mse_gradient, solve
from ofdmfas.optimize.search.landscape import Landscape

GRID, WEIGHTS = Numerology(subcarriers=16), np.array([1, -2, 0, 0.3])
USERS, JAMMERS = random_paths(1, users=4), random_paths(2, users=2, paths=3)
R = np.array([[0.1, -0.4], [0.9, 0.3], [-0.7, 0.8]])
PROBLEM = Problem(
    USERS,
    antennas=3,
    numerology=GRID,
    weights=WEIGHTS,
    noise_covariance=Interference(JAMMERS, power=[100, 30]),
)


def literal(design):
    h, g = (oracles.response(paths, design.positions, 16) for paths in (USERS, JAMMERS))
    return np.mean(
        [
            sum(
                abs(np.vdot(w, h[n, :, k]) * design.b[k, n] - a) ** 2 for k, a in enumerate(WEIGHTS)
            )
            + sum(power * abs(np.vdot(w, g[n, :, j])) ** 2 for j, power in enumerate([100, 30]))
            + np.vdot(w, w).real
            for n, w in enumerate(design.w)
        ]
    )


@pytest.mark.parametrize("name", [*SCHEMES, *(name for name in BASELINES if name != "orthogonal")])
def test_every_scheme_allows_for_both(name):
    found = solve(PROBLEM, name, effort=0.05)
    assert found.mse == pytest.approx(literal(found.design))
    assert found.mse < (1 if name == "tci" else 0.4) * WEIGHTS @ WEIGHTS
    assert not found.design.b[2].any()


@pytest.mark.parametrize("name", ["joint", "sca"])
def test_the_antennas_steer_away(name):
    blind = solve(attrs.evolve(PROBLEM, noise_covariance=None), name, effort=0.1).design.positions
    assert solve(PROBLEM, name, effort=0.1).mse < 0.9 * PROBLEM.mse(design_at(PROBLEM, blind))


@pytest.mark.parametrize("uncertainty", [0, 0.02])
def test_b_and_w_are_as_good_as_a_general_optimizers(uncertainty):
    h, noise = oracles.response(USERS, R, 16)[:3], PROBLEM.covariance(R)[:3]
    b, w = fit_transceivers(h, 10, weights=WEIGHTS, noise_covariance=noise, uncertainty=uncertainty)

    def cost(n, b, w):
        floor = np.vdot(w, noise[n] @ w).real * (1 + uncertainty * (abs(b) ** 2).sum())
        return (abs(w.conj() @ h[n] * b - WEIGHTS) ** 2).sum() + floor

    def free(x, n):
        return cost(n, 10**0.5 * np.sin(x[:4]) * np.exp(1j * x[4:8]), x[8:].view(complex))

    for n, start in enumerate(np.random.default_rng(0).standard_normal((3, 14))):
        assert cost(n, b[:, n], w[n]) < minimize(free, start, args=(n,)).fun * (1 + 1e-3)


@pytest.mark.parametrize("limit", ["subcarrier", "total"])
def test_a_user_of_weight_zero_drops_out_and_a_common_factor_scales(limit):
    h, power = oracles.response(USERS, R, 16), [10, 10, 1e-3, 10]

    def mse(h, power, weights):
        b, w = fit_transceivers(h, power, weights=weights, limit=limit)
        e = np.einsum("nm,nmk,kn->nk", w.conj(), h, b)
        return (abs(e - weights) ** 2).sum() + (abs(w) ** 2).sum()

    assert mse(h, power, np.array([3, 3, 0, 3])) == pytest.approx(
        9 * mse(h[..., [0, 1, 3]], 10, np.ones(3)), rel=5e-3
    )


def differences(function):
    nudges = 1e-5 * np.eye(R.size).reshape(-1, *R.shape)
    return np.reshape([function(R + d) - function(R - d) for d in nudges], R.shape) / 2e-5


@pytest.mark.parametrize("kind", ["sources", "function", "coupled"])
def test_the_searchs_slope_and_the_gradient_are_the_finite_differences(kind):
    problem = PROBLEM
    if kind == "function":
        problem = attrs.evolve(PROBLEM, noise_covariance=PROBLEM.covariance)
    if kind == "coupled":
        sources = Interference(Coupled(JAMMERS), power=30)
        problem = attrs.evolve(PROBLEM, paths=Coupled(USERS), noise_covariance=sources)
    design = design_at(problem, R)
    expected = differences(lambda r: problem.mse(attrs.evolve(design, positions=r)))
    assert mse_gradient(problem, design).positions == pytest.approx(expected, abs=1e-5)
    landscape = Landscape(problem, np.random.default_rng(0))
    slope = landscape.field.downhill(R.copy(), landscape.rate(R, restarts=64).a, 3000)
    assert -slope / 16 == pytest.approx(expected, abs=0.03 * abs(expected).max())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"weights": [1, 2]}, "weights must be 4 numbers"),
        ({"weights": [0] * 4}, "not all 0"),
        ({"noise_covariance": np.eye(2)}, r"must be \(3, 3\)"),
        ({"noise_covariance": np.ones((3, 3))}, "positive definite"),
        ({"noise_covariance": np.triu(np.ones((3, 3)))}, "Hermitian"),
    ],
)
def test_bad_values_are_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        attrs.evolve(PROBLEM, **keys)


def test_statistical_positions_do_not_follow_the_fading():
    faded = attrs.evolve(USERS, gain=USERS.gain * np.exp(5j * USERS.delay), delay=USERS.delay[::-1])
    one, other = (
        solve(Problem(paths, numerology=GRID), "statistical").design for paths in (USERS, faded)
    )
    assert one.positions == pytest.approx(other.positions, abs=1e-3)


def test_corners_are_the_regions():
    design = solve(Problem(USERS, antennas=5, region=Region(width=4, height=2)), "corners").design
    assert sorted(design.positions.tolist()) == [[-2, -1], [-2, 1], [0, 0], [2, -1], [2, 1]]
