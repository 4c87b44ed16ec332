"""The lower bounds, against brute force, every scheme, and a slow solver of the relaxation."""

import itertools
import json

import attrs
import numpy as np
import parts
import pytest
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from ofdmfas import (
    Design,
    InputError,
    Interference,
    Numerology,
    Ports,
    Problem,
    Region,
    ResultWarning,
    flows,
    mse,
    random_paths,
)
from ofdmfas.channel import Coupled
from ofdmfas.flows.cli import main
from ofdmfas.model.channel import Channel
from ofdmfas.optimize import SCHEMES, certify, design_at, lower_bound, solve
from ofdmfas.optimize.bounds import PortBounds, Relaxation

GRID = Numerology(subcarriers=8, cp=4)
PORTS = Ports.on(Region(1.2), [4, 2])  # neighbours along x are too close


class Given(Channel):
    """The same taps (M, K, D) wherever the antennas stand."""

    def __init__(self, taps):
        self.taps, self.delay = taps, np.tile(np.arange(taps.shape[2]), (taps.shape[1], 1))

    def gains(self, positions, time=0.0):
        return np.resize(self.taps, (len(positions), *self.taps.shape[1:]))


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def line(antennas):
    return np.c_[np.arange(antennas) / 2, np.zeros(antennas)]


@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    users=st.integers(1, 9),
    antennas=st.integers(1, 7),
    rank=st.integers(0, 7),
    snr_db=st.floats(-20, 60),
    limit=st.sampled_from(["subcarrier", "total"]),
    weighted=st.booleans(),
    inr_db=st.sampled_from([None, 0, 50]),
)
def test_no_design_lies_under_the_bound(
    seed, users, antennas, rank, snr_db, limit, weighted, inr_db
):
    rng = np.random.default_rng(seed)
    taps = np.tensordot(normal(rng, antennas, rank), normal(rng, rank, users, 2), 1)
    taps *= rng.choice([0, 1e-3, 1, 1, 1], (users, 1)) if weighted else 1
    jammer = inr_db is not None and Given(normal(rng, antennas, 2, 2))
    problem = Problem(
        Given(taps),
        power=10 ** (snr_db / 10),
        antennas=antennas,
        numerology=GRID,
        limit=limit,
        weights=np.r_[3, rng.choice([0, -1, 0.01, 2], users - 1)] if weighted else None,
        noise_covariance=Interference(jammer, power=10 ** (inr_db / 10)) if jammer else None,
    )
    relaxation = Relaxation(problem, line(antennas))
    found = problem.mse(relaxation.improved(design_at(problem, line(antennas), restarts=8), rng))
    assert relaxation.bound <= found
    if users < 7:  # branching must refuse a design that is not the best
        worse = design_at(problem, line(antennas), restarts=0, rng=rng)
        assert relaxation.bound * (1 - 1e-9) <= relaxation.tightened(worse) <= found
    if users <= 3 and limit == "subcarrier":  # where the relaxation is known to be exact
        assert relaxation.bound > 0.999 * found


@pytest.mark.parametrize("snr_db", [-20, 0, 20, 60])
def test_it_meets_a_grid_over_all_combiners_of_two_antennas(snr_db):
    h = normal(np.random.default_rng(1), 2, 3, 1)
    problem = Problem(Given(h), power=10 ** (snr_db / 10), antennas=2, numerology=GRID)
    tilt, phase = np.meshgrid(np.linspace(0, np.pi / 2, 400), np.linspace(0, 2 * np.pi, 800))
    unit = np.c_[np.cos(tilt).ravel(), (np.sin(tilt) * np.exp(1j * phase)).ravel()]
    x = np.sort(abs(unit @ h[..., 0])) * 10 ** (snr_db / 20)
    lengths = x.cumsum(1) / (1 + (x**2).cumsum(1))  # the best, if so many users fall short
    errors = (np.maximum(1 - lengths[..., None] * x[:, None], 0) ** 2).sum(2) + lengths**2
    assert 0.99 * errors.min() < lower_bound(problem, line(2)) <= errors.min()


