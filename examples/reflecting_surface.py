"""A reflecting surface of 12 elements, whose phases are chosen together with the antennas."""

import numpy as np

from ofdmfas import Channel, Problem, flows, random_paths
from ofdmfas.optimize import solve

ELEMENTS = 12


class Reflected(Channel):
    """Weak direct paths, and as many again by way of a line of elements that each turn a phase."""

    variables = {"phases": (np.full(ELEMENTS, -np.pi), np.full(ELEMENTS, np.pi))}

    def __init__(self, rng, users):
        self.direct = random_paths(rng, users=users, paths=2).scaled(0.3)
        self.onward = random_paths(rng, users=1, paths=4, max_delay=0)  # from the surface to us
        incoming = random_paths(rng, users=users, paths=2)
        elements = np.outer(np.arange(ELEMENTS), [0.5, 0])
        self.arriving = incoming.gains(elements) / ELEMENTS**0.5  # (elements, users, paths)
        self.leaving = np.exp(2j * np.pi * elements[:, :1] * rng.uniform(-1, 1, 4))
        self.delay = np.hstack([self.direct.delay, incoming.delay])

    def gains(self, positions, time=0.0, *, phases):
        to_antennas = self.onward.gains(positions)[:, 0] @ self.leaving.T * np.exp(1j * phases)
        reflected = np.tensordot(to_antennas, self.arriving, 1)
        return np.concatenate([self.direct.gains(positions), reflected], axis=2)


if __name__ == "__main__":
    channel = Reflected(np.random.default_rng(0), users=5)
    for scheme in ("fpa", "joint"):  # fpa holds the phases in the middle
        solution = solve(Problem(channel), scheme, effort=0.1)
        print(f"{scheme:6} MSE {solution.mse:.4f}", solution.design.variables["phases"].round(1))
    result = flows.run({"control.csi": "perfect", "control.effort": 0.1}, paths=channel)
    print(f"on the waveform {result.mse:.4f}, and the check {result.verdict}")
