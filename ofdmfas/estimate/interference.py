"""Interference as silent symbols show it, and pilots without it."""

import functools
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from ofdmfas.dsp.detection import weighted
from ofdmfas.estimate.estimates import Pilot
from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation import limits

MEMORY = 256  # silent symbols
STEP, MARGIN = 0.8, 2  # of the delays that a channel may have, in samples
QUIETER = 0.5  # of the noise, which a floor from few symbols does not reach by chance
DROWNED = 10  # times the median subcarrier's power: a narrowband interferer's


@attrs.frozen(eq=False, slots=False)
class InterferenceEstimator:
    """The sample covariance of each subcarrier, at the layout of the latest silent symbols.

    Neighbouring subcarriers are not averaged, since a null must be deeper than they are alike.

    noise  its variance on the stream, which is the unit of ``covariance``
    count  of the silent symbols at this layout
    """

    _grid: Numerology
    noise: float = 1.0
    count: int = 0
    positions: Real | None = None
    _mean: Complex | float = 0.0

    def add(self, received: Complex, positions: Real) -> Self:
        """Return the estimate with one more silent symbol (M, N)."""
        same = self.positions is not None and np.array_equal(positions, self.positions)
        y, count = received.T[self._grid.active], min(self.count * same + 1, MEMORY)
        mean = self._mean + (y[:, :, None] * y.conj()[:, None] - self._mean) / count
        return attrs.evolve(self, count=count, positions=positions, mean=mean)

    @functools.cached_property
    def floor(self) -> float:
        """The noise's variance as the eigenvalues show it: the mean of those that it explains."""
        values = abs(self._eigen[0][:, -self.count :])
        floor = float(np.quantile(values[:, 0], 0.75))
        for _ in range(8):
            floor = float(values[(noisy := values <= self._edge * floor)].mean())
        # Each interferer's direction has taken in one symbol's share of the noise.
        return floor / (1 - float((~noisy).sum(1).mean()) / self.count)

    @functools.cached_property
    def covariance(self) -> Complex:
        """(n, M, M). Eigenvalues that noise alone would give are taken for noise."""
        return self._above(self.noise)

    @property
    def comparable(self) -> Complex:
        """That covariance, but lower than the noise where the eigenvalues clearly are.

        Interferers that fill every direction pass for noise, and are weaker at other layouts.
        """
        return self._above(self.floor) if 0 < self.floor < QUIETER * self.noise else self.covariance

    def _above(self, floor: float) -> Complex:
        values, vectors = self._eigen
        values = np.where(values > self._edge * floor, values, floor) / self.noise
        return np.asarray(vectors * values[:, None] @ vectors.conj().mT)

    def whitened(self, y: Complex) -> Complex:
        """Apply the inverse root of the covariance to y (M, N)."""
        white = np.zeros_like(y)
        white[:, self._grid.active] = weighted(y[:, self._grid.active], self._inverse_root)
        return white

    def as_noise(self, pilot: Pilot) -> Pilot:
        """Count the interference in a pilot's variance, but bridge the subcarriers it drowns."""
        power, h = np.einsum("nmm->n", self.covariance).real / len(pilot.h), pilot.h.copy()
        if (drowned := power > DROWNED * np.median(power)).any():
            gaps = np.flatnonzero(self._grid.active)[drowned]
            h[:, gaps] = self.smoothed([pilot])[:, gaps]
        return attrs.evolve(pilot, h=h, variance=pilot.variance * power[~drowned].mean())

    @functools.cached_property
    def _eigen(self) -> tuple[Real, Complex]:
        return np.linalg.eigh(self._mean)

    @property
    def _edge(self) -> float:
        """Marchenko and Pastur's: the largest eigenvalue of unit noise."""
        return float(1 + np.sqrt(self._eigen[0].shape[1] / self.count)) ** 2

    @functools.cached_property
    def _inverse_root(self) -> Complex:
        values, vectors = np.linalg.eigh(self.covariance)
        return np.asarray(vectors / np.sqrt(values)[:, None] @ vectors.conj().mT)

    def cleaned(self, pilot: Pilot, expected: Complex) -> Pilot:
        """With ``expected`` (M, N) in the directions that the interferers drown, which w avoids."""
        active, h = self._grid.active, np.zeros_like(pilot.h)
        heard, known = (one.T[active, :, None] for one in (pilot.h, expected))
        trusted, guess = (np.linalg.solve(self.covariance, one) for one in (heard, known))
        turn = np.exp(1j * np.angle(np.vdot(known, trusted)))
        h[:, active] = (trusted + turn * (known - guess))[..., 0].T
        return attrs.evolve(pilot, h=h)

    def smoothed(self, pilots: Sequence[Pilot]) -> Complex:
        """h (M, N) within the prefix, by generalized least squares on a user's pilots."""
        grid, precision = self._grid, np.linalg.inv(self.covariance)
        each = np.array([pilot.h.T[grid.active] for pilot in pilots])
        trusted = (precision @ each[..., None])[..., 0]
        turns = np.exp(-1j * np.angle(np.tensordot(trusted, each[-1].conj(), 2)))
        mean, antennas = np.tensordot(turns, trusted, 1) / len(pilots), each.shape[2]
        delays = np.arange(-MARGIN, min(grid.cp + MARGIN, grid.subcarriers - MARGIN), STEP)
        limits.check_elements(unknowns=len(delays) * antennas, equations=len(delays) * antennas)
        spectra = delay_response(grid.indices[grid.active], delays, grid.subcarriers)
        normal = _block_toeplitz(np.tensordot(spectra.conj() * spectra[:, :1], precision, (0, 0)))
        power = max(np.vdot(each, trusted).real / each.size, pilots[0].variance)
        ridge = pilots[0].variance / len(pilots) * len(delays) / power
        normal += ridge * np.eye(len(normal))
        taps = np.linalg.solve(normal, (spectra.conj().T @ mean).ravel())
        h = np.zeros_like(pilots[0].h)
        h[:, grid.active] = (spectra @ taps.reshape(-1, antennas)).T
        return h


def _block_toeplitz(column: Complex) -> Complex:
    """The Hermitian matrix (D M, D M) with these blocks (D, M, M) down its first column."""
    count, size, _ = column.shape
    blocks = np.concatenate([column, column[:0:-1].conj().swapaxes(1, 2)])
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    return np.asarray(blocks[lags].swapaxes(1, 2).reshape(count * size, -1))
