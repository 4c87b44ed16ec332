"""The splines that stand for a channel of many rays."""

import numpy as np
import oracles
import pytest

from ofdmfas import Numerology, Problem, Region, random_paths
from ofdmfas.optimize import random_layout, solve
from ofdmfas.optimize.search import field as table
from ofdmfas.optimize.search import landscape
from ofdmfas.optimize.transceivers.sweeps import from_planes, sweep

PROBLEM = Problem(
    random_paths(0, users=3, paths=40),
    power=[1, 4, 9],
    region=Region(3, 2),
    numerology=Numerology(subcarriers=8),
)


def test_it_follows_the_rays_up_to_the_corners():
    view = landscape.Landscape(PROBLEM, rng := np.random.default_rng(0))
    assert isinstance(view.field, table.Table)
    positions = np.vstack([rng.uniform(-1, 1, (20, 2)), [[1, 1], [-1, -1]]]) * PROBLEM.region.corner
    g = oracles.response(PROBLEM.paths, positions, 8)[view.subcarriers] * [1, 2, 3]
    error = from_planes(view.field.channel(positions)).T - g
    assert (abs(error) ** 2).mean() < 1e-5 * (abs(g) ** 2).mean()
    assert abs(error).max() < 0.02


def test_its_gradient_matches_finite_differences():
    view = landscape.Landscape(PROBLEM, rng := np.random.default_rng(0))
    positions, field = random_layout(PROBLEM.region, 4, rng), view.field
    a = view.rate(positions, restarts=30).a

    def summed_mse(r):
        g = field.channel(r)
        w = from_planes(sweep(g, a.copy(), 500, 0.0))
        short = np.maximum(1 - abs(np.einsum("kmn,mn->kn", from_planes(g).conj(), w)), 0)
        return (short**2).sum() + (abs(w) ** 2).sum()

    found = field.downhill(positions, a, 1500)
    steps = 1e-5 * np.eye(8).reshape(8, 4, 2)
    expected = [(summed_mse(positions - d) - summed_mse(positions + d)) / 2e-5 for d in steps]
    assert found.ravel() == pytest.approx(expected, abs=1e-5)


def test_a_search_on_it_is_as_good_as_one_on_the_rays(monkeypatch):
    tabulated = solve(PROBLEM).mse
    monkeypatch.setattr(table, "FEW_PATHS", 40)
    assert tabulated < 1.02 * solve(PROBLEM).mse
