"""A covariance, an uncertainty and a penalty, against literal formulas and plain alternations."""

import copy
import pickle

import attrs
import numpy as np
import oracles
import pytest

from ofdmfas import (
    Design,
    InputError,
    ModelWarning,
    Numerology,
    Ports,
    Problem,
    Region,
    mse,
    random_paths,
)
from ofdmfas.optimize import (
    batch_mse,
    certify,
    design_at,
    fit_transceivers,
    fixed_layout,
    lower_bound,
    mse_gradient,
    solve,
)

GRID, USERS, HOME = Numerology(subcarriers=4), random_paths(3), fixed_layout(Region(), 4)
H, K = oracles.response(USERS, HOME, 4), np.arange(5)
ROOT = oracles.gaussian(np.random.default_rng(0), 5, 3)
COVARIANCES = {
    "alike": 0.1 * np.eye(5) + 0.9,
    "same": np.ones((5, 5)),
    "by distance": 0.9 ** abs(K[:, None] - K),
    "complex, singular": ROOT @ ROOT.conj().T,
}


def literal(h, b, w, covariance=None, uncertainty=0.0, weights=1.0):
    """The MSE (n,) for b (n, K)."""
    covariance = np.eye(b.shape[1]) if covariance is None else covariance
    d = np.einsum("nm,nmk->nk", w.conj(), h) * b - weights
    noise = 1 + (uncertainty * covariance.diagonal().real * abs(b) ** 2).sum(1)
    return np.einsum("nj,jk,nk->n", d, covariance, d.conj()).real + (abs(w) ** 2).sum(1) * noise


def alternated(h, power, covariance, uncertainty=0.0, price=0.0):
    """One user at a time, from 8 random starts: the least mean of the MSE and price |b|^2."""
    h, variance = np.tile(h, (8, 1, 1)), covariance.diagonal().real
    b = power**0.5 * np.exp(2j * np.pi * np.random.default_rng(0).random((len(h), 5)))
    for _ in range(150):
        g, noise = h * b[:, None], 1 + (uncertainty * variance * abs(b) ** 2).sum(1)
        system = g @ covariance @ g.conj().swapaxes(1, 2) + noise[:, None, None] * np.eye(4)
        w = np.linalg.solve(system, (g @ covariance).sum(2)[..., None])[..., 0]
        e, cost = np.einsum("nm,nmk->nk", w.conj(), h), uncertainty * (abs(w) ** 2).sum(1)
        for k in range(5):
            d = np.where(k == K, 0, e * b - 1)
            aim = 1 - d @ covariance[:, k] / variance[k]
            free = aim * e[:, k].conj() / (abs(e[:, k]) ** 2 + cost + price / variance[k])
            b[:, k] = free / np.maximum(abs(free) / power**0.5, 1)
    total = literal(h, b, w, covariance, uncertainty) + price * (abs(b) ** 2).sum(1)
    return total.reshape(8, -1).min(0).mean()


def problem_with(**terms):
    return Problem(USERS, numerology=GRID, **terms)


def travel(design):
    return np.linalg.norm(design.positions - HOME, axis=1).sum()


@pytest.mark.parametrize(("power", "uncertainty"), [(0.1, 0), (3, 0.1)])
@pytest.mark.parametrize("name", COVARIANCES)
def test_fpa_reaches_the_plain_alternation(name, power, uncertainty):
    terms = {"covariance": COVARIANCES[name], "uncertainty": uncertainty}
    found = solve(problem_with(power=power, **terms), "fpa", effort=0.2)
    assert found.mse == pytest.approx(literal(H, found.design.b.T, found.design.w, **terms).mean())
    assert found.mse == pytest.approx(alternated(H, power, **terms), rel=0.01)


def test_users_who_all_send_the_same_to_one_antenna_add_up_coherently():
    b, w = fit_transceivers(H[:, :1], 0.3, covariance=np.ones((5, 5)))
    closed_form = 25 / (1 + 0.3 * abs(H[:, 0]).sum(1) ** 2)
    assert literal(H[:, :1], b.T, w, np.ones((5, 5))) == pytest.approx(closed_form, rel=1e-4)


