"""Each compiled kernel against a plain formula, finite differences or SciPy."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize, minimize_scalar

from ofdmfas import Numerology, Problem, Region, random_paths
from ofdmfas.model.paths import steering
from ofdmfas.optimize import design_at, fixed_layout, random_layout
from ofdmfas.optimize.search.landscape import Landscape, Mover
from ofdmfas.optimize.search.steps import allowed_step, climb, separate
from ofdmfas.optimize.transceivers.refine import refine
from ofdmfas.optimize.transceivers.sweeps import from_planes, rescale, search, sweep, to_planes

seeds = st.integers(0, 10_000)
REGION = Region()


def eliminated(g, w):
    """The MSE of one subcarrier under the best precoders, for g (M, K) at unit power."""
    return (np.maximum(0, 1 - abs(w.conj() @ g)) ** 2).sum() + np.vdot(w, w).real


def small_landscape(seed):
    problem = Problem(random_paths(seed, users=3, paths=2), numerology=Numerology(subcarriers=7))
    rng = np.random.default_rng(seed)
    return problem, Landscape(problem, rng), random_layout(REGION, 4, rng)


@given(seeds)
def test_sweep_is_the_plain_update_of_each_multiplier(seed):
    rng = np.random.default_rng(seed)
    g, a = to_planes(oracles.gaussian(rng, 4, 3, 5)), to_planes(oracles.gaussian(rng, 4, 5))
    users, expected = from_planes(g), from_planes(a)
    for share in (0.8, 0.4, 0):
        for k, n in np.ndindex(expected.shape):
            z = np.vdot(users[k, :, n], expected[:, n] @ users[:, :, n])
            energy = np.linalg.norm(users[k, :, n]) ** 2
            phase = np.exp(1j * np.angle(z - share * energy * expected[k, n]))
            others = ((z - energy * expected[k, n]) / phase).real
            expected[k, n] = phase * max(0, 1 - others) / (1 + energy)
    w = sweep(g, a, 3, 0.8)
    assert from_planes(a) == pytest.approx(expected)
    assert from_planes(w) == pytest.approx(np.einsum("kmn,kn->mn", users, expected))


@pytest.mark.parametrize("amplitude", [0.3, 3, 1000])
def test_rescale_finds_the_best_length(amplitude):
    rng = np.random.default_rng(0)
    g, w = to_planes(amplitude * oracles.gaussian(rng, 5, 3, 6)), rng.normal(size=(2, 3, 6))
    before = from_planes(w)
    mse = rescale(g, w)
    for n, h in enumerate(from_planes(g).T):
        assert mse[n] == pytest.approx(eliminated(h, from_planes(w)[:, n]))
        best = minimize_scalar(lambda x, h=h, n=n: eliminated(h, np.exp(x) * before[:, n]))
        assert mse[n] == pytest.approx(best.fun, rel=1e-3)


def test_search_returns_the_combiners_that_it_rated():
    g = to_planes(3 * oracles.gaussian(np.random.default_rng(0), 6, 3, 20))
    few, many = (search(g, None, count, np.random.default_rng(1)) for count in (1, 20))
    pairs = zip(from_planes(g).T, from_planes(many.w).T, strict=True)
    assert many.mse == pytest.approx([eliminated(h, w) for h, w in pairs])
    assert (many.mse <= few.mse).all()
    assert many.mse.sum() < few.mse.sum()


@pytest.mark.parametrize("uncertainty", [0, 0.3, 5])
@pytest.mark.parametrize(("antennas", "users"), [(3, 5), (4, 2), (1, 3), (2, 9)])
def test_refine_ends_where_a_general_solver_gains_nothing(antennas, users, uncertainty):
    rng = np.random.default_rng(users)
    g, u = 3 * oracles.gaussian(rng, 3, antennas, users), uncertainty * rng.random(users)
    w, mse = refine(g, u, oracles.gaussian(rng, 3, antennas), 1e-12)
    for n in range(3):

        def cost(x, n=n):
            w, t = x[: 2 * antennas].copy().view(complex), x[2 * antennas :]
            errors = (1 - t * abs(w.conj() @ g[n])) ** 2
            return errors.sum() + np.vdot(w, w).real * (1 + u @ t**2)

        x = abs(w[n].conj() @ g[n])
        t = np.minimum(1, x / (x**2 + u * np.vdot(w[n], w[n]).real))
        found = np.r_[w[n].copy().view(float), t]
        assert cost(found) == pytest.approx(mse[n])
        bounds = [(None, None)] * (2 * antennas) + [(0, 1)] * users
        assert minimize(cost, found + 1e-3, bounds=bounds).fun >= mse[n] * (1 - 1e-6)


@given(seeds)
def test_channel_is_the_literal_sum_of_paths(seed):
    problem, landscape, positions = small_landscape(seed)
    g = from_planes(landscape.field.channel(positions))
    h = oracles.response(problem.paths, positions, 7)[landscape.subcarriers]
    assert pytest.approx(np.sqrt(10) * h, abs=1e-5) == g.T


def test_downhill_matches_finite_differences_of_the_converged_mse():
    problem, landscape, positions = small_landscape(3)
    a = landscape.rate(positions, restarts=30).a
    slope = landscape.field.downhill(positions, a, 1500)
    for m, axis in np.ndindex(4, 2):
        nudge = np.zeros((4, 2))
        nudge[m, axis] = 1e-3
        low, high = (7 * problem.mse(design_at(problem, positions + d)) for d in (-nudge, nudge))
        assert slope[m, axis] == pytest.approx((low - high) / 2e-3, abs=0.01 * abs(slope).max())


@pytest.mark.parametrize("seed", range(4))
def test_gradient_descent_ends_in_a_feasible_local_minimum(seed):
    problem, landscape, positions = small_landscape(seed)
    start = landscape.rate(positions, restarts=8)
    end = landscape.descend(start, Mover(landscape)._constrain, steps=300, reach=0.02, restarts=8)
    assert REGION.allows(end.positions)
    assert end.mse < start.mse
    nearby = end.positions + 0.02 * np.random.default_rng(0).normal(size=(20, 4, 2))
    for other in np.clip(nearby, -1.5, 1.5):
        assert not REGION.allows(other) or problem.mse(design_at(problem, other)) > 0.999 * end.mse


@given(seeds, st.integers(1, 12))
def test_separate_mends_a_layout_and_leaves_a_good_one_alone(seed, antennas):
    positions = np.random.default_rng(seed).uniform(-1.7, 1.7, (antennas, 2))
    assert separate(positions, REGION.corner, 0.5)
    assert REGION.allows(positions)
    again = positions.copy()
    assert separate(again, REGION.corner, 0.5)
    assert (again == positions).all()


def test_separate_parts_antennas_in_one_place_and_admits_defeat():
    pair = np.zeros((2, 2))
    assert separate(pair, REGION.corner, 0.5)
    assert REGION.allows(pair)
    assert not separate(np.zeros((5, 2)), np.array([0.25, 0.25]), 0.5)


@given(seeds)
def test_allowed_step_is_the_projection_on_the_linearised_constraints(seed):
    rng = np.random.default_rng(seed)
    positions, wish = random_layout(REGION, 9, rng), rng.normal(size=2)
    apart = positions[0] - positions[1:]
    normals = apart / np.linalg.norm(apart, axis=1, keepdims=True)
    expected = minimize(
        lambda step: ((step - wish) ** 2).sum(),
        np.zeros(2),
        bounds=[(-1.5 - x, 1.5 - x) for x in positions[0]],
        constraints={"type": "ineq", "fun": lambda step: (normals * (apart + step)).sum(1) - 0.5},
        tol=1e-12,
    )
    step = allowed_step(positions, 0, *wish, REGION.corner, 0.5)
    assert step == pytest.approx(expected.x, abs=1e-5)


@given(seeds)
def test_climb_raises_the_surrogate_within_the_constraints(seed):
    rng = np.random.default_rng(seed)
    weights, direction = oracles.gaussian(rng, 3, 2), rng.uniform(-1, 1, (3, 2, 2))
    before = random_layout(REGION, 6, rng)
    after = before.copy()
    height = climb(weights, direction, after, 2, REGION)
    low, high = (np.vdot(weights, steering(r, direction)[2]).real for r in (before, after))
    assert height == pytest.approx(high)
    assert high >= low
    assert REGION.allows(after)


def test_climb_finds_the_top_of_its_hill():
    direction = np.random.default_rng(0).uniform(-1, 1, (5, 4, 2))
    positions, top = fixed_layout(REGION, 1), np.array([[0.1, -0.15]])
    climb(steering(top, direction)[0], direction, positions, 0, REGION)
    assert positions == pytest.approx(top, abs=1e-3)
