import numpy as np
import oracles
import pytest

from ofdmfas import InputError, Numerology, Paths, Region, random_paths, run_block
from ofdmfas.blocks import Estimator, PilotInserter
from ofdmfas.estimate import Pilot, estimate_paths
from ofdmfas.estimate.placement import sounding_layouts
from ofdmfas.estimate.sparse import Observation, Signal, least_paths

GRID = Numerology()


def receive(paths, positions, power, rng):
    """Pilots as they arrive at positions (T, M, 2), from the model's formula."""
    ones = np.ones((len(positions), paths.users, 64))
    sent = run_block(PilotInserter(power, plan="tdm", mode="pilot"), ones, numerology=GRID)
    h = [paths.at(GRID.centre(tick)).response(r, GRID) for tick, r in enumerate(positions)]
    y = np.einsum("tnmk,tkn->tmn", h, sent)
    return y + oracles.gaussian(rng, *y.shape)


def sound(paths, power, rng):
    positions = np.repeat(sounding_layouts(Region(), 4, 4, rng), paths.users, axis=0)
    y = receive(paths, positions, power, rng)
    return estimate_paths(y, positions, users=paths.users, power=power, numerology=GRID, plan="tdm")


def nmse(paths, estimate, rng):
    elsewhere = rng.uniform(-1.5, 1.5, (30, 2))
    h = paths.at(GRID.centre(10)).response(elsewhere, GRID)
    return (abs(estimate.response(elsewhere, 10) - h) ** 2).sum() / (abs(h) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "cfo"), [(0, 0), (10, 0.04)])  # more in benchmarks/
def test_twenty_pilots_predict_unvisited_positions(snr_db, cfo):
    errors = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        drawn = random_paths(rng)
        paths = Paths(
            gain=drawn.gain,
            delay=drawn.delay - 0.5,
            direction=drawn.direction,
            doppler=np.repeat(rng.uniform(-cfo, cfo, (5, 1)), 4, axis=1),
        )
        errors.append(nmse(paths, sound(paths, 10 ** (snr_db / 10), rng), rng))
    assert 10 * np.log10(np.mean(errors)) < -(snr_db + 17)


@pytest.mark.parametrize("count", [1, 3, 8])
def test_the_number_of_paths_is_found(count):
    rng = np.random.default_rng(count)
    paths = random_paths(rng, users=1, paths=count)
    found = sound(paths, 1000.0, rng).paths
    assert np.sort(found.delay[0]) == pytest.approx(np.sort(paths.delay[0]), abs=0.02)


@pytest.mark.slow
def test_the_stated_uncertainty_is_the_real_error():
    stated, real = [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        paths = random_paths(rng)
        estimate = sound(paths, 10.0, rng)
        stated.append(estimate.uncertainty.mean())
        real.append(nmse(paths, estimate, rng) * (abs(paths.gain) ** 2).sum(1).mean())
    assert np.mean(stated) == pytest.approx(np.mean(real), rel=0.3)


def test_derivatives_match_finite_differences():
    rng = np.random.default_rng(0)
    values, positions = oracles.gaussian(rng, 3, 8), rng.uniform(-1, 1, (3, 2))
    observation = Observation(values, positions, rng.random(3), np.arange(-4, 4), 8, 3)
    x = rng.standard_normal((7 + 2 * 3, 2))
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    columns = [
        Signal(x - d, observation).residual - Signal(x + d, observation).residual for d in steps
    ]
    jacobian = np.reshape(columns, (x.size, -1)).T / 2e-6
    signal = Signal(x, observation)
    hessian, descent = signal.linearized()
    assert hessian == pytest.approx(2 * (jacobian.conj().T @ jacobian).real, abs=1e-5)
    assert descent == pytest.approx(
        2 * (jacobian.conj().T @ signal.residual.ravel()).real, abs=1e-5
    )


def test_the_block_alone_sounds_then_tracks_each_paths_doppler():
    rng = np.random.default_rng(5)
    paths, r = random_paths(rng, users=2, doppler=1e-3), rng.uniform(-1, 1, (4, 2))
    y = receive(paths, np.tile(r, (400, 1, 1)), 10.0, rng)
    estimator, pilot = (
        Estimator(power=[10, 10], plan="tdm", method="sparse", r=r, sounding=4),
        np.arange(400) % 50 < 4,
    )
    estimates = run_block(estimator, y, numerology=GRID, marks={"pilot": pilot})
    assert [e is not None for e in estimates] == list(pilot & (np.arange(400) >= 3))
    h = paths.at(GRID.centre(450)).response(r, GRID)
    assert (abs(estimator.estimate.response(r, 450) - h) ** 2).sum() < 2e-3 * (abs(h) ** 2).sum()


def test_everyone_must_have_sounded():
    with pytest.raises(InputError, match="user 2 sent none"):
        estimate_paths(np.ones((2, 1, 64)), np.ones((2, 1, 2)), users=3, power=1, numerology=GRID)


@pytest.mark.parametrize("paths", [1, 4, 12])
def test_a_wide_band_shows_no_more_paths_than_it_has(paths):
    grid, rng = Numerology(subcarriers=1024, cp=128, guard=100), np.random.default_rng(paths)
    spectra = np.exp(-2j * np.pi / 1024 * np.outer(9.3 * np.arange(paths), grid.indices))
    for loud in (1, 1e4):
        gains, noise = (rng.standard_normal((4, n, 2)) @ [1, 1j] / 2**0.5 for n in (paths, 1024))
        pilot = Pilot(
            h=loud * gains @ spectra + noise, variance=1.0, positions=np.eye(4, 2), tick=0
        )
        assert least_paths([pilot], grid) == paths
