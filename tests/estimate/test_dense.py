"""The dense learner on pilots made from the model's formula."""

import attrs
import numpy as np
import oracles
import pytest
from scipy.linalg import expm

from ofdmfas import Numerology, random_paths
from ofdmfas.channel import CDL, Isotropic, Turnover
from ofdmfas.estimate import Estimate, Pilot, dense
from ofdmfas.estimate.auto import Auto
from ofdmfas.estimate.dense import Dense
from ofdmfas.estimate.estimates import for_search

GRID, NOISE = Numerology(), 1 / 50
MODELS = pytest.mark.parametrize("model", [CDL("a"), CDL("c"), CDL("d"), Isotropic()], ids=repr)


def one_user(model, seed=0):
    rng = np.random.default_rng(seed)
    return model(rng, users=1, numerology=GRID), rng


def truth(paths, positions, tick=0):
    return paths.at(GRID.centre(tick)).response(positions, GRID)[..., 0]


def pilot(paths, positions, tick, rng, turn=1):
    h = truth(paths, positions, tick).T * turn + np.sqrt(NOISE) * oracles.gaussian(
        rng, len(positions), 64
    )
    return Pilot(h=h, variance=NOISE, positions=positions, tick=tick)


def tour(paths, rng, half=1.5, side=8):
    cells = (np.indices((side, side)).reshape(2, -1).T + rng.random((side**2, 2))) / side
    layouts = rng.permutation(half * (2 * cells - 1)).reshape(-1, 4, 2)
    return [pilot(paths, r, 5 * i, rng) for i, r in enumerate(layouts)]


def error(estimate, paths, positions, tick=0):
    return (abs(estimate.response(positions, tick) - truth(paths, positions, tick)) ** 2).mean()


@MODELS
def test_it_foretells_the_field_and_knows_how_well(model):
    real, stated = [], []
    for seed in range(4):
        paths, rng = one_user(model, seed)
        estimate, elsewhere = (
            Dense(GRID).acquire(tour(paths, rng)),
            rng.uniform(-1.5, 1.5, (200, 2)),
        )
        real.append(error(estimate, paths, elsewhere))
        stated.append(estimate.variance(elsewhere, 75).mean())
    assert np.mean(real) < 0.1
    assert 0.5 < np.mean(stated) / np.mean(real) < 2


def test_where_nothing_was_heard_it_promises_nothing_and_the_search_sees_less():
    paths, rng = one_user(Isotropic())
    estimate = Estimate((Dense(GRID).acquire(tour(paths, rng, half=1)),), GRID)
    far = np.column_stack([np.linspace(3.5, 12, 60), np.zeros(60)])
    assert estimate.variance(far, 75) == pytest.approx(1, abs=0.3)
    assert (abs(estimate.response(far, 75)) ** 2).mean(0).max() < 0.02
    r = np.array([[0.0, 0], [1.6, 1.6]])
    kept = abs(for_search(estimate, 75).response(r, GRID) / estimate.response(r, 75)).mean((0, 2))
    assert kept[0] > 0.98 > 0.95 > kept[1]


def test_as_plane_waves_it_is_still_near_the_field():
    paths, rng = one_user(CDL("c"))
    estimate, r = Dense(GRID).acquire(tour(paths, rng)), rng.uniform(-1.3, 1.3, (100, 2))
    assert (abs(truth(estimate.paths(), r) - estimate.response(r, 0)) ** 2).mean() < 0.01


def test_an_anchor_restores_phases_that_were_lost_between_layouts():
    paths, rng = one_user(CDL("c"))
    points, anchor = np.concatenate([p.positions for p in tour(paths, rng)]), np.zeros((1, 2))
    turns, elsewhere = (
        np.exp(2j * np.pi * np.r_[rng.random(15), 0]),
        rng.uniform(-1.5, 1.5, (99, 2)),
    )

    def miss(held):
        layouts = [np.vstack([held, r]) for r in points.reshape(-1, 4, 2)]
        pilots = [pilot(paths, r, 1e4 * i, rng, turns[i]) for i, r in enumerate(layouts)]
        return error(Dense(GRID).acquire(pilots), paths, elsewhere)

    assert miss(anchor) < 0.05 < 0.5 < miss(anchor[:0])