@pytest.mark.parametrize("limit", ["subcarrier", "total"])
def test_no_small_step_improves_a_design_with_every_term(limit):
    colour = np.eye(4) + 0.5 * np.ones((4, 4))
    terms = {"covariance": COVARIANCES["complex, singular"], "uncertainty": 0.02, "limit": limit}
    problem = problem_with(weights=[1, -2, 0, 1, 0.5], noise_covariance=colour, power=1, **terms)
    problem.check(design := design_at(problem, HOME, restarts=8))
    slope = mse_gradient(problem, design)
    for step in (0.1, 0.01):
        b = design.b - step * slope.b
        over = abs(b) if limit == "subcarrier" else np.sqrt((abs(b) ** 2).mean(1, keepdims=True))
        other = attrs.evolve(design, b=b / np.maximum(over, 1), w=design.w - step * slope.w)
        assert problem.mse(other) > 0.9999 * problem.mse(design)


@pytest.mark.parametrize(("power", "price"), [(10, 0.01), (1000, 0.03)])
def test_a_price_on_power_reaches_its_alternation(power, price):
    problem = problem_with(power=power, penalty=lambda d: price * (abs(d.b) ** 2).sum(0).mean())
    reached = problem.objective(design_at(problem, HOME, restarts=16))
    assert reached == pytest.approx(alternated(H, power, np.eye(5), price=price), rel=0.01)


def test_a_penalty_on_w_that_is_more_noise_gives_the_design_for_that_noise():
    colour = np.eye(4) + 0.5 * np.ones((4, 4))
    problem = problem_with(
        noise_covariance=colour, penalty=lambda d: (abs(d.w) ** 2 @ K[:4]).mean()
    )
    same = problem_with(noise_covariance=colour + np.diag(K[:4]))
    reached = problem.objective(design_at(problem, HOME, restarts=16))
    assert reached == pytest.approx(same.mse(design_at(same, HOME)), rel=0.01)


def test_a_steep_penalty_holds_the_power_to_a_budget():
    problem = problem_with(penalty=lambda d: max((abs(d.b) ** 2).mean() - 2, 0) ** 2)
    capped = design_at(problem_with(power=2, limit="total"), HOME)
    assert problem.objective(design_at(problem, HOME, restarts=8)) < problem.objective(capped)


@pytest.mark.parametrize(
    "terms",
    [
        {"covariance": COVARIANCES["alike"], "power": 0.3},
        {"uncertainty": [0.3, 0, 0, 0, 0.01], "power": 100},
        {"penalty": lambda design: 0.01 * travel(design)},
    ],
    ids=lambda terms: next(iter(terms)),
)
def test_joint_places_antennas_for_the_users_objective(terms):
    problem = problem_with(**terms)
    plain = solve(problem_with(power=problem.power), effort=0.1).design.positions
    found = solve(problem, effort=0.1)
    rivals = [problem.objective(design_at(problem, r, restarts=8)) for r in (plain, HOME)]
    assert problem.objective(found.design) < 0.99 * min(rivals)
    assert (found.mse, found.trace[-1, 1]) == (
        problem.mse(found.design),
        problem.objective(found.design),
    )


@pytest.mark.parametrize(
    ("scheme", "region"), [("joint", Region()), ("joint", Ports.on(Region(), 4)), ("pso", Region())]
)
def test_a_dear_penalty_pins_each_antenna_to_its_own_place(scheme, region):
    goal = np.array([[0.5, 1.5], [-1.5, 0.5], [1.5, -0.5], [-0.5, -0.5]])
    problem = problem_with(region=region, penalty=lambda d: ((d.positions - goal) ** 2).sum() - 100)
    found = solve(problem, scheme, effort=0.03 if scheme == "joint" else 0.1)
    assert abs(found.design.positions - goal).max() < 0.25


@pytest.mark.parametrize("part", ["positions", "b", "w"])
def test_the_gradient_follows_the_covariance_and_the_uncertainty(part):
    terms = {
        "covariance": COVARIANCES["complex, singular"],
        "uncertainty": K / 10,
        "weights": K - 1,
    }
    rng = np.random.default_rng(0)
    design = Design(positions=HOME, b=oracles.gaussian(rng, 5, 4), w=oracles.gaussian(rng, 4, 4))
    step = 1e-6 * oracles.gaussian(rng, *getattr(design, part).shape)
    step = step.real if part == "positions" else step
    ends = (attrs.evolve(design, **{part: getattr(design, part) + s}) for s in (step, -step))
    ahead, behind = (
        literal(oracles.response(USERS, d.positions, 4), d.b.T, d.w, **terms).mean() for d in ends
    )
    slope = getattr(mse_gradient(problem_with(**terms), design), part)
    assert np.vdot(slope, step).real == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize("limit", ["subcarrier", "total"])
