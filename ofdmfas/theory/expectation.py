"""What a design's error is expected to be: by the paper's model, and with every impairment."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import comb

from ofdmfas.dsp.oscillator import window_gain
from ofdmfas.model.channel import delay_response
from ofdmfas.model.interference import covariance_at
from ofdmfas.model.problem import Design
from ofdmfas.model.taps import Taps, Variation
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.theory.effects import SHARING_TAPS, Chain
from ofdmfas.theory.hardware import NOISE, Response, Term
from ofdmfas.theory.leakage import Prefix, leakage, nodes_for, phase_noise_leakage
from ofdmfas.theory.signal import TINY, SymbolStatistics

ERROR = 1e-9  # of the gains as they change, far below that of the waveform


class Moment(NamedTuple):
    """A tick, the powers of time (K, P) there, and each user's timing error in samples.

    ``symbols`` are the statistics at that ``level`` of their power; None stands for all levels.
    """

    tick: int
    z: Complex
    symbols: SymbolStatistics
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
    """The paper's model on a chain's channel: each user's weight in the sum, and the noise.

    offset     (K,): the users' timing, in place of the declared one
    variation  the polynomials in time that the channel's gains follow
    """

    def __init__(self, chain: Chain, offset: Real | None) -> None:
        self.numerology = grid = chain.numerology
        self._taps, self._noise, self._active = Taps(chain.channel), chain.noise, grid.active
        self.variation = Variation(self._taps, grid, ERROR)
        self._spectra = chain.spectra(offset)[:, self._active]
        self._known: tuple[int, Real] = (0, np.empty(0))  # the segment and positions of self._h

    @property
    def span(self) -> int:
        """The most ticks over which an expectation holds."""
        return 2**62

    def expect(self, design: Design, segment: int, moment: Moment) -> Expectation:
        """From that moment on, with the antennas truly at the design's positions."""
        self._look_up(segment, design)
        w, b = design.w[self._active], design.b[:, self._active]
        noise = self._noise * (abs(w) ** 2).sum(1)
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


DRIFT_TICKS = 128  # after which drifting clocks are looked at again, at the latest
DRIFT = 0.01  # samples, after which their filters are worked out again
HELD_TICKS, HELD_CHANGE = 48, 0.1  # leakage outlasts a refresh that changes each power by less
LEAKAGE_ACCURACY, PREFIX_ACCURACY = 0.02, 0.015


class _Leaked(NamedTuple):
    """Terms, with what they were worked out for: ``powers`` (K + 1,) are those of b and w."""

    terms: list[Term]
    tick: int
    prefix: Prefix
    positions: Real
    powers: Real


