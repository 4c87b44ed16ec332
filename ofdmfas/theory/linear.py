"""The paper's model: each user's weight in the sum, and the noise."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ofdmfas.model.channel import Channel
from ofdmfas.model.design import Design
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.taps import Taps, Variation
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.theory.hardware import NOISE, Term
from ofdmfas.theory.signal import SymbolStatistics

ERROR = 1e-9  # of the gains as they change, far below that of the waveform


class Moment(NamedTuple):
    """A tick, the powers of time (K, P) there, and each user's timing error in samples.

    ``level`` is that of the symbols' power, where they are known.
    """

    tick: int
    z: Complex
    timing_error: Real | None = None
    level: int | None = None


@attrs.frozen(eq=False, slots=False)
class Expectation:
    """What a theory says of one design, over a stretch of ticks.

    a      (variants, n, K, P): user k's weight in the estimate is sum_p a[n, k, p] z[k, p]. The
           variants are with the exact delays, with the filtered ones, and, if that is another, by
           the linear model alone.
    noise  (n,) by the linear model
    terms  noise and distortion by cause
    """

    a: Complex
    noise: Real
    terms: Sequence[Term]

    @functools.cached_property
    def added(self) -> Real:
        """By all terms, (n,)."""
        return sum((term.power for term in self.terms), np.zeros(1))

    @functools.cached_property
    def means(self) -> list[float]:
        """Of the noise, and then of each term."""
        return [float(x.mean()) for x in (self.noise, *(term.power for term in self.terms))]

    @functools.cached_property
    def steady(self) -> tuple[float, Real]:
        """The misalignment if nothing turns: its mean, and (variants, n)."""
        misses = (abs(self.a[..., 0] - 1) ** 2).sum(2)
        return float(misses[0].mean()), misses


class LinearTheory:
    """For a channel whose ``Taps`` have the ``spectra`` (2, N, K, D): exact, and filtered.

    variation  the polynomials in time that its gains follow
    """

    symbols: Mapping[int | None, SymbolStatistics]  # which only distortion depends on

    def __init__(
        self, channel: Channel, spectra: Complex, numerology: Numerology, noise_variance: float
    ) -> None:
        self._taps = Taps(channel)
        self.numerology, self.variation = numerology, Variation(self._taps, numerology, ERROR)
        self._noise_variance, self._active = noise_variance, numerology.active
        self._spectra = spectra[:, self._active]
        self._known: tuple[int, Real] = (0, np.empty(0))  # the segment and positions of self._h

    @property
    def span(self) -> int:
        """The most ticks over which an expectation holds."""
        return 2**62

    @property
    def knows_levels(self) -> bool:
        """Whether it goes by the power of each tick's symbols."""
        return False

    def expect(self, design: Design, segment: int, moment: Moment) -> Expectation:
        """From that moment on, with the antennas truly at the design's positions."""
        self._look_up(segment, design)
        w, b = design.w[self._active], design.b[:, self._active]
        noise = self._noise_variance * (abs(w) ** 2).sum(1)
        return Expectation(weights(w, self._h, b), noise, [Term(NOISE, noise)])

    def _look_up(self, segment: int, design: Design) -> None:
        positions, varied = design.positions, self._taps.hold(design.variables)
        if varied or segment != self._known[0] or not np.array_equal(positions, self._known[1]):
            self._known = segment, positions
            self._gains = self.variation.coefficients(segment, positions).transpose(2, 3, 1, 0)
            self._h = self._summed(self._spectra)

    def _summed(self, spectra: Complex) -> Complex:
        """(..., K, n, M, P) from (..., n, K, D), under the gains (K, D, M, P)."""
        h = spectra.swapaxes(-3, -2) @ self._gains.reshape(*self._gains.shape[:2], -1)
        return np.asarray(h.reshape(*h.shape[:-1], *self._gains.shape[2:]))


def weights(w: Complex, h: Complex, b: Complex) -> Complex:
    """w^H h b, (variants, n, K, P), for h (variants, K, n, M, P) and b (K, n) or one a variant."""
    return np.asarray(((w.conj()[:, None] @ h)[..., 0, :] * b[..., None]).swapaxes(1, 2))
