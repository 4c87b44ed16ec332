import csv
import functools
import itertools

import attrs
import numpy as np
import oracles
import pytest

from ofdmfas import Design, InputError, Numerology, Paths, Problem, Region, random_paths
from ofdmfas.io import read_paths
from ofdmfas.optimize import SCHEMES, design_at, fixed_layout, solve
from ofdmfas.optimize.schemes.heuristics import candidates
from ofdmfas.optimize.search.landscape import Landscape

with (oracles.CHANNELS / "reference.csv").open() as table:
    REFERENCE = list(csv.DictReader(table))

PATHS = random_paths(1)
small = functools.partial(Problem, numerology=Numerology(subcarriers=12))
every_scheme = pytest.mark.parametrize("scheme", SCHEMES)


def verified(problem, solution):
    """The MSE by the literal formula, once the constraints are seen to hold."""
    design, region = solution.design, problem.region
    assert (abs(design.b.T) ** 2 <= problem.power * (1 + 1e-9)).all()
    assert (abs(design.positions) <= np.array([region.width, region.height]) / 2 + 1e-9).all()
    for one, other in itertools.combinations(design.positions, 2):
        assert np.linalg.norm(one - other) >= region.min_spacing - 1e-9
    active = problem.numerology.active
    mse = oracles.mse(problem.paths, design.positions, design.b, design.w, active)
    assert solution.mse == pytest.approx(mse)
    return mse


def on_examples(scheme, snr_db, gain=1.0):
    problems = [
        Problem(read_paths(oracles.CHANNELS / row["file"]).scaled(gain), power=10 ** (snr_db / 10))
        for row in REFERENCE
        if int(row["snr_db"]) == snr_db
    ]
    return np.array([verified(problem, solve(problem, scheme)) for problem in problems])


def reference(column, snr_db):
    return np.array([float(row[column]) for row in REFERENCE if int(row["snr_db"]) == snr_db])


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [10, 20])
def test_under_the_papers_normalization_mm_beats_selection_and_fixed_antennas(snr_db):
    mm, eas, fpa = (on_examples(scheme, snr_db, 1 / 8).mean() for scheme in ("mm", "eas", "fpa"))
    assert mm < eas < fpa


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-10, 10, 60])
def test_the_order_holds_at_any_snr(snr_db):
    problem = Problem(random_paths(2), power=10 ** (snr_db / 10))
    joint, pso, mm, fpa = (solve(problem, name).mse for name in ("joint", "pso", "mm", "fpa"))
    assert joint < pso < mm < 0.95 * fpa


def test_more_effort_finds_more():
    problem = small(PATHS, antennas=6)
    assert solve(problem, effort=2).mse < 0.99 * solve(problem, effort=0.02).mse


