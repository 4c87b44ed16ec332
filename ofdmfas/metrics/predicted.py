"""The analytical MSE, accumulated while the design and the channel change."""

import attrs
import numpy as np

from ofdmfas.arrays import Complex, Mask, Real
from ofdmfas.metrics.history import History, HistoryRecorder
from ofdmfas.model.design import Design
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.paths import Paths, steering


@attrs.frozen(eq=False)
class Prediction:
    """The analytical MSE over ``symbols`` ticks, as ``misalignment`` plus ``noise``.

    ``filter_bias`` is by how much the channel's finite delay filter shifts it.
    """

    symbols: int
    misalignment: float
    noise: float
    filter_bias: float
    by_subcarrier: Real
    history: History

    @property
    def mse(self) -> float:
        """Misalignment and noise together."""
        return self.misalignment + self.noise


class Predictor:
    """Sums the formula tick by tick, once for the exact paths and once for the filtered ones.

    The weight of user k in the estimate is e[t, n, k] = sum_l a[n, k, l] z[t, k, l], where a
    holds the design and z the rotation of each path. Sums over n are taken once a design.
    """

    def __init__(
        self, paths: Paths, filtered: Complex, numerology: Numerology, noise_variance: float
    ) -> None:
        """``filtered`` is like ``paths.spectrum``, but as the delay filter renders it."""
        self._paths, self._numerology, self._noise_variance = paths, numerology, noise_variance
        self._active = numerology.active
        self._spectra = np.stack([paths.spectrum(numerology), filtered])[:, self._active]
        self._turning = bool(paths.doppler.any())
        self._misalignment = np.zeros(self._spectra.shape[:2])
        self._noise = np.zeros(self._spectra.shape[1])
        self._count, self._recorder = 0, HistoryRecorder()

    def use(self, design: Design) -> None:
        """Apply this design, with the antennas' true positions, from now on."""
        w, b = design.w[self._active], design.b[:, self._active]
        field = np.tensordot(w.conj(), steering(design.positions, self._paths.direction), 1)
        weights = self._spectra * field * b.T[..., None]
        self._a = weights if self._turning else weights.sum(3, keepdims=True)
        self._steady = (abs(self._a.sum(3) - 1) ** 2).sum(2)
        self._noise_now = self._noise_variance * (abs(w) ** 2).sum(1)

    def add(self, tick: int, scored: Mask, rotation: Complex | None) -> None:
        """Take a chunk of independent, unit-power symbols. ``rotation`` (T, K) turns each user."""
        z = self._rotations(tick, scored, rotation)
        if z is None:
            self._record(tick, scored, self._steady[0].mean(), scored.sum() * self._steady)
            return
        a, z = self._a.swapaxes(1, 2), z.swapaxes(0, 1)  # (2, K, n, L) and (K, T, L)
        by_subcarrier = z.shape[1] * _mean_square_miss(a, z).sum(1)
        self._record(tick, scored, _mean_square_miss(z, a[0]).sum(0), by_subcarrier)

    def add_data(self, tick: int, scored: Mask, rotation: Complex | None, c: Complex) -> Complex:
        """Take a chunk with the symbols (T, K, N) that were sent, and return its terms (T, 3, N).

        They are sum_k (e[k] - 1) c[k] for the exact and for the filtered paths, and the noise.
        """
        z, c = self._rotations(tick, scored, rotation), c[scored][..., self._active]
        if z is None:
            by_subcarrier = c.transpose(2, 0, 1) @ (self._a[..., 0] - 1).transpose(1, 2, 0)
            errors = by_subcarrier.transpose(2, 1, 0)
        else:
            e = z.swapaxes(0, 1) @ self._a.transpose(0, 2, 3, 1)  # (2, K, T, n)
            errors = ((e - 1) * c.swapaxes(0, 1)).sum(1)
        squared = errors.real**2 + errors.imag**2
        self._record(tick, scored, squared[0].mean(1), squared.sum(1))
        terms = np.zeros((3, len(scored), len(self._active)), complex)
        terms[:, scored[:, None] & self._active] = np.reshape(
            [*errors, np.broadcast_to(self._noise_now, errors[0].shape)], (3, -1)
        )
        return terms.swapaxes(0, 1)

    def _record(self, tick: int, scored: Mask, by_tick: Real | float, by_subcarrier: Real) -> None:
        values, count = np.zeros(len(scored)), int(np.count_nonzero(scored))
        values[scored] = by_tick + self._noise_now.mean()
        self._misalignment += by_subcarrier
        self._noise += count * self._noise_now
        self._count += count
        self._recorder.add(tick, values, scored)

    def prediction(self) -> Prediction:
        count = self._count or np.nan
        (exact, filtered), noise = self._misalignment / count, self._noise / count
        by_subcarrier = np.zeros(len(self._active))
        by_subcarrier[self._active] = exact + noise
        return Prediction(
            self._count,
            float(exact.mean()),
            float(noise.mean()),
            float((filtered - exact).mean()),
            by_subcarrier,
            self._recorder.history(),
        )

    def _rotations(self, tick: int, scored: Mask, rotation: Complex | None) -> Complex | None:
        """z for the scored ticks, or None if nothing turns."""
        if not self._turning:
            return None if rotation is None or (rotation == 1).all() else rotation[scored, :, None]
        times = self._numerology.centre(tick + np.flatnonzero(scored))
        z = np.exp(2j * np.pi * np.multiply.outer(times, self._paths.doppler))
        return np.asarray(z if rotation is None else z * rotation[scored, :, None])


def _mean_square_miss(rows: Complex, others: Complex) -> Real:
    """For each row (..., I, L), the mean over the others (K, J, L) of |row . other - 1|^2."""
    count = max(others.shape[1], 1)
    gram = others.swapaxes(1, 2) @ others.conj() / count
    square = ((rows @ gram) * rows.conj()).real.sum(-1)
    mean = (rows @ others.sum(1)[..., None])[..., 0].real / count
    return np.asarray(square - 2 * mean + 1)
