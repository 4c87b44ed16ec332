"""Any channel as splines over the region, at a cost that does not grow with its rays."""

import math

import numpy as np
from scipy.ndimage import spline_filter1d

from ofdmfas.model import Region
from ofdmfas.model.channel import PROBE, sum_paths
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import kernel
from ofdmfas.optimize.search.field import Field
from ofdmfas.optimize.transceivers.sweeps import to_planes

STEP = 1 / 6  # wavelengths; cubic splines then follow any plane wave to -50 dB
MARGIN = 4  # nodes outside the region, over which the splines forget their ends
LEFT_OUT = 1e-5  # of a user's power, in the frequency modes that are dropped
MOST_VALUES = 2**24
BATCH, BATCH_VALUES = 128, 2**18  # nodes asked of the channel at once, or more if these hold them


class Table(Field):
    """The spectra are each user's few modes in frequency, and the spatial factors are splines.

    ``spectra`` (n, K, D) are those of the taps, scaled to unit power. Where antennas affect each
    other, the splines hold one antenna alone: they steer the search, and the channel rates it.
    On ``ports`` the factors are exact, since a measured field is not smooth.
    """

    def __init__(
        self, taps: Taps, spectra: Complex, region: Region, ports: Real | None = None
    ) -> None:
        self._taps, self._spectra = taps, spectra
        together = taps.gains(PROBE)[0]
        alone = np.concatenate([taps.gains(r[None])[0] for r in PROBE])
        self._coupled = bool(np.linalg.norm(together - alone) > 1e-4 * np.linalg.norm(alone))
        x, y = nodes(region)
        points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
        count = len(points)
        points = points if ports is None else np.concatenate([points, ports])
        batch = 1 if self._coupled else max(BATCH, BATCH_VALUES // np.size(taps.channel.delay))
        batches = np.split(points, range(batch, len(points), batch))
        # In a basis of the taps' spectra, which on a wide band is far smaller than the band.
        basis, weights = np.linalg.qr(spectra.swapaxes(0, 1))
        each = (taps.gains(some)[0].swapaxes(0, 1) @ weights.swapaxes(1, 2) for some in batches)
        g = np.concatenate([part.astype(np.complex64) for part in each], axis=1)
        modes = _modes(g)
        factors = g @ modes.conj()
        self._on_ports = to_planes(factors[:, count:].swapaxes(0, 1))  # (2, S, K, Q)
        self._ports = {port.tobytes(): index for index, port in enumerate(points[count:] + 0.0)}
        values = to_planes(factors[:, :count].reshape(len(g), len(x), len(y), -1))
        for axis in (2, 3):
            values = spline_filter1d(values, axis=axis)
        self._splines = values.transpose(2, 3, 0, 1, 4).reshape(len(x), len(y), 2, -1).copy()
        self._origin = np.array([x[0], y[0]])
        self.spectrum = to_planes((basis @ modes).swapaxes(1, 2))

    def local(self, positions: Real) -> Real:
        out = np.zeros((3, 2, len(positions), self._splines.shape[3]))
        _interpolate(self._splines, self._origin, positions, out)
        out = out.reshape(3, 2, len(positions), *self.spectrum.shape[1:3])
        for m, position in enumerate(positions + 0.0 if self._ports else ()):
            if (port := self._ports.get(position.tobytes())) is not None:
                out[0, :, m] = self._on_ports[:, port]
        return out

    def channel(self, positions: Real) -> Real:
        return to_planes(self._exact(positions)) if self._coupled else super().channel(positions)

    def _exact(self, positions: Real) -> Complex:
        return sum_paths(self._spectra, self._taps.gains(positions)[0]).T


def nodes(region: Region) -> list[Real]:
    """Along x and along y."""
    counts = np.ceil(region.corner / STEP).astype(int) + MARGIN
    return [STEP * np.arange(-count, count + 1) for count in counts]


def _modes(g: Complex) -> Complex:
    """(K, n, Q): the eigenvectors across frequency of g (K, points, n) that matter to any user."""
    power, vectors = np.linalg.eigh(g.swapaxes(1, 2).astype(complex) @ g.conj())
    dropped = (np.cumsum(power, axis=1) <= LEFT_OUT * power.sum(1, keepdims=True)).sum(1).min()
    return np.asarray(vectors[..., min(dropped, power.shape[1] - 1) :])


@kernel
def _interpolate(splines: Real, origin: Real, positions: Real, out: Real) -> None:
    """Add the cubic B-splines' values, and their slopes along x and along y, to ``out``."""
    value, slope, first = np.zeros((2, 4)), np.zeros((2, 4)), np.zeros(2, np.int64)
    for m in range(len(positions)):
        for axis in range(2):
            place = (positions[m, axis] - origin[axis]) / STEP
            first[axis] = min(max(math.floor(place) - 1, 0), splines.shape[axis] - 4)
            for i in range(4):
                t = place - first[axis] - i
                outer, inner = max(2 - abs(t), 0.0), max(1 - abs(t), 0.0)
                value[axis, i] = (outer**3 - 4 * inner**3) / 6
                slope[axis, i] = math.copysign(outer**2 - 4 * inner**2, -t) / (2 * STEP)
        for i in range(4):
            for j in range(4):
                node = splines[first[0] + i, first[1] + j]
                flat = value[0, i] * value[1, j]
                along_x, along_y = slope[0, i] * value[1, j], value[0, i] * slope[1, j]
                for part in range(2):
                    for q in range(splines.shape[3]):
                        out[0, part, m, q] += flat * node[part, q]
                    for q in range(splines.shape[3]):
                        out[1, part, m, q] += along_x * node[part, q]
                    for q in range(splines.shape[3]):
                        out[2, part, m, q] += along_y * node[part, q]