def test_a_batch_gives_what_each_of_it_gives_alone(limit):
    grid, rng = Numerology(subcarriers=6, guard=1), np.random.default_rng(0)
    channels, layouts = [random_paths(i, paths=2 + i) for i in range(3)], rng.normal(size=(3, 4, 2))
    problem = Problem(USERS, numerology=grid, limit=limit)
    batch = batch_mse(problem, layouts, channels=channels, restarts=32)
    for i, (channel, design) in enumerate(zip(channels, batch.designs, strict=True)):
        alone = attrs.evolve(problem, paths=channel)
        assert batch.mse[i] == pytest.approx(
            oracles.mse(channel, layouts[i], design.b, design.w, grid.active)
        )
        assert batch.mse[i] == pytest.approx(alone.mse(design_at(alone, layouts[i])), rel=0.01)
        assert batch.gradient.positions[i] == pytest.approx(mse_gradient(alone, design).positions)
    first = batch.designs[0]
    given = batch_mse(problem, layouts, first.b, [first.w, 0 * first.w, first.w], channels=channels)
    assert given.mse[:2] == pytest.approx([batch.mse[0], 5])
    with pytest.raises(InputError, match="size of the batch"):
        batch_mse(problem, layouts[:2], channels=channels)


@pytest.mark.parametrize(
    "terms",
    [{"covariance": np.eye(5)}, {"uncertainty": 0.1}, {"penalty": travel}],
    ids=lambda t: next(iter(t)),
)
def test_what_cannot_minimize_a_term_says_so(terms):
    problem, name = problem_with(**terms), next(iter(terms))
    on_ports = attrs.evolve(problem, region=Ports.on(Region(), 3))
    for call in (
        lambda: solve(problem, "mm"),
        lambda: solve(problem, "sca"),
        lambda: lower_bound(problem, HOME),
        lambda: certify(on_ports),
    ):
        with pytest.raises(InputError, match=name):
            call()
    for scheme in ("zf", "tci"):
        with pytest.warns(ModelWarning, match=name):
            solve(problem, scheme, effort=0)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"covariance": np.eye(4)}, "5 by 5"),
        ({"covariance": np.tri(5)}, "Hermitian"),
        ({"covariance": np.eye(5) - 0.5}, "semidefinite, but has the eigenvalue -1.5"),
        ({"uncertainty": -1}, "uncertainty cannot be negative"),
        ({"penalty": 3}, "function of a Design"),
        ({"penalty": lambda design: np.nan}, "penalty must return one finite real number"),
        ({"penalty": lambda design: design.positions}, "one finite real number"),
        ({"penalty": lambda design: None}, "gave None"),
    ],
)
def test_a_bad_term_is_named(terms, cause):
    with pytest.raises(InputError, match=cause):
        solve(problem_with(**terms), "fpa", effort=0)


def test_mse_refuses_what_is_no_covariance():
    with pytest.raises(InputError, match="semidefinite"):
        mse(USERS, design_at(problem_with(), HOME, restarts=0), GRID, covariance=-np.eye(5))


def test_pickles_keep_the_terms_and_hold_no_trace_of_those_not_given():
    problem = problem_with(covariance=COVARIANCES["alike"], uncertainty=0.1, penalty=travel)
    design = design_at(problem, HOME + 0.1, restarts=0)
    other, same = pickle.loads(pickle.dumps((problem, copy.deepcopy(design))))
    assert other.objective(same) == problem.objective(design)
    plain = pickle.dumps((problem_with(), design))
    assert not any(name in plain for name in (b"penalty", b"uncertainty", b"symbol", b"variables"))


@pytest.mark.parametrize(("users", "subcarriers"), [(150, 16), (300, 1)])
def test_fpa_is_converged_among_many_users(users, subcarriers):
    """No w of a large random sample, each refined, is as much as 1% better."""
    grid = Numerology(subcarriers=subcarriers)
    problem = Problem(random_paths(0, users=users), antennas=3, numerology=grid)
    design = solve(problem, "fpa", effort=0.2).design
    h, rng = problem.channel.response(design.positions, grid), np.random.default_rng(0)
    ours, w = literal(h, design.b.T, design.w), oracles.gaussian(rng, len(h), 4000, 3)
    w *= (np.linalg.norm(design.w, axis=1)[:, None] / np.linalg.norm(w, axis=2))[..., None]
    rough = (np.maximum(1 - 10**0.5 * abs(w.conj() @ h), 0) ** 2).sum(2)
    starts = np.take_along_axis(w, rough.argsort(1)[:, :60, None], 1).reshape(-1, 3)
    b, w = fit_transceivers(many := h.repeat(60, 0), 10, start=starts, restarts=0)
    assert ours.mean() < 1.01 * literal(many, b.T, w).reshape(-1, 60).min(1).mean()