def test_it_is_the_relaxed_problems_minimum_where_that_is_no_design():
    g = normal(np.random.default_rng(3), 3, 30)
    problem = Problem(Given(g[..., None]), power=1, antennas=3, numerology=GRID)

    def relaxed(x):
        root = x.view(complex).reshape(3, 3)
        return (np.maximum(1 - np.linalg.norm(root @ g, axis=0), 0) ** 2).sum() + x @ x

    least = minimize(relaxed, np.eye(3, dtype=complex).view(float).ravel()).fun
    assert least * (1 - 1e-4) < lower_bound(problem, line(3)) <= least
    assert problem.mse(design_at(problem, line(3))) > 1.01 * least


def test_branching_closes_the_gap_that_the_relaxation_leaves_and_no_more():
    problem, r = flows.problem({"channel.users": 7, "snr_db": 20}), 2 * line(4) - [1.5, 0]
    relaxation, design = Relaxation(problem, r), design_at(problem, r)
    found = problem.mse(design)
    assert (
        relaxation.bound
        < 0.99 * found
        < 0.997 * found
        < relaxation.tightened(design, 10**6)
        < found
    )
    assert relaxation.tightened(attrs.evolve(design, w=1.2 * design.w)) < found


def test_rounding_cannot_lift_it_over_an_exact_optimum():
    for power in np.geomspace(1e-2, 1e6, 41):
        problem = Problem(Given(np.ones((4, 1, 1))), power=power, numerology=GRID)
        assert 1 - 1e-4 < lower_bound(problem, line(4)) * (1 + 4 * power) < 1


@pytest.mark.parametrize("scheme", [*SCHEMES, "ula", "statistical"])
def test_optimize_bounds_every_scheme(scheme):
    keys = {"control.scheme": scheme, "control.effort": 0.05, "ofdm.subcarriers": 32}
    solution = flows.optimize(keys | {"weights": [1, 2, 0, 1, -1]})
    assert 0.97 * solution.mse < solution.lower_bound < solution.mse == solution.trace[-1, 1]


@pytest.mark.parametrize("limit", ["subcarrier", "total"])
def test_the_relaxed_solution_lifts_subcarriers_out_of_local_minima(limit):
    problem = Problem(random_paths(2, users=8), power=100, limit=limit)
    rng, r = np.random.default_rng(0), line(4) - [1, 0]
    start = Design(positions=r, b=np.zeros((8, 64)), w=normal(rng, 64, 4))
    stuck, best = design_at(problem, r, start=start, restarts=0), problem.mse(design_at(problem, r))
    better = Relaxation(problem, r).improved(stuck, rng)
    problem.check(better)
    assert problem.mse(better) - best < 0.2 * (problem.mse(stuck) - best) > 0


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"impairments.pa_backoff_db": 6}, "amplifier"),
        ({"ofdm.cp": 2}, "prefix"),
        ({"control.scheme": "orthogonal"}, "over the air"),
        ({"control.power": parts.Mask()}, "power limit"),
    ],
)
@pytest.mark.filterwarnings("ignore::ofdmfas.ModelWarning")
def test_where_it_does_not_hold_it_is_none_with_the_reason(keys, reason):
    keys = {"control.scheme": "fpa", "channel.users": 3, "control.effort": 0.01} | keys
    solution = flows.optimize(keys)
    assert solution.lower_bound is None
    assert reason in solution.no_bound_reason
    with pytest.raises(InputError, match=reason):
        flows.optimize(keys | {"array.ports": 3}, certify=True)


class Shadowed(Channel):
    """An antenna loses half of what it receives to a neighbour within a wavelength."""

    def __init__(self, paths):
        self.paths, self.delay = paths, paths.delay

    def gains(self, positions, time=0.0):
        near = (np.linalg.norm(positions[:, None] - positions, axis=2) < 1).sum(1)
        return self.paths.gains(positions) * np.where(near > 1, 0.5, 1)[:, None, None]


JAMMER = Interference(random_paths(5, users=2, max_delay=2), power=300)
PATHS = random_paths(1, users=3, max_delay=2)


