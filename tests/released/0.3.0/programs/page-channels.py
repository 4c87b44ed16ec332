import numpy as np

from ofdmfas import Channel, flows


class Spherical(Channel):
    """Each user is a point source in front of the array."""

    def __init__(self, places):
        self.places, self.delay = places, np.zeros((len(places), 1))

    def gains(self, positions, time=0.0):
        across = positions[:, None] - self.places[:, :2]
        distance = np.sqrt((across**2).sum(2) + self.places[:, 2] ** 2)
        return (self.places[:, 2] / distance * np.exp(-2j * np.pi * distance))[..., None]


def nearby(rng, *, users, numerology):
    return Spherical(rng.uniform([-4, -4, 2], [4, 4, 6], (users, 3)))


result = flows.run({"channel.model": nearby, "control.effort": 0.2, "run.symbols": 600})
assert result.verdict == "passed"

from ofdmfas.channel import Scan

points = np.dstack(np.meshgrid(np.arange(6) / 2, np.arange(4) / 2)).reshape(-1, 2)  # wavelengths
h = np.random.default_rng(0).normal(size=(24, 3, 2)) @ [1, 1j]  # (points, users)
scan = Scan(points, h)
assert scan.ports.allows(flows.optimize({"control.effort": 0.1}, paths=scan).design.positions)
