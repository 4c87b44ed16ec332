"""Any channel as splines over the region, at a cost that does not grow with its rays."""

import math

import numpy as np
from scipy.ndimage import spline_filter1d

from ofdmfas.arrays import Complex, Real
from ofdmfas.compiled import kernel
from ofdmfas.model import Region
from ofdmfas.model.channel import PROBE, sum_paths
from ofdmfas.model.taps import Taps
from ofdmfas.optimize.search.geometry import stride
from ofdmfas.optimize.search.waves import channel, tap_weights
from ofdmfas.optimize.transceivers.sweeps import from_planes, sweep, to_planes

STEP = 1 / 6  # wavelengths; cubic splines then follow any plane wave to -50 dB
MARGIN = 4  # nodes outside the region, over which the splines forget their ends
LEFT_OUT = 1e-5  # of a user's power, in the frequency modes that are dropped
MOST_VALUES = 2**24
BATCH = 128  # nodes asked of the channel at once


class Table:
    """g[k, m, n] = sum_q f[k, q](r_m) spectrum[k, q, n], with each user's few modes in frequency.

    ``spectra`` (n, K, D) are those of the taps, scaled to unit power. Where antennas affect each
    other, the splines hold one antenna alone: they steer the search, and the channel rates it.
    """

    def __init__(self, taps: Taps, spectra: Complex, region: Region) -> None:
        self._taps, self._spectra = taps, spectra
        together = taps.gains(PROBE)[0]
        alone = np.concatenate([taps.gains(r[None])[0] for r in PROBE])
        self._coupled = bool(np.linalg.norm(together - alone) > 1e-4 * np.linalg.norm(alone))
        x, y = nodes(region)
        points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
        batch = 1 if self._coupled else BATCH
        batches = np.split(points, range(batch, len(points), batch))
        g = np.concatenate([self._exact(some).astype(np.complex64) for some in batches], axis=1)
        modes = _modes(g)
        values = to_planes((g @ modes.conj()).reshape(len(g), len(x), len(y), -1))
        for axis in (2, 3):
            values = spline_filter1d(values, axis=axis)
        self._splines = np.ascontiguousarray(values.transpose(2, 3, 0, 1, 4))  # (x, y, 2, K, Q)
        self._origin = np.array([x[0], y[0]])
        self.spectrum = to_planes(modes.swapaxes(1, 2))

    def factors(self, positions: Real) -> Real:
        """f as planes, (2, M, K, Q)."""
        return np.asarray(_interpolate(self._splines, self._origin, positions)[0])

    def local(self, positions: Real) -> Complex:
        """f, and its slopes along x and along y: (3, M, K, Q)."""
        return from_planes(_interpolate(self._splines, self._origin, positions).swapaxes(0, 1))

    def channel(self, positions: Real) -> Real:
        """g as planes, (2, K, M, n)."""
        if self._coupled:
            return to_planes(self._exact(positions))
        return channel(self.spectrum, self.factors(positions))

    def glide(
        self, positions: Real, a: Real, corner: Real, spacing: float, steps: int, reach: float
    ) -> None:
        """Move the antennas downhill and update the multipliers, both in place."""
        _glide(
            self.spectrum, self._splines, self._origin, positions, a, corner, spacing, steps, reach
        )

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
def _interpolate(splines: Real, origin: Real, positions: Real) -> Real:
    """The cubic B-splines' values, and their slopes along x and along y: (3, 2, M, K, Q)."""
    users, modes = splines.shape[3], splines.shape[4]
    out = np.zeros((3, 2, len(positions), users, modes))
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
                    for k in range(users):
                        for q in range(modes):
                            out[0, part, m, k, q] += flat * node[part, k, q]
                            out[1, part, m, k, q] += along_x * node[part, k, q]
                            out[2, part, m, k, q] += along_y * node[part, k, q]
    return out


@kernel
def downhill(spectrum: Real, local: Real, a: Real, w: Real) -> Real:
    """Minus the gradient of the summed MSE in the positions, (M, 2), at converged a and w."""
    weights, slope = tap_weights(spectrum, a, w), np.zeros((w.shape[1], 2))
    for m in range(weights.shape[1]):
        for k in range(weights.shape[2]):
            for q in range(weights.shape[3]):
                re, im = weights[0, m, k, q], weights[1, m, k, q]
                for axis in range(2):
                    change = local[1 + axis]
                    slope[m, axis] += 2 * (re * change[0, m, k, q] - im * change[1, m, k, q])
    return slope


@kernel
def _glide(
    spectrum: Real,
    splines: Real,
    origin: Real,
    positions: Real,
    a: Real,
    corner: Real,
    spacing: float,
    steps: int,
    reach: float,
) -> None:
    velocity = np.zeros(positions.shape)
    for step in range(steps):
        local = _interpolate(splines, origin, positions)
        w = sweep(channel(spectrum, local[0]), a, 2 + spectrum.shape[1] // 8, 0.4)
        slope = downhill(spectrum, local, a, w)
        stride(positions, velocity, slope, corner, spacing, reach * (1 - step / steps))
