"""A few plane waves as the layout search sees them: evaluated directly."""

import math

import numpy as np

from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import kernel
from ofdmfas.optimize.search.field import Field
from ofdmfas.optimize.transceivers.sweeps import to_planes


class Waves(Field):
    """f[k, l](r) = exp(-j 2 pi r . direction[k, l]), with the waves' ``spectrum`` (n, K, L)."""

    def __init__(self, spectrum: Complex, direction: Real) -> None:
        self.spectrum, self._direction = to_planes(spectrum.transpose(1, 2, 0)), np.array(direction)

    def local(self, positions: Real) -> Real:
        out = np.empty((3, 2, len(positions), *self._direction.shape[:2]))
        _evaluate(positions, self._direction, out)
        return out


@kernel
def _evaluate(positions: Real, direction: Real, out: Real) -> None:
    for m in range(len(positions)):
        for k in range(len(direction)):
            for p in range(direction.shape[1]):
                u, v = 2 * math.pi * direction[k, p, 0], 2 * math.pi * direction[k, p, 1]
                phase = positions[m, 0] * u + positions[m, 1] * v
                re, im = math.cos(phase), -math.sin(phase)
                out[0, 0, m, k, p], out[0, 1, m, k, p] = re, im
                out[1, 0, m, k, p], out[1, 1, m, k, p] = u * im, -u * re
                out[2, 0, m, k, p], out[2, 1, m, k, p] = v * im, -v * re
