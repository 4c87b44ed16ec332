"""The total budget, the baselines, channel errors, the gradient and the projection."""

import attrs
import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from ofdmfas import InputError, Numerology, Problem, Region, Sites, flows, random_paths
from ofdmfas.channel.scattering import with_path_errors
from ofdmfas.model.taps import _Altered
from ofdmfas.optimize import BASELINES, SCHEMES, design_at, mse_gradient, solve, tci

GRID = Numerology(subcarriers=16)
PROBLEM = Problem(random_paths(3, users=4), power=[10, 10, 3, 30], antennas=3, numerology=GRID)
TOTAL = attrs.evolve(PROBLEM, limit="total")


def alternated(problem, design, rounds):
    """The textbook alternation under a total budget."""
    h, w = oracles.response(problem.paths, design.positions, 16), design.w
    for _ in range(rounds):
        b = np.einsum("nm,nmk->kn", w.conj(), h)
        for e, power in zip(b, problem.power, strict=True):

            def excess(mu, e=e, power=power):
                return (abs(e / (abs(e) ** 2 + mu)) ** 2).mean() - power

            e[:] = e.conj() / (abs(e) ** 2 + (brentq(excess, 0, 1e6) if excess(0) > 0 else 0))
        heard = h * b.T[:, None]
        covariance = heard @ heard.conj().swapaxes(1, 2) + np.eye(h.shape[1])
        w = np.linalg.solve(covariance, heard.sum(2)[..., None])[..., 0]
    return oracles.mse(problem.paths, design.positions, b, w)


@pytest.mark.parametrize("scale", [0.1, 1, 30])
def test_a_total_budget_matches_a_converged_alternation(scale):
    each, total = (attrs.evolve(p, power=p.power * scale) for p in (PROBLEM, TOTAL))
    start, found = solve(each, "fpa"), solve(total, "fpa")
    assert found.mse < 1.005 * alternated(total, start.design, 500) < start.mse
    assert ((abs(found.design.b) ** 2).mean(1) <= total.power * (1 + 1e-9)).all()
    with pytest.raises(InputError, match="over the power limit"):
        each.check(found.design)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SCHEMES, *BASELINES])
def test_every_scheme_gains_from_a_total_budget(name):
    assert solve(TOTAL, name, effort=0.2).mse < 0.99 * solve(PROBLEM, name, effort=0.2).mse


@pytest.mark.parametrize("scheme", ["joint", "tci", "upa"])
def test_the_closed_loop_keeps_the_budget_and_passes(scheme):
    keys = {"control.scheme": scheme, "control.effort": 0.1, "run.baseline": False}
    result = flows.run(keys | {"control.power": "total", "run.symbols": 600})
    power = abs(result.design.b) ** 2
    assert result.verdict == "passed"
    assert power.mean(1).max() <= 10 * (1 + 1e-9) < power.max()


@pytest.mark.parametrize("side", [0.6, 8])
def test_ordinary_arrays_stand_half_a_wavelength_apart_in_any_region(side):
    problem = attrs.evolve(PROBLEM, antennas=4, region=Region(side))
    line, panel = (solve(problem, name).design.positions.tolist() for name in ("ula", "upa"))
    assert line == [[-0.75, 0], [-0.25, 0], [0.25, 0], [0.75, 0]]
    assert panel == [[-0.25, -0.25], [0.25, -0.25], [-0.25, 0.25], [0.25, 0.25]]


def test_truncated_inversion_aligns_whoever_is_over_the_cutoff():
    problem = attrs.evolve(TOTAL, antennas=1)
    design = tci(problem, cutoff=0.3)
    h = oracles.response(problem.paths, design.positions, 16)[:, 0]
    sends = abs(h) ** 2 >= 0.3 * (abs(h) ** 2).mean(0)
    assert design.w.conj() * h * design.b.T == pytest.approx(sends * 1.0)
    noise = max((sends / abs(h) ** 2).mean(0) / problem.power)
    assert problem.mse(design) == pytest.approx(
        (~sends).sum(1).mean() + noise * sends.any(1).mean()
    )


