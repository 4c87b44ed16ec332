from ofdmfas.estimate import pilot_plan

plan = pilot_plan("coded", power=[10.0] * 5)
assert plan.sent(range(20)).shape == (20, 5, 64)

import numpy as np

from ofdmfas import Channel, flows


class Nearest(Channel):
    """Each place has the gains of the nearest one that was sounded, the latest first."""

    delay = np.arange(-4.0, 14)[None]

    def __init__(self, pilots):
        self.points = np.concatenate([pilot.positions for pilot in pilots])
        self.taps = np.fft.ifft(np.concatenate([pilot.h for pilot in pilots]))[:, range(-4, 14)]

    def gains(self, positions, time=0.0):
        return self.taps[np.linalg.norm(positions[:, None] - self.points, axis=2).argmin(1), None]


class Memory:
    def __init__(self, numerology):
        self.pilots = []

    def acquire(self, pilots):
        self.pilots = pilots[::-1]
        return Nearest(self.pilots)

    def update(self, pilot):
        self.pilots = [pilot, *self.pilots[:50]]
        return Nearest(self.pilots)


print(flows.run({"control.estimator": Memory, "control.scheme": "eas", "run.symbols": 300}))
