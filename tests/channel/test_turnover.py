"""Paths that come and go, against the lifetime and the power that are stated."""

import numpy as np
import pytest

from ofdmfas import InputError, Paths, flows, random_paths
from ofdmfas.channel import Turnover

ORIGIN = np.zeros((1, 2))


def test_clusters_live_as_long_as_stated_and_keep_their_power():
    scenes = [Paths(gain=[[1, 1, 1]], delay=[[d, d, d + 1]], direction=0) for d in (0, 2, 4)]
    channel, times = Turnover(scenes, lifetime=100, seed=3), np.arange(-500, 6000, 4.0)
    gains = np.array([channel.gains(ORIGIN, time)[0, 0] for time in times]).reshape(-1, 3, 3)
    assert np.array_equal(gains[..., 0], gains[..., 1])  # the rays of a cluster
    assert (abs(gains) ** 2).sum(1) == pytest.approx(1, abs=0.01)
    handovers = [times[1:][np.diff(abs(gains[..., tap]).argmax(1)) != 0] for tap in (0, 2)]
    lives = np.diff(handovers[0])
    assert lives.mean() == pytest.approx(100, rel=0.02)
    assert 46 <= lives.min() < 75 < 125 < lives.max() <= 154
    assert len(np.intersect1d(*handovers)) < len(lives) / 3
    assert abs(gains[:, 0, 0].mean()) < 0.2  # a path returns under another phase


def test_the_key_counts_symbols_and_the_check_holds():
    keys = {"channel.lifetime": 400, "channel.users": 2, "control.csi": "perfect"}
    result = flows.run(keys | {"control.scheme": "fpa", "run.symbols": 300, "run.baseline": False})
    assert (result.problem.channel.lifetime, result.verdict) == (400 * 80 / 64, "passed")


def test_scenes_must_match():
    with pytest.raises(InputError, match="as many users and taps"):
        Turnover([random_paths(0), random_paths(1, paths=3)], lifetime=100)
