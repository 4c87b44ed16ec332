"""Every user moves its own antenna too, within a square of two wavelengths."""

import numpy as np

from ofdmfas import Channel, Numerology, Problem, random_paths
from ofdmfas.optimize import solve


class MovingUsers(Channel):
    """An antenna at t turns each path by exp(-j 2 pi t . v), with v its direction of departure."""

    def __init__(self, paths, rng):
        self.paths, self.delay = paths, paths.delay
        self.departure = random_paths(rng, users=paths.users, paths=paths.gain.shape[1]).direction
        self.variables = {"places": (-np.ones((paths.users, 2)), np.ones((paths.users, 2)))}

    def gains(self, positions, time=0.0, *, places):
        turns = np.einsum("ka,kla->kl", places, self.departure)
        return self.paths.gains(positions, time) * np.exp(-2j * np.pi * turns)


if __name__ == "__main__":
    paths, flat = random_paths(1, max_delay=0), Numerology(subcarriers=1)
    moving = MovingUsers(paths, np.random.default_rng(2))
    for name, channel in (("the array moves", paths), ("the users too", moving)):
        solution = solve(Problem(channel, numerology=flat), effort=0.2)
        print(f"{name:16} MSE {solution.mse:.4f}")
    print(solution.design.variables["places"].round(2))