@pytest.mark.parametrize(("problem", "boost"), [(PROBLEM, 1), (TOTAL, 4)])
def test_orthogonal_access_reaches_its_rate_distortion_bound(problem, boost):
    solution = solve(problem, "orthogonal")
    h = oracles.response(problem.paths, solution.design.positions, 16)
    bits = np.log2(1 + boost * problem.power * (abs(h) ** 2).sum(1)).mean(0) / 4
    assert solution.mse == pytest.approx((2.0**-bits).sum())


def test_errors_have_the_stated_size_and_the_mse_is_on_the_true_channel():
    paths = random_paths(0, users=50, paths=200)
    paths = attrs.evolve(paths, direction=0 * paths.direction)
    told = with_path_errors(paths, np.random.default_rng(0), angle=0.02, gain=0.1)
    assert told.direction.std((0, 1)) == pytest.approx(0.02, rel=0.03)
    assert (told.gain / paths.gain).std() == pytest.approx(0.1, rel=0.03)
    keys, found = {"ofdm.subcarriers": 16, "control.effort": 0.1}, []
    for errors in ({}, {"angle_error": 0.03}, {"angle_error": 0.03, "gain_error": 0.3}):
        solution = flows.optimize(flows.Scenario(keys, control=errors))
        truth = oracles.mse(flows.problem(keys).paths, *attrs.astuple(solution.design)[:3])
        found.append(solution.mse)
        assert solution.mse == pytest.approx(truth)
    assert found[0] < found[1] / 1.1 < found[2] / 1.3


@pytest.mark.parametrize("plane", [True, False])
@pytest.mark.parametrize("part", ["positions", "b", "w"])
def test_the_gradient_matches_finite_differences(part, plane):
    rng, grid = np.random.default_rng(0), attrs.evolve(GRID, guard=2)
    channel = PROBLEM.paths if plane else _Altered(PROBLEM.paths, *np.array([1.0, 0, 0]))
    problem = attrs.evolve(PROBLEM, paths=channel, numerology=grid)
    design = design_at(problem, rng.uniform(-1, 1, (3, 2)))
    design = attrs.evolve(design, positions=design.positions + 0.05)
    step = 1e-6 * oracles.gaussian(rng, *getattr(design, part).shape)
    step = step.real if part == "positions" else step
    ahead, behind = (
        attrs.evolve(design, **{part: getattr(design, part) + s}) for s in (step, -step)
    )
    values = [
        oracles.mse(PROBLEM.paths, d.positions, d.b, d.w, grid.active) for d in (ahead, behind)
    ]
    slope = getattr(mse_gradient(problem, design), part)
    assert np.vdot(slope, step).real == pytest.approx((values[0] - values[1]) / 2, rel=1e-5)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([0.0, 0.2, 3.0]))
def test_a_projection_is_allowed_and_stays_put(seed, antennas, spread):
    region, wanted = Region(3, 1), np.random.default_rng(seed).normal(0, spread, (antennas, 2))
    assert region.allows(layout := region.project(wanted))
    assert (region.project(layout) == layout).all()


def test_a_projection_is_the_nearest_layout():
    moved = Region(3).project([[-0.1, 0], [0.1, 0], [4, 1]])
    assert moved == pytest.approx(np.array([[-0.25, 0], [0.25, 0], [1.5, 1]]), abs=1e-5)
    assert Sites([[0, 0], [1, 0], [5, 0]]).project([[0.4, 0], [0.1, 0]]).tolist() == [
        [1, 0],
        [0, 0],
    ]


def test_a_scheme_that_yields_gets_a_trace_of_its_best():
    designs = [design_at(PROBLEM, [[-1, 0], [0, 0], [1, y]]) for y in (0, 1, 0, 0.5)]
    solution = solve(PROBLEM, lambda problem, **_: iter(designs))
    best = np.minimum.accumulate([PROBLEM.mse(design) for design in designs])
    assert solution.trace[:, 1].tolist() == best.tolist()
    assert PROBLEM.mse(solution.design) == best[-1]