HARD = {
    "users 30 dB apart": small(PATHS.scaled(np.array([[1], [1], [10**-1.5], [1], [1]]))),
    "a user with no channel": small(PATHS.scaled(np.array([[1], [0], [1], [1], [1]]))),
    "no channel at all": small(PATHS.scaled(0)),
    "a limit for each user": small(PATHS, power=[0, 0.1, 10, 10, 1e4]),
    "fewer users than antennas": small(random_paths(0, users=2)),
    "one of everything": Problem(
        random_paths(0, users=1, paths=1), antennas=1, numerology=Numerology(subcarriers=1)
    ),
    "a single path": small(random_paths(0, paths=1)),
    "coincident paths": small(Paths(gain=PATHS.gain, delay=1.0, direction=0.3)),
    "just fits": small(PATHS, antennas=5, region=Region(width=0.71)),
    "no slack": small(PATHS, antennas=9, region=Region(width=1)),
    "a line": small(PATHS, region=Region(width=0, height=2)),
    "no spacing": small(PATHS, region=Region(width=1, height=0.2, min_spacing=0)),
    "odd, with guards": Problem(PATHS, numerology=Numerology(subcarriers=15, guard=3)),
    "more subcarriers than are searched": Problem(PATHS, numerology=Numerology(subcarriers=150)),
    "too many subsets": small(PATHS, antennas=12),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_hard_cases_give_feasible_finite_designs(case):
    problem = HARD[case]
    found = {name: verified(problem, solve(problem, name, effort=0.05)) for name in SCHEMES}
    assert max(found.values()) <= problem.paths.users * (1 + 1e-12)
    assert max(found[name] for name in ("sca", "mm", "pso", "joint")) <= found["fpa"]


@every_scheme
def test_units_do_not_matter(scheme):
    near, far = small(PATHS, power=10), small(PATHS.scaled(1e-4), power=1e9)
    expected = solve(near, scheme, effort=0.2).mse
    assert solve(far, scheme, effort=0.2).mse == pytest.approx(expected, rel=1e-5)


@every_scheme
def test_a_seed_repeats_exactly_and_none_is_a_seed(scheme):
    rngs = (None, None, np.random.default_rng(0))
    first, *others = (solve(small(PATHS), scheme, effort=0.1, rng=rng).design for rng in rngs)
    for other in others:
        assert (other.positions == first.positions).all()
        assert (other.w == first.w).all()


@every_scheme
def test_the_trace_falls_to_the_result(scheme):
    solution = solve(Problem(PATHS, numerology=Numerology(subcarriers=200)), scheme, effort=0.1)
    seconds, mse = solution.trace.T
    assert (np.diff(seconds) >= 0).all()
    assert (np.diff(mse) <= 0).all()
    assert solution.trace[-1] == pytest.approx([solution.seconds, solution.mse])


@every_scheme
def test_a_warm_start_never_ends_worse(scheme):
    problem = small(random_paths(5, users=8))
    start = solve(problem, scheme if scheme in ("fpa", "eas") else "joint", effort=0.5)
    again = solve(problem, scheme, start=start.design, effort=0, rng=np.random.default_rng(9))
    assert again.mse <= start.mse * (1 + 1e-12)


def test_a_little_effort_follows_a_drifting_channel():
    paths = random_paths(3, doppler=0.01)
    design = solve(small(paths)).design
    for time in range(1, 6):
        design = solve(small(paths.at(time)), start=design, effort=0.1).design
    assert small(paths.at(5)).mse(design) < 1.03 * solve(small(paths.at(5))).mse


def test_a_faint_far_path_does_not_enlarge_the_sample():
    paths = Paths(gain=[[1, 0.5, 0.005]], delay=[[0, 8, 700]], direction=0)
    problem = Problem(paths, numerology=Numerology(subcarriers=1024))
    assert len(Landscape(problem, np.random.default_rng(0)).subcarriers) == 64


@pytest.mark.parametrize("max_delay", [8, 30])
def test_the_sample_of_subcarriers_stands_for_all_even_at_the_layout_chosen_on_it(max_delay):
    numerology = Numerology(subcarriers=512, guard=20)
    problem = Problem(random_paths(1, max_delay=max_delay), numerology=numerology)
    solution, sample = solve(problem, effort=0.2), Landscape(problem, np.random.default_rng(0))
    assert len(sample.subcarriers) <= 8 * max_delay
    rated = sample.rate(solution.design.positions, restarts=32)
    assert rated.mse == pytest.approx(solution.mse, rel=0.005)


def test_the_candidates_are_the_papers_or_as_many_as_fit():
    papers = set(itertools.product([-1.5, -0.5, 0.5, 1.5], [-0.5, 0.5]))
    assert set(map(tuple, candidates(Region(), 4))) == papers
    assert len(candidates(Region(width=1), 4)) == 8
    assert len(candidates(Region(width=2.5, height=0), 4)) == 6


def test_swaps_come_close_to_the_exhaustive_search():
    problem = small(PATHS, antennas=6)  # 924 subsets
    assert solve(problem, "eas", effort=0.2).mse < 1.01 * solve(problem, "eas").mse


def upright(problem, *, start=None, effort=1.0, rng=None):
    return design_at(problem, fixed_layout(problem.region, problem.antennas)[:, ::-1], rng=rng)


def test_a_users_function_may_return_a_bare_design():
    problem = small(PATHS)
    solution = solve(problem, upright)
    assert verified(problem, solution) == pytest.approx(solution.trace[-1, 1])
    assert not solution.design.positions[:, 0].any()


def test_a_schemes_own_mse_is_not_believed():
    honest = solve(small(PATHS), "fpa")
    assert solve(small(PATHS), lambda *_, **__: attrs.evolve(honest, mse=0.0)).mse == honest.mse


CROWDED = Design(positions=np.zeros((4, 2)), b=np.zeros((5, 12)), w=np.zeros((12, 4)))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"scheme": "jiont"}, "did you mean 'joint'"),
        ({"scheme": lambda *_, **__: None}, "must return a Design or a Solution, got NoneType"),
        ({"scheme": lambda *_, **__: CROWDED}, "stand too close"),
        ({"scheme": lambda problem: None}, r"scheme\(problem, \*, start, effort, rng\)"),
        ({"start": CROWDED}, "start does not suit this problem"),
        ({"start": "best"}, "start must be a Design"),
        ({"effort": -1}, "effort must be"),
        ({"effort": float("nan")}, "effort must be"),
        ({"problem": PATHS}, "problem must be a Problem"),
        ({"problem": small(PATHS, region=Region(width=0.4))}, "4 antennas do not fit"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        solve(**{"problem": small(PATHS)} | arguments)
