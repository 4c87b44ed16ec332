"""Interference as silent symbols show it, and pilots without it."""

from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.estimate.estimator import Pilot
from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation import limits

MEMORY = 256  # silent symbols
STEP, MARGIN = 0.8, 2  # of the delays that a channel may have, in samples


class InterferenceEstimator:
    """The sample covariance of each subcarrier, at the layout of the latest silent symbols.

    Neighbouring subcarriers are not averaged, since a null must be deeper than they are alike.
    """

    def __init__(self, numerology: Numerology) -> None:
        self._grid, self._count = numerology, 0
        self._positions: Real = np.empty(0)
        self._mean: Complex = np.zeros(1, complex)
        self._denoised: Complex | None = None

    def add(self, received: Complex, positions: Real) -> None:
        """A silent symbol (M, N), in unit noise."""
        if not np.array_equal(positions, self._positions):
            self._positions, self._count = positions, 0
        y, self._count = received.T[self._grid.active], min(self._count + 1, MEMORY)
        self._mean = self._mean + (y[:, :, None] * y.conj()[:, None] - self._mean) / self._count
        self._denoised = None

    @property
    def covariance(self) -> Complex | None:
        """(n, M, M). Eigenvalues that noise alone would give are taken for noise."""
        if self._count and self._denoised is None:
            values, vectors = np.linalg.eigh(self._mean)
            edge = (1 + np.sqrt(values.shape[1] / self._count)) ** 2  # Marchenko and Pastur's
            values = np.where(values > edge, values, 1)
            self._denoised = vectors * values[:, None] @ vectors.conj().swapaxes(1, 2)
        return self._denoised

    def as_noise(self, pilot: Pilot) -> Pilot:
        """With the interference in its variance, as if it were white."""
        if (covariance := self.covariance) is None:
            return pilot
        louder = np.einsum("nmm->nm", covariance).real.mean()
        return attrs.evolve(pilot, variance=pilot.variance * louder)

    def cleaned(self, pilot: Pilot, expected: Complex) -> Pilot:
        """With ``expected`` (M, N) in the directions that the interferers drown, which w avoids."""
        assert self.covariance is not None
        active, h = self._grid.active, np.zeros_like(pilot.h)
        heard, known = (one.T[active, :, None] for one in (pilot.h, expected))
        weighted, guess = (np.linalg.solve(self.covariance, one) for one in (heard, known))
        turn = np.exp(1j * np.angle(np.vdot(known, weighted)))
        h[:, active] = (weighted + turn * (known - guess))[..., 0].T
        return attrs.evolve(pilot, h=h)

    def smoothed(self, pilots: Sequence[Pilot]) -> Complex:
        """h (M, N) within the prefix, by generalized least squares on a user's pilots."""
        assert self.covariance is not None
        grid, precision = self._grid, np.linalg.inv(self.covariance)
        each = np.array([pilot.h.T[grid.active] for pilot in pilots])
        weighted = (precision @ each[..., None])[..., 0]
        turns = np.exp(-1j * np.angle(np.tensordot(weighted, each[-1].conj(), 2)))
        mean, antennas = np.tensordot(turns, weighted, 1) / len(pilots), each.shape[2]
        delays = np.arange(-MARGIN, min(grid.cp + MARGIN, grid.subcarriers - MARGIN), STEP)
        limits.check_elements(unknowns=len(delays) * antennas, equations=len(delays) * antennas)
        spectra = delay_response(grid.indices[grid.active], delays, grid.subcarriers)
        normal = _block_toeplitz(np.tensordot(spectra.conj() * spectra[:, :1], precision, (0, 0)))
        power = max(np.vdot(each, weighted).real / each.size, pilots[0].variance)
        ridge = pilots[0].variance / len(pilots) * len(delays) / power
        taps = np.linalg.solve(
            normal + ridge * np.eye(len(normal)), (spectra.conj().T @ mean).ravel()
        )
        h = np.zeros_like(pilots[0].h)
        h[:, grid.active] = (spectra @ taps.reshape(-1, antennas)).T
        return h


def _block_toeplitz(column: Complex) -> Complex:
    """The Hermitian matrix (D M, D M) with these blocks (D, M, M) down its first column."""
    count, size, _ = column.shape
    blocks = np.concatenate([column, column[:0:-1].conj().swapaxes(1, 2)])
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    return np.asarray(blocks[lags].swapaxes(1, 2).reshape(count * size, -1))
