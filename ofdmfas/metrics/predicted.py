"""The analytical MSE, accumulated while the design and the channel change."""

from collections.abc import Iterator

import attrs
import numpy as np

from ofdmfas.metrics.history import History, HistoryRecorder
from ofdmfas.model.channel import Channel
from ofdmfas.model.design import Design
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.taps import Taps
from ofdmfas.model.variation import Variation
from ofdmfas.numerics.arrays import Complex, Mask, Real

ERROR = 1e-9  # of the gains as they change, far below that of the waveform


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
    """Sums the formula tick by tick, once for the exact delays and once for the filtered ones.

    The weight of user k in the estimate is e[t, n, k] = sum_p a[n, k, p] z[t, k, p], where a
    holds the design and z the powers of time in the channel's polynomial, turned by the user's
    oscillator. Sums over n are taken once a design and segment.
    """

    def __init__(
        self, channel: Channel, spectra: Complex, numerology: Numerology, noise_variance: float
    ) -> None:
        """``spectra`` (2, N, K, D) are those of the channel's ``Taps``: exact, and filtered."""
        self._variation = Variation(Taps(channel), numerology, ERROR)
        self._noise_variance, self._active = noise_variance, numerology.active
        self._centre = float(numerology.centre(0)) * numerology.fft_size / numerology.symbol_samples
        self._slopes = -2j * np.pi * numerology.indices[self._active] / numerology.subcarriers
        self._spectra = spectra[:, self._active]
        self._misalignment = np.zeros(self._spectra.shape[:2])
        self._noise = np.zeros(self._spectra.shape[1])
        self._count, self._recorder = 0, HistoryRecorder()
        self._known: tuple[int, Real] = (0, np.empty(0))  # the segment and positions of self._h

    def use(self, design: Design) -> None:
        """Apply this design, with the antennas' true positions, from now on."""
        self._design, self._segment = design, -1
        self._noise_now = self._noise_variance * (abs(design.w[self._active]) ** 2).sum(1)

    def add(
        self, tick: int, scored: Mask, rotation: Complex | None, timing_error: Real | None
    ) -> None:
        """Take a chunk of independent, unit-power symbols.

        ``rotation`` (T, K) turns each user, and ``timing_error`` (T, K) delays it.
        """
        for part, z in self._pieces(tick, scored, rotation, timing_error):
            first, kept = tick + part.start, scored[part]
            if z is not None and timing_error is not None:
                miss = self._weights(z, timing_error[part][kept]) - 1
                squared = (miss.real**2 + miss.imag**2).sum(1)
                self._record(first, kept, squared[0].mean(1), squared.sum(1))
                continue
            if z is None:
                self._record(first, kept, self._steady[0].mean(), kept.sum() * self._steady)
                continue
            a, z = self._a.swapaxes(1, 2), z.swapaxes(0, 1)  # (2, K, n, P) and (K, T, P)
            by_subcarrier = z.shape[1] * _mean_square_miss(a, z).sum(1)
            self._record(first, kept, _mean_square_miss(z, a[0]).sum(0), by_subcarrier)

    def add_data(
        self,
        tick: int,
        scored: Mask,
        rotation: Complex | None,
        timing_error: Real | None,
        c: Complex,
    ) -> Complex:
        """Take a chunk with the symbols (T, K, N) that were sent, and return its terms (T, 3, N).

        They are sum_k (e[k] - 1) c[k] for the exact and for the filtered delays, and the noise.
        """
        terms = np.zeros((3, len(scored), len(self._active)), complex)
        for part, z in self._pieces(tick, scored, rotation, timing_error):
            sent = c[part][scored[part]][..., self._active]
            if z is None:
                by_subcarrier = sent.transpose(2, 0, 1) @ (self._a[..., 0] - 1).transpose(1, 2, 0)
                errors = by_subcarrier.transpose(2, 1, 0)
            else:
                e = self._weights(
                    z, None if timing_error is None else timing_error[part][scored[part]]
                )
                errors = ((e - 1) * sent.swapaxes(0, 1)).sum(1)
            squared = errors.real**2 + errors.imag**2
            self._record(tick + part.start, scored[part], squared[0].mean(1), squared.sum(1))
            terms[:, part][:, scored[part, None] & self._active] = np.reshape(
                [*errors, np.broadcast_to(self._noise_now, errors[0].shape)], (3, -1)
            )
        return terms.swapaxes(0, 1)

    def _weights(self, z: Complex, timing_error: Real | None) -> Complex:
        """e, (2, K, T, n)."""
        e = z.swapaxes(0, 1) @ self._a.transpose(0, 2, 3, 1)
        if timing_error is not None:
            e *= np.exp(np.multiply.outer(timing_error.T, self._slopes))
        return np.asarray(e)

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

    def _pieces(
        self, tick: int, scored: Mask, rotation: Complex | None, timing_error: Real | None
    ) -> Iterator[tuple[slice, Complex | None]]:
        """Each segment's part of a chunk, and z for its scored ticks: None if nothing turns."""
        variation = self._variation
        still = timing_error is None and (rotation is None or (rotation == 1).all())
        for segment, part in variation.pieces(tick, len(scored)):
            if not scored[part].any():
                self._recorder.add(tick + part.start, np.zeros(len(scored[part])), scored[part])
                continue
            self._enter(segment)
            if still and variation.terms == 1:
                yield part, None
                continue
            ticks = part.start + np.flatnonzero(scored[part])
            u = variation.u(segment, tick + ticks + self._centre)
            turn = np.ones((1, self._a.shape[2]), complex) if rotation is None else rotation[ticks]
            powers = np.vander(u, variation.terms, increasing=True)
            yield part, np.asarray(powers[:, None] * turn[..., None])

    def _enter(self, segment: int) -> None:
        """Work out a, (2, n, K, P), for the design in force."""
        if segment == self._segment:
            return
        self._segment, design = segment, self._design
        if segment != self._known[0] or not np.array_equal(design.positions, self._known[1]):
            self._known = segment, design.positions
            gains = self._variation.coefficients(segment, design.positions).transpose(2, 3, 1, 0)
            h = self._spectra.swapaxes(1, 2) @ gains.reshape(*gains.shape[:2], -1)
            self._h = h.reshape(*h.shape[:3], *gains.shape[2:])  # (2, K, n, M, P)
        w, b = design.w[self._active], design.b[:, self._active]
        self._a = (np.einsum("nm,iknmp->iknp", w.conj(), self._h) * b[..., None]).swapaxes(1, 2)
        self._steady = (abs(self._a[..., 0] - 1) ** 2).sum(2)


def _mean_square_miss(rows: Complex, others: Complex) -> Real:
    """For each row (..., I, L), the mean over the others (K, J, L) of |row . other - 1|^2."""
    count = max(others.shape[1], 1)
    gram = others.swapaxes(1, 2) @ others.conj() / count
    square = ((rows @ gram) * rows.conj()).real.sum(-1)
    mean = (rows @ others.sum(1)[..., None])[..., 0].real / count
    return np.asarray(square - 2 * mean + 1)
