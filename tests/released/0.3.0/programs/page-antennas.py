import numpy as np

from ofdmfas import Numerology, Ports, Problem, Region
from ofdmfas.channel import CDL, Coupled, NearField, with_pattern
from ofdmfas.optimize import solve

paths = CDL("d")(np.random.default_rng(0), users=3, numerology=Numerology())
paths = with_pattern(paths, lambda zenith, azimuth: 6 - (azimuth / 40) ** 2)
channel = Coupled(NearField.of(paths, distance=5), "dipole")
print(solve(Problem(channel, region=Ports.on(Region(2), [5, 5])), effort=0.1).design.positions)
