import numpy as np
import oracles
import pytest

from ofdmfas import Numerology, random_paths
from ofdmfas.dsp import detection
from ofdmfas.dsp.ofdm import modulation
from ofdmfas.estimate import Pilot
from ofdmfas.estimate.interference import InterferenceEstimator
from ofdmfas.model.synchronization import Preamble


def test_a_quiet_pilot_within_the_prefix_survives_the_fit_under_any_interference():
    rng, grid, r = np.random.default_rng(0), Numerology(guard=5), np.zeros((3, 2))
    others, source = InterferenceEstimator(grid), 10 * oracles.gaussian(rng, 3, 64)
    for _ in range(50):
        others = others.add(source * oracles.gaussian(rng, 64) + oracles.gaussian(rng, 3, 64), r)
    delays = np.exp(-2j * np.pi * np.outer([0.3, 4.5, 11.1], grid.indices) / 64)
    h = oracles.gaussian(rng, 3, 3) @ delays * grid.active
    pilot = Pilot(h=h, variance=1e-9, positions=r, tick=0)
    assert others.smoothed([pilot]) == pytest.approx(h, abs=1e-3)


GRID, LINE = Numerology(), np.column_stack([np.linspace(-1.5, 1.5, 4), np.zeros(4)])


def interference(rng, ticks, power, sources=1):
    """(T, M, N), in unit noise."""
    g = random_paths(rng, users=sources).response(LINE, GRID) * np.sqrt(power)
    heard = np.einsum("nmj,tjn->tmn", g, oracles.gaussian(rng, ticks, sources, 64))
    return heard + oracles.gaussian(rng, ticks, 4, 64)


@pytest.mark.parametrize("shape", [(1, 4, 63), (4, 2, 31), (1, 16, 15), (2, 1, 64), (1, 2, 3)])
def test_noise_is_taken_for_interference_no_more_often_than_stated(shape, monkeypatch):
    monkeypatch.setattr(detection, "FALSE_INTERFERER", 0.01)
    rng, gains = np.random.default_rng(0), np.geomspace(1, 30, shape[1])[:, None]
    alarms = sum(not detection.is_white(gains * oracles.gaussian(rng, *shape)) for _ in range(400))
    assert alarms <= 3 * 0.01 * 400 * 1.5  # three statistics


def test_silence_shows_a_direction_a_tone_and_a_part_of_the_band():
    rng = np.random.default_rng(0)
    tone, part = oracles.gaussian(rng, 2, 4, 1, 64)
    tone[..., 17] += 3
    part[..., :30] *= 2.5
    assert not any(map(detection.is_white, (interference(rng, 4, 2), tone, part)))


@pytest.mark.parametrize("sources", [1, 2])
def test_the_noise_is_found_under_the_interference(sources):
    others = InterferenceEstimator(GRID)
    for y in 7 * interference(np.random.default_rng(0), 32, 100, sources):
        others = others.add(y, LINE)
    assert others.floor == pytest.approx(49, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_a_preamble_is_found_under_stronger_interferers_and_not_made_up(seed):
    rng, preamble = np.random.default_rng(seed), Preamble(3, GRID)
    sent = np.pad(
        preamble.sent("opening", np.arange(10), np.full(3, 10.0)), [(2, 0), (0, 0), (0, 0)]
    )
    ours = np.einsum("nmk,tkn->tmn", random_paths(rng, users=3).response(LINE, GRID), sent)
    theirs, modulate = interference(rng, 12, 100, 2), modulation(GRID, complex)
    clean, among, alone = (
        detection.Detector(preamble, 4, 600).find(np.concatenate(modulate(y), 1), 0, 600)
        for y in (ours + oracles.gaussian(rng, *ours.shape), ours + theirs, theirs)
    )
    assert (among.opening, alone) == (True, None)
    assert abs(among.start - clean.start) <= 4
