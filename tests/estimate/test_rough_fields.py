"""The Gaussian process on fields with a share that is independent from point to point."""

import numpy as np
import oracles
import pytest

from ofdmfas import Numerology, Problem
from ofdmfas.channel import Scan
from ofdmfas.estimate.field import Field
from ofdmfas.optimize.search.field import field_of
from ofdmfas.optimize.transceivers.sweeps import from_planes

NOISE = 1e-3


def fitted(share, seed):
    """A field fitted to 64 points; those points with their h; and the others with theirs."""
    rng = np.random.default_rng(seed)
    points, h = oracles.rough_field(rng, 1, share)
    seen = rng.permutation(len(points)) < 64
    z = h[seen] + np.sqrt(NOISE) * oracles.gaussian(rng, 64, 1)
    field = Field(points[seen], z, np.full(64, NOISE))
    return field, (points[seen], h[seen]), (points[~seen], h[~seen])


def error(field, points, h):
    return (abs(field.mean(points) - h) ** 2).mean()


@pytest.mark.parametrize("share", [0.1, 0.35])
def test_a_rough_field_is_known_where_it_was_sounded_and_doubted_elsewhere(share):
    fits = [fitted(share, seed) for seed in range(6)]
    assert max(error(field, *seen) for field, seen, _ in fits) < 2 * NOISE
    assert max(field.variance(seen[0]).max() for field, seen, _ in fits) <= NOISE
    real = np.mean([error(field, *others) for field, _, others in fits])
    stated = np.mean([field.variance(others[0]) for field, _, others in fits])
    assert share < real < 1  # no method gets under the first, and knowing nothing gives the second
    assert stated > share
    assert stated == pytest.approx(real, rel=0.5)


def test_the_search_sees_a_scan_as_it_was_measured():
    points, h = oracles.rough_field(np.random.default_rng(0), 3, 0.35, side=7)
    problem = Problem(Scan(points, h), power=np.ones(3), antennas=2, numerology=Numerology())
    seen = from_planes(field_of(problem, np.array([0, 5])).channel(points))
    assert pytest.approx(np.array([h, h]), abs=1e-4) == seen.T


def clustered(rng, centres, points):
    """Six modes, of 20 rays about each centre, at these points."""
    directions = centres[:, None] + 0.05 * rng.standard_normal((len(centres), 20, 2))
    waves = np.exp(-2j * np.pi * points @ directions.reshape(-1, 2).T)
    return waves @ oracles.gaussian(rng, waves.shape[1], 6) / np.sqrt(waves.shape[1])


@pytest.mark.parametrize(("new", "at_most"), [(0, 0.95), (1, 1.1), (4, 1.4)])
def test_a_fit_gains_from_the_last_sweep_and_recovers_from_a_new_channel(new, at_most):
    """The rays have faded, and so many of the four clusters have given way to others."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(8):
        points, centres = rng.uniform(-1.5, 1.5, (248, 2)), rng.uniform(-0.7, 0.7, (4, 2))
        seen, noise = points[:48], np.full(48, 0.01)
        before = clustered(rng, centres, seen) + 0.1 * oracles.gaussian(rng, 48, 6)
        last = Field(seen, before, noise)
        centres[:new] = rng.uniform(-0.7, 0.7, (new, 2))
        h = clustered(rng, centres, points)
        z = h[:48] + 0.1 * oracles.gaussian(rng, 48, 6)
        errors.append([error(Field(seen, z, noise, x), points[48:], h[48:]) for x in (last, None)])
    later, afresh = np.mean(errors, axis=0)
    assert later < at_most * afresh