@pytest.mark.parametrize(
    ("channel", "options"),
    [
        (PATHS, {}),
        (PATHS, {"limit": "total", "power": 1e5}),
        (PATHS, {"weights": [0, 30, -10], "power": 0.01}),
        (PATHS, {"noise_covariance": JAMMER}),
        (Coupled(PATHS), {"noise_covariance": Interference(Coupled(JAMMER.channel), power=9)}),
        (Shadowed(PATHS), {}),
    ],
    ids=["plain", "total", "weights", "interference", "coupled", "not separable"],
)
def test_certify_finds_what_brute_force_finds(channel, options):
    problem = Problem(channel, antennas=2, region=PORTS, numerology=GRID, **options)
    layouts = [r for r in itertools.combinations(PORTS.points, 2) if PORTS.allows(r)]
    each = [problem.mse(design_at(problem, r, restarts=8)) for r in layouts]
    best = certify(problem, solve(problem, "fpa"))
    problem.check(best.design)
    assert best.mse == pytest.approx(problem.mse(best.design)) == pytest.approx(min(each), rel=1e-3)
    assert 0.99 * min(each) < best.global_bound <= min(each)
    bounds = PortBounds(problem, PORTS)
    rated = np.concatenate([bounds.of(some, np.inf) for some, _ in bounds.batches()])
    assert rated == pytest.approx(each, rel=0.02)
    assert (rated <= each).all()
    with pytest.warns(ResultWarning, match="ran out after 0 of 28"):
        cut = certify(problem, solve(problem, "fpa"), budget=0)
    assert cut.global_bound <= min(each) <= cut.mse * 1.001
    assert (cut.global_bound > 0.02 * min(each)) == (channel is PATHS)


def test_certify_from_the_command_line(capsys):
    words = ["optimize", "--set", "control.scheme=random", "--set", "array.ports=3", "--json"]
    assert main(words) == main([*words, "--certify"]) == 0
    first, best = map(json.loads, capsys.readouterr().out.splitlines())
    assert first["global_bound"] is None
    assert 0.99 * best["mse"] < best["global_bound"] <= best["lower_bound"] < 0.9 * first["mse"]
    assert main(["optimize", "--certify"]) == 2
    assert "array.ports" in capsys.readouterr().err


def test_a_study_takes_bounds_and_formulas_beside_its_schemes(tmp_path):
    study = flows.Study(
        {"array.ports": 3, "array.antennas": 2, "channel.users": 3, "control.scheme": "random"},
        grid={"snr_db": [0, 10]},
        curves={"here": "lower_bound", "all": "global_bound", "mine": lambda p: 1 / p.power[0]},
        metrics={"travelled": lambda trial: trial.travel},
        trials=2,
    )
    result = flows.sweep(study, out=tmp_path, jobs=1)
    random, here, anywhere, mine = (row["mse"] for row in result.summary[4:])
    assert anywhere < 0.999 * random < here < random
    assert mine == pytest.approx(0.1)
    assert flows.sweep(study, out=tmp_path, jobs=1).computed == 0
    broken = flows.sweep(study.replace(curves={"mine": lambda p: None}), out=tmp_path, jobs=1)
    assert "flows.problem(" in broken.failures[0]["command"]
    with pytest.raises(InputError, match="amplifier"):
        flows.sweep(study.replace({"impairments.pa_backoff_db": 3}), out=tmp_path / "other")


def test_designs_and_their_mse_are_computed_on_one_blas_thread():
    def threads():
        return {
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        }

    class Watched(Given):
        def gains(self, positions, time=0.0):
            seen.append(threads())
            return super().gains(positions)

    seen = []
    problem = Problem(Watched(np.ones((2, 2, 1))), antennas=2, numerology=GRID)
    with threadpoolctl.threadpool_limits(2, "blas"):
        design = design_at(problem, line(2))
        seen.clear()
        design_at(problem, line(2)), problem.mse(design), mse(problem.channel, design, GRID)
        assert set().union(*seen) == {1}
        assert threads() == {2}


def test_a_design_in_a_poor_local_minimum_cannot_prove_itself_the_best():
    problem, rng = Problem(random_paths(3, users=8), antennas=3), np.random.default_rng(0)
    best = design_at(problem, line(3))
    start = attrs.evolve(best, w=rng.standard_normal((*best.w.shape, 2)) @ [1, 1j])
    stuck = design_at(problem, best.positions, start=start, restarts=0)
    assert problem.mse(stuck) > 1.05 * problem.mse(best)
    assert lower_bound(problem, stuck) <= problem.mse(best)
