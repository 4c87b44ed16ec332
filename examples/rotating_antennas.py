"""Directional antennas that each turn by up to 90 degrees, as well as move."""

import numpy as np

from ofdmfas import Channel, Numerology, Problem
from ofdmfas.channel import CDL, element_3gpp
from ofdmfas.optimize import solve


class Rotating(Channel):
    """Each antenna weighs the rays by the 3GPP element's pattern, turned to its own bearing."""

    def __init__(self, rays, antennas):
        self.rays, self.delay = rays, rays.delay
        self.zenith = np.degrees(np.arccos(-rays.direction[..., 1]))
        self.variables = {"bearings": (np.full(antennas, -90), np.full(antennas, 90))}

    def gains(self, positions, time=0.0, *, bearings):
        off = (np.degrees(self.rays.azimuth) - bearings[:, None, None] + 180) % 360 - 180
        return self.rays.gains(positions, time) * 10 ** (element_3gpp(self.zenith, off) / 20)


if __name__ == "__main__":
    rays = CDL("d")(np.random.default_rng(0), users=3, numerology=Numerology())
    problem = Problem(Rotating(rays, antennas=3), antennas=3)
    for scheme in ("fpa", "joint"):  # fpa holds the bearings in the middle
        solution = solve(problem, scheme, effort=0.05)
        print(f"{scheme:6} MSE {solution.mse:.4f}", solution.design.variables["bearings"].round())
