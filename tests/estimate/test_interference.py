import numpy as np
import oracles
import pytest

from ofdmfas import Numerology
from ofdmfas.estimate import Pilot
from ofdmfas.estimate.interference import InterferenceEstimator


def test_a_quiet_pilot_within_the_prefix_survives_the_fit_under_any_interference():
    rng, grid, r = np.random.default_rng(0), Numerology(guard=5), np.zeros((3, 2))
    others, source = InterferenceEstimator(grid), 10 * oracles.gaussian(rng, 3, 64)
    for _ in range(50):
        others.add(source * oracles.gaussian(rng, 64) + oracles.gaussian(rng, 3, 64), r)
    delays = np.exp(-2j * np.pi * np.outer([0.3, 4.5, 11.1], grid.indices) / 64)
    h = oracles.gaussian(rng, 3, 3) @ delays * grid.active
    pilot = Pilot(h=h, variance=1e-9, positions=r, tick=0)
    assert others.smoothed([pilot]) == pytest.approx(h, abs=1e-3)
