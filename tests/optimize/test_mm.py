import itertools

import numpy as np
import oracles
import pytest
from scipy.linalg import block_diag

from ofdmfas import Numerology, Problem, Region, random_paths
from ofdmfas.model.paths import steering
from ofdmfas.optimize import fpa, random_layout, solve
from ofdmfas.optimize.schemes.mm import climb_each, grid_search, iterates
from ofdmfas.optimize.search.steps import surrogate

K, L, M, N = 3, 2, 2, 4


def small_case(seed):
    """Paths, positions, any b, its best w, and the surrogate there."""
    rng = np.random.default_rng(seed)
    paths, positions = random_paths(rng, users=K, paths=L), random_layout(Region(), M, rng)
    b = oracles.gaussian(rng, K, N)
    a = oracles.response(paths, positions, N) * b.T[:, None]
    w = np.linalg.solve(a @ a.conj().swapaxes(1, 2) + np.eye(M), a.sum(2)[..., None])[..., 0]
    spectrum = paths.spectrum(Numerology(subcarriers=N))
    return paths, positions, b, w, surrogate(spectrum, steering(positions, paths.direction), b, w)


@pytest.mark.parametrize("seed", range(3))
def test_the_surrogate_is_the_papers_kronecker_form(seed):
    paths, positions, b, _, weights = small_case(seed)
    F = np.exp(-2j * np.pi * positions @ paths.direction.reshape(-1, 2).T)
    G = np.diag(paths.gain.ravel())
    eta, phi = F.conj().T.ravel("F"), 0
    for n in range(N):
        E = block_diag(*np.exp(-2j * np.pi * oracles.signed(n, N) * paths.delay / N)[..., None])
        H, B, column = F @ G @ E, np.diag(abs(b[:, n]) ** 2), b[:, n, None]
        inverse = np.linalg.inv(H @ B @ H.conj().T + np.eye(M))
        S = inverse @ H @ column @ column.conj().T @ H.conj().T @ inverse
        Psi = np.kron(S.T, G @ E @ B @ E.conj().T @ G.conj().T)
        omega = (G @ E @ column @ column.conj().T @ H.conj().T @ inverse).ravel("F")
        phi += (Psi - np.linalg.eigvalsh(Psi)[-1] * np.eye(M * K * L)) @ eta - omega
    # The paper maximizes -2 Re(eta^H phi), and eta is the conjugate of the spatial factors.
    assert weights.ravel() == pytest.approx(-phi.conj())


def test_the_mse_falls_by_at_least_what_the_surrogate_promises():
    paths, positions, b, w, weights = small_case(0)
    rng = np.random.default_rng(1)
    for size in np.geomspace(1e-4, 1, 40):
        moved = positions + size * rng.normal(size=(M, 2))
        change = steering(moved, paths.direction) - steering(positions, paths.direction)
        fall = N * (oracles.mse(paths, positions, b, w) - oracles.mse(paths, moved, b, w))
        assert fall >= 2 * np.vdot(weights, change).real - 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("search", [grid_search, lambda _: climb_each], ids=["mm", "sca"])
@pytest.mark.parametrize("width", [3, 0.9])
@pytest.mark.parametrize("power", [0.1, 10, 1e6])
def test_every_iterate_is_feasible_and_better_and_the_antennas_move(search, width, power):
    region, numerology = Region(width=width), Numerology(subcarriers=8)
    problem = Problem(random_paths(4), power=power, region=region, numerology=numerology)
    start, errors = fpa(problem).design, []
    for now in itertools.islice(iterates(problem, start, search(problem)), 25):
        assert region.allows(now.positions)
        e = np.einsum("nm,nmk->kn", now.w.conj(), oracles.response(problem.paths, now.positions, 8))
        b = np.minimum(np.sqrt(power), 1 / abs(e)) * e.conj() / abs(e)
        errors.append(oracles.mse(problem.paths, now.positions, b, now.w))
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 0.99 * errors[0]
    assert abs(now.positions - start.positions).max() > 0.05


def test_the_search_finds_a_far_maximum_that_climbing_misses():
    problem = Problem(random_paths(0), antennas=2)
    direction, region = np.array(problem.paths.direction), problem.region
    here, tops = np.array([[-1.0, -1], [1, -1]]), np.array([[0.93, 1.12], [-0.77, 0.61]])
    weights = steering(tops, direction)
    assert grid_search(problem)(weights, direction, here, region) == pytest.approx(tops, abs=1e-3)
    assert abs(climb_each(weights, direction, here, region) - tops).max() > 0.5


def test_two_antennas_that_want_one_place_keep_apart():
    problem = Problem(random_paths(0), antennas=2)
    direction, here = np.array(problem.paths.direction), np.array([[-1.0, -1], [1, -1]])
    weights = steering(np.zeros((2, 2)), direction)
    placed = grid_search(problem)(weights, direction, here, problem.region)
    assert placed[0] == pytest.approx([0, 0], abs=1e-3)
    assert problem.region.allows(placed)


def test_mm_reaches_the_highest_peak_where_sca_stays_on_its_own_hill():
    """At low SNR one user's MSE is 1 / (1 + P |h|^2), so a grid gives the best two places."""
    paths, power = random_paths(1, users=1, max_delay=0), 1e-3
    problem = Problem(paths, power=power, antennas=2, numerology=Numerology(subcarriers=4))
    grid = np.array(list(itertools.product(np.linspace(-1.5, 1.5, 61), repeat=2)))
    strength = abs(oracles.response(paths, grid, 1)[0, :, 0]) ** 2
    apart = np.linalg.norm(grid - grid[strength.argmax()], axis=1) >= 0.5
    best = strength.max() + strength[apart].max()
    reached = {name: (1 / solve(problem, name).mse - 1) / power for name in ("mm", "sca")}
    assert reached["mm"] == pytest.approx(best, rel=0.03)
    assert reached["sca"] < 0.7 * best