class ImpairedTheory(LinearTheory):
    """Each cause adds a term, and may change the users' weights."""

    def __init__(self, chain: Chain, offset: Real | None) -> None:
        super().__init__(chain, offset)
        assert chain.air is not None
        assert chain.window is not None
        grid, (channel, taps, sent, _) = self.numerology, chain.air
        self._hardware, self._filters = chain.hardware, chain.filters(channel, taps)
        self._oscillators, self._sources = chain.oscillators, chain.interference()
        self._bins, self._doppler = grid.indices[grid.active], channel.max_doppler
        # The filters' error at oversampling 1 is an impairment, and no fault of the simulator's.
        self._aliased = grid.oversampling == 1 and taps >= SHARING_TAPS
        # In samples of the stream: its delay after the oscillators, and at the window.
        unframed = chain.start * (not chain.window.framed)
        self._sent, self._received = sent, chain.window.delay + unframed
        self._unframed = delay_response(self._bins, unframed, grid.fft_size)
        power = np.maximum(self._filters.power, TINY)
        self._mean_delay = np.average(self._taps.delay, axis=1, weights=power)
        self._late = np.full(channel.users, np.inf)
        self._held: _Leaked | None = None
        order = np.arange(self.variation.terms)
        window = 2 * grid.fft_size / grid.symbol_samples / self.variation.length
        self._steps = np.subtract.outer(order, order).clip(0)
        self._binomials = comb(order[:, None], order) * window**self._steps

    @property
    def span(self) -> int:
        """Drifting clocks are looked at again before they have gone far."""
        if not (self._filters.resampled and self._oscillators):
            return super().span
        a_tick = abs(self._oscillators.clock_error).max() * self.numerology.tick_length
        return int(np.clip(2 * DRIFT / max(a_tick, TINY), 1, DRIFT_TICKS))

    def expect(self, design: Design, segment: int, moment: Moment) -> Expectation:
        self._look_up(segment, design)
        w, b = design.w[self._active], design.b[:, self._active]
        late = self._follow(moment.timing_error)
        response, terms = self._distortion(b, w, moment, late)
        h = self._h - self._summed(self._lost) if self._prefix else self._h
        sent = b * np.transpose(response.user_gain) * self._unframed
        a = weights(w * np.conj(response.antenna_gain), h, sent * self._user_error)
        if self._oscillators:
            a = (a.swapaxes(1, 2) @ self._window_mean(moment.tick, late)).swapaxes(1, 2)
        a = np.concatenate([a[[1, 1]] if self._aliased else a, weights(w, self._h[:1], b)])
        return Expectation(a, self._noise * (abs(w) ** 2).sum(1), terms)

    def _follow(self, timing_error: Real | None) -> Real:
        """Bring the filters up to the users' timing, which is returned."""
        grid = self.numerology
        late = np.zeros(len(self._late)) if timing_error is None else timing_error
        if abs(late - self._late).max() > DRIFT:
            self._late, error = late, self._filters.user_error(late)
            self._user_error = np.stack([np.ones_like(error), error])
            self._prefix: Prefix = self._filters.prefix(late, self._received)
            if self._prefix:  # the weights are stated without these delays
                known = late * grid.oversampling + self._received
                undelayed = delay_response(self._bins, -known, grid.fft_size)
                self._lost = self._prefix.lost * undelayed[..., None]
        return late

    def _distortion(
        self, b: Complex, w: Complex, moment: Moment, late: Real
    ) -> tuple[Response, list[Term]]:
        if self._oscillators:  # the rotation has each mixer's mean gain in it, but none loses power
            gain = _mean_gain(self._oscillators.offsets, self.numerology.fft_size)
            moment = moment._replace(z=moment.z / gain[:, None])
        slope = delay_response(self._bins, late, self.numerology.subcarriers)
        h = np.einsum("knmp,kp->nmk", self._h[1], moment.z) * slope[:, None]
        r, symbols = self._known[1], moment.symbols
        others = None if self._sources is None else covariance_at(self._sources, r, self.numerology)
        hardware = self._hardware.among(None if others is None else others[self._active])
        response = hardware.respond(b, h, symbols)
        powers = np.append((abs(b) ** 2).sum(1), (abs(w) ** 2).sum())
        if not (held := self._still_held(moment, powers)):
            combining, sent, leaked = w.conj() * response.antenna_gain, b.T * response.user_gain, []
            if self._oscillators:
                leaked += self._leakage(combining, sent * slope, moment, late)
            if self._prefix:
                leaked.append(self._interference(combining, sent, moment))
            held = self._held = _Leaked(leaked, moment.tick, self._prefix, r, powers)
        terms = response.terms(w) + held.terms
        if self._aliased:
            terms.append(Term("oversampling", 0 * terms[0].power, 0, _change(*self._h)))
        return response, [
            t if t.cause == NOISE else t._replace(accuracy=t.accuracy + symbols.accuracy)
            for t in terms
        ]

    def _still_held(self, moment: Moment, powers: Real) -> _Leaked | None:
        """Leakage is costly, and a loop that refreshes every few ticks would mostly repeat it."""
        if (
            (held := self._held)
            and held.prefix is self._prefix
            and moment.level is None
            and moment.tick < held.tick + HELD_TICKS
            and np.array_equal(held.positions, self._known[1])
            and (abs(powers - held.powers) <= HELD_CHANGE * powers).all()
        ):
            return held
        return None

    def _leakage(self, combining: Complex, sent: Complex, moment: Moment, late: Real) -> list[Term]:
        grid, oscillators = self.numerology, self._oscillators
        assert oscillators is not None
        frequency = oscillators.offsets.sum(0) + np.outer(self._bins, oscillators.clock_error)
        fastest = float(abs(frequency).max()) + self._doppler
        times = nodes_for(fastest, grid)
        shifts = self._shifted(np.vander(times + 0j, self.variation.terms, increasing=True))
        h = (self._h[1] @ (shifts @ moment.z.T).T[:, None]).transpose(3, 1, 2, 0)
        turned = np.exp(2j * np.pi * np.multiply.outer(times, frequency))
        heard = moment.symbols.decorrelated(h * (turned * sent)[:, :, None])
        power = leakage(combining, heard, grid)
        terms = [
            Term(cause, share * power, LEAKAGE_ACCURACY, share * fastest**2)
            for cause, share in oscillators.shares(self._doppler).items()
        ]
        if oscillators.linewidth:
            power = phase_noise_leakage(combining, heard[0], oscillators.linewidth, grid)
            # The rotation is the mean over the user's own window, and the receiver's is later.
            later = abs(self._lag(late) + self._sent).mean() / grid.fft_size
            terms.append(Term("phase_noise", power, LEAKAGE_ACCURACY + 6 * later))
        return terms

    def _interference(self, combining: Complex, sent: Complex, moment: Moment) -> Term:
        change = _change(self._spectra[1], self._spectra[1] - self._lost)
        if not self._prefix.fits(combining.shape[1]):
            return Term("prefix", np.zeros(len(sent)), math.inf, change)
        gains, mixing = np.einsum("kdmp,kp->mkd", self._gains, moment.z), sent[..., None]
        if moment.symbols.covariance is not None:
            mixing = moment.symbols.decorrelated(mixing * np.eye(sent.shape[1]))
        power = self._prefix.leakage(combining, gains, mixing)
        return Term("prefix", power, PREFIX_ACCURACY, change)

    def _window_mean(self, tick: int, late: Real) -> Complex:
        """(K, P, P): from the polynomial at the window's centre, to its mean over the window.

        The rotation has each mixer's own mean gain at the time of sending. The mean of all together
        is another, and the signal is older by the delays that follow each mixer.
        """
        grid, oscillators = self.numerology, self._oscillators
        assert oscillators is not None
        offsets, size = oscillators.offsets, grid.fft_size
        times = (np.arange(size) - (size - 1) / 2) / size
        turning = np.exp(2j * np.pi * np.outer(offsets.sum(0), times))
        moments = turning @ np.vander(times, self.variation.terms, increasing=True) / size
        gathered = oscillators.lateness(tick) * grid.oversampling
        age = offsets.sum(0) * (self._lag(late) - gathered) + (offsets * oscillators.behind).sum(0)
        age += offsets[: oscillators.crystal or 0].sum(0) * gathered
        factor = np.exp(-2j * np.pi * age / size) / _mean_gain(offsets, size)
        return self._shifted(moments * factor[:, None])

    def _lag(self, late: Real) -> Real:
        """(K,): from the oscillators to the window, with what the crystals have gathered."""
        delay = (self._mean_delay + late) * self.numerology.oversampling
        return np.asarray(delay + self._received - self._sent)

    def _shifted(self, moments: Complex) -> Complex:
        """(..., P, P): takes a polynomial's coefficients to those of its weighted mean over time.

        ``moments`` (..., P) are those of the weights, with time in windows.
        """
        return np.asarray(self._binomials * moments[..., self._steps])


def theory_of(chain: Chain, offset: Real | None = None) -> LinearTheory:
    """The linear one wherever that will do, since it is quicker."""
    return (LinearTheory if chain.is_linear else ImpairedTheory)(chain, offset)


def _mean_gain(offsets: Real, size: int) -> Real:
    """The product (K,) of the mixers' own, as their ``rotation`` has it."""
    return np.asarray(window_gain(offsets, size).prod(0))


def _change(before: Complex, after: Complex) -> float:
    return float((abs(after - before) ** 2).sum() / max((abs(before) ** 2).sum(), TINY))