@pytest.mark.parametrize(
    ("doppler", "cfo", "bound"), [(0, 0, 2e-4), (0, 0.01, 2e-4), (1e-4, 0.01, 2e-3)]
)
def test_it_predicts_the_next_pilot_better_than_one_pilot_shows_it(doppler, cfo, bound):
    paths, rng = one_user(CDL("c", doppler=doppler))
    paths, r = attrs.evolve(paths, doppler=paths.doppler + cfo), rng.uniform(-1.5, 1.5, (4, 2))
    learner, errors = Dense(GRID), []
    estimate = learner.acquire([pilot(paths, r, tick, rng) for tick in (0, 5, 10, 15)])
    for tick in range(50, 3000, 50):
        errors.append(error(estimate, paths, r, tick))
        estimate = learner.update(pilot(paths, r, tick, rng))
    assert np.mean(errors[20:]) < bound
    assert estimate.frequency == pytest.approx(cfo, abs=doppler + 1e-6)
    assert estimate.spread == pytest.approx(0.6 * doppler, abs=0.35 * doppler)
    assert not estimate.lost


def test_the_transition_is_the_matrix_exponential_and_keeps_the_process_stationary():
    drift = dense.NILPOTENT - np.eye(3)
    assert dense._transition(0.7) == pytest.approx(expm(0.7 * drift))
    lyapunov = drift @ dense.STATIONARY + dense.STATIONARY @ drift.T
    assert lyapunov.ravel()[:-1] == pytest.approx(0)  # noise enters the last derivative alone


@MODELS
def test_auto_tells_a_field_from_a_few_paths(model):
    paths, rng = one_user(model)
    assert Auto(GRID).acquire(tour(paths, rng, side=4)).local
    assert not Auto(GRID).acquire(tour(random_paths(rng, users=1), rng, side=4)).local


def test_auto_gives_up_paths_that_fail_at_a_new_layout():
    paths, rng = random_paths(0, users=1), np.random.default_rng(0)
    learner, r = Auto(GRID), rng.uniform(-1.5, 1.5, (2, 4, 2))
    learner.acquire(tour(paths, rng, side=4))
    assert not learner.update(pilot(paths, r[0], 20, rng)).local
    assert learner.update(attrs.evolve(pilot(paths, -r[1], 30, rng), positions=r[1])).local


def test_noise_is_taken_for_a_path_no_more_often_than_stated(monkeypatch):
    rng = np.random.default_rng(0)
    faint = 0.4 * np.exp(-2j * np.pi * 5.2 * GRID.indices / 64)
    assert dense.shows_a_path(faint + oracles.gaussian(rng, 4, 64), 1, GRID)
    monkeypatch.setattr(dense, "FALSE_PATH", 0.02)
    alarms = sum(dense.shows_a_path(oracles.gaussian(rng, 4, 64), 1, GRID) for _ in range(1000))
    assert 3 < alarms < 30


@pytest.mark.parametrize("kind", [Dense, Auto])
def test_paths_that_come_and_go_are_followed_better_than_by_least_squares(kind):
    rng = np.random.default_rng(1)
    channel = Turnover([random_paths(rng, users=1) for _ in range(4)], lifetime=5000, seed=1)
    r, learner, errors = rng.uniform(-1.5, 1.5, (4, 2)), kind(GRID), []
    spectra = np.exp(-2j * np.pi * np.outer(channel.delay, GRID.indices) / 64)

    def h(tick):  # under a carrier offset, of which pilots 40 ticks apart see only an alias
        time = GRID.centre(tick)
        return channel.gains(r, time)[:, 0] @ spectra * np.exp(2j * np.pi * 0.02 * time)

    def heard(tick):
        noisy = h(tick) + np.sqrt(NOISE) * oracles.gaussian(rng, 4, 64)
        return Pilot(h=noisy, variance=NOISE, positions=r, tick=tick)

    estimate = learner.acquire([heard(tick) for tick in (0, 5, 10, 15)])
    for tick in range(40, 4000, 40):
        errors.append((abs(estimate.response(r, tick - 20).T - h(tick - 20)) ** 2).mean())
        estimate = learner.update(heard(tick))
    assert np.mean(errors) < 11 / 64 * NOISE  # on the 11 delays that such paths may have
