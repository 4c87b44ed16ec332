"""Paths that come and go."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.channel import Channel, check_channel
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation.checks import check_number

SCENES = 4  # that a scenario draws; a path that returns after so many lives has been forgotten
JITTER = 0.25  # of a lifetime, either way, by which a handover misses its turn
FADE = 0.12  # of a lifetime: a handover's deviation, with which two in a row hardly overlap


class Turnover(Channel):
    """A channel whose clusters come and go: each fades into its counterpart in the next scene.

    After the last scene comes the first again.

    A cluster is the taps of a user that share a delay. Each lives for 0.5 to 1.5 ``lifetime``, at
    times and under a phase of its own, so no past predicts it. A handover keeps the mean power,
    and takes a quarter of a lifetime from 5% to 95% of it.

    Args:
        scenes: Two or more channels with as many users and taps, such as draws of one model.
        lifetime: A cluster's mean lifetime, in units of 1 / subcarrier spacing.
        seed: The seed of the times and phases.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import random_paths
        >>> from ofdmfas.channel import Turnover
        >>> channel = Turnover([random_paths(seed) for seed in range(4)], lifetime=5000, seed=0)
        >>> channel.gains(np.zeros((1, 2)), 12_345.0).shape  # (M, K, the taps of all scenes)
        (1, 5, 16)
    """

    def __init__(self, scenes: Sequence[Channel], *, lifetime: float, seed: int = 0) -> None:
        check_number("lifetime", lifetime, 10)
        for scene in scenes:
            check_channel("a scene", scene)
        if len(scenes) < 2 or len({np.shape(scene.delay) for scene in scenes}) > 1:
            raise InputError("give two or more scenes, with as many users and taps each")
        self.scenes, self.lifetime, self.seed = tuple(scenes), lifetime, seed
        self.delay, self.variables = np.hstack([s.delay for s in scenes]), scenes[0].variables
        self.max_doppler = max(scene.max_doppler for scene in scenes) + 0.5 / (FADE * lifetime)
        self._cluster = np.array([np.unique(d, return_inverse=True)[1] for d in scenes[0].delay])

    def gains(self, positions: Real, time: float = 0.0, **variables: Any) -> Complex:
        """Each tap's gain at each antenna, (M, K, D)."""
        from scipy.special import ndtr  # slow to import, and every command imports this module

        first, count = math.floor(time / self.lifetime) - 3, len(self.scenes)
        born, phase = _lives(self.seed, first, self._cluster.shape)
        turn = np.pi / 2 * ndtr((time / self.lifetime - born) / FADE)
        weights = np.zeros((count, *self._cluster.shape), complex)
        for life, weight in enumerate(np.sin(turn[:-1]) * np.cos(turn[1:]) * phase[:-1], first):
            weights[life % count] += np.take_along_axis(weight, self._cluster, 1)
        each = zip(self.scenes, weights, strict=True)
        return np.concatenate(
            [scene.gains(positions, time, **variables) * w for scene, w in each], axis=2
        )

    def redrawn(self, rng: np.random.Generator) -> "Turnover":
        """The same with each scene's fading drawn anew."""
        scenes = [scene.redrawn(rng) for scene in self.scenes]
        return Turnover(scenes, lifetime=self.lifetime, seed=self.seed)


@functools.lru_cache(maxsize=4)
def _lives(seed: int, first: int, shape: tuple[int, ...]) -> tuple[Real, Complex]:
    """When each cluster's six lives from the ``first`` on begin, in lifetimes, and their phases."""
    lives = range(first, first + 6)
    late, phase = np.stack(
        [np.random.default_rng([seed, 1, n % 2**63]).random((2, *shape)) for n in lives], 1
    )
    turns = np.reshape(lives, (-1, 1, 1)) + np.random.default_rng([seed, 0]).random(shape)
    return turns + JITTER * (2 * late - 1), np.exp(2j * np.pi * phase)
