"""The whole link: the linear model, with the gain and the distortion of every impairment."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import comb

from ofdmfas.dsp.oscillator import window_gain
from ofdmfas.model.channel import Channel, delay_response
from ofdmfas.model.design import Design
from ofdmfas.model.interference import NoiseCovariance, covariance_at
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.theory.hardware import NOISE, Hardware, Response, Term
from ofdmfas.theory.leakage import Filters, Prefix, leakage, nodes_for, phase_noise_leakage
from ofdmfas.theory.linear import Expectation, LinearTheory, Moment, weights
from ofdmfas.theory.signal import TINY, UNKNOWN, SymbolStatistics


@attrs.define(eq=False, kw_only=True)
class Oscillators:
    """Arrays are (K,), and frequencies in subcarrier spacings.

    mixers             (J, K): their frequencies, in signal order
    behind             (J, K): the samples of the stream by which the users' filters delay each
    crystal            which of them is a crystal that is off by ``ppm``, if any is
    linewidth          of the phase noise
    correction, clock  the controller's: at the first mixer, and at the crystal
    """

    mixers: Real
    behind: Real
    crystal: int | None
    ppm: Real
    linewidth: float
    correction: Real
    clock: ClockCorrection

    @property
    def offsets(self) -> Real:
        """(J, K): the frequency of each mixer, with its correction."""
        offsets = self.mixers.copy()
        offsets[:1] += self.correction
        if self.crystal is not None:
            offsets[self.crystal] += self.clock.carrier
        return offsets

    @property
    def clock_error(self) -> Real:
        """By what share each user's samples come too fast."""
        return np.asarray(1e-6 * (self.ppm + self.clock.clock_ppm))

    def lateness(self, tick: int) -> Real:
        """That the crystals have gathered by then, in samples of 1 / bandwidth."""
        elapsed = tick * self.clock.numerology.tick_length
        return np.asarray(-1e-6 * elapsed * self.ppm - self.clock.advance(tick))

    def shares(self, doppler: float) -> dict[str, float]:
        """Of the causes in what turns within a symbol, by their sizes before any correction."""
        crystal = self.ppm * self.clock.numerology.spacings_a_ppm
        sizes = {
            "carrier_offset": float(np.mean((self.mixers.sum(0) - crystal) ** 2)),
            "crystal": float(np.mean(crystal**2)),
            "doppler": doppler**2 / 2,
        }
        found = {cause: size / sum(sizes.values()) for cause, size in sizes.items() if size}
        return found or {"carrier_offset": 1.0}  # that which a correction itself brings


DRIFT_TICKS = 128  # after which drifting clocks are looked at again, at the latest
DRIFT = 0.01  # samples, after which their filters are worked out again
HELD_TICKS, HELD_CHANGE = 48, 0.1  # leakage outlasts a refresh that changes each power by less
LEAKAGE_ACCURACY, PREFIX_ACCURACY = 0.02, 0.015


class Lags(NamedTuple):
    """In samples of the stream.

    sent, received  the delays that the stream declares after the oscillators, and at the window
    unframed        by which it starts late, with no frame search to find that
    """

    sent: int
    received: int
    unframed: int = 0


class _Leaked(NamedTuple):
    """Terms, with what they were worked out for: ``powers`` (K + 1,) are those of b and w."""

    terms: list[Term]
    tick: int
    prefix: Prefix
    positions: Real
    powers: Real


class ImpairedTheory(LinearTheory):
    """Each cause adds a term, and may change the users' weights.

    symbols  their statistics by level of power; None stands for all levels
    aliased  whether the filters' error is that of oversampling 1, and so an impairment
    """

    def __init__(
        self,
        channel: Channel,
        spectra: Complex,
        *,
        hardware: Hardware,
        filters: Filters,
        lags: Lags,
        oscillators: Oscillators | None,
        symbols: Mapping[int | None, SymbolStatistics],
        aliased: bool = False,
        interference: NoiseCovariance | None = None,
    ) -> None:
        grid = hardware.numerology
        super().__init__(channel, spectra, grid, hardware.noise)
        self._hardware, self._filters, self._lags = hardware, filters, lags
        self._oscillators, self.symbols, self._doppler = oscillators, symbols, channel.max_doppler
        self._bins, self._aliased = grid.indices[grid.active], aliased
        power = np.maximum(filters.power, TINY)
        self._mean_delay = np.average(Taps(channel).delay, axis=1, weights=power)
        self._sources = interference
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

    @property
    def knows_levels(self) -> bool:
        return None not in self.symbols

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
        return Expectation(a, self._noise_variance * (abs(w) ** 2).sum(1), terms)

    def _follow(self, timing_error: Real | None) -> Real:
        """Bring the filters up to the users' timing, which is returned."""
        grid, lags = self.numerology, self._lags
        late = np.zeros(len(self._late)) if timing_error is None else timing_error
        if abs(late - self._late).max() > DRIFT:
            self._late, error = late, self._filters.user_error(late)
            self._user_error = np.stack([np.ones_like(error), error])
            self._prefix: Prefix = self._filters.prefix(late, lags.received + lags.unframed)
            self._unframed = delay_response(self._bins, np.array(lags.unframed), grid.fft_size)
            if self._prefix:  # the weights are stated without these delays
                known = late * grid.oversampling + lags.received + lags.unframed
                undelayed = delay_response(self._bins, -known, grid.fft_size)
                self._lost = self._prefix.lost * undelayed[..., None]
        return late

    def _distortion(
        self, b: Complex, w: Complex, moment: Moment, late: Real
    ) -> tuple[Response, list[Term]]:
        symbols = self.symbols.get(moment.level, UNKNOWN)
        if self._oscillators:  # the rotation has each mixer's mean gain in it, but none loses power
            gain = _mean_gain(self._oscillators.offsets, self.numerology.fft_size)
            moment = moment._replace(z=moment.z / gain[:, None])
        slope = delay_response(self._bins, late, self.numerology.subcarriers)
        h = np.einsum("knmp,kp->nmk", self._h[1], moment.z) * slope[:, None]
        hardware, r = self._hardware, self._known[1]
        if self._sources:
            hardware = hardware.among(
                covariance_at(self._sources, r, self.numerology)[self._active]
            )
        response = hardware.respond(b, h, symbols)
        powers = np.append((abs(b) ** 2).sum(1), (abs(w) ** 2).sum())
        if not (held := self._still_held(moment, powers)):
            combining, sent, leaked = w.conj() * response.antenna_gain, b.T * response.user_gain, []
            if self._oscillators:
                leaked += self._leakage(combining, sent * slope, moment, late, symbols)
            if self._prefix:
                leaked.append(self._interference(combining, sent, moment, symbols))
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

    def _leakage(
        self,
        combining: Complex,
        sent: Complex,
        moment: Moment,
        late: Real,
        symbols: SymbolStatistics,
    ) -> list[Term]:
        grid, oscillators = self.numerology, self._oscillators
        assert oscillators is not None
        frequency = oscillators.offsets.sum(0) + np.outer(self._bins, oscillators.clock_error)
        fastest = float(abs(frequency).max()) + self._doppler
        times = nodes_for(fastest, grid)
        shifts = self._shifted(np.vander(times + 0j, self.variation.terms, increasing=True))
        h = (self._h[1] @ (shifts @ moment.z.T).T[:, None]).transpose(3, 1, 2, 0)
        turned = np.exp(2j * np.pi * np.multiply.outer(times, frequency))
        heard = symbols.decorrelated(h * (turned * sent)[:, :, None])
        power = leakage(combining, heard, grid)
        terms = [
            Term(cause, share * power, LEAKAGE_ACCURACY, share * fastest**2)
            for cause, share in oscillators.shares(self._doppler).items()
        ]
        if oscillators.linewidth:
            power = phase_noise_leakage(combining, heard[0], oscillators.linewidth, grid)
            # The rotation is the mean over the user's own window, and the receiver's is later.
            later = abs(self._lag(late) + self._lags.sent).mean() / grid.fft_size
            terms.append(Term("phase_noise", power, LEAKAGE_ACCURACY + 6 * later))
        return terms

    def _interference(
        self, combining: Complex, sent: Complex, moment: Moment, symbols: SymbolStatistics
    ) -> Term:
        change = _change(self._spectra[1], self._spectra[1] - self._lost)
        if not self._prefix.fits(combining.shape[1]):
            return Term("prefix", np.zeros(len(sent)), math.inf, change)
        gains, mixing = np.einsum("kdmp,kp->mkd", self._gains, moment.z), sent[..., None]
        if symbols.covariance is not None:
            mixing = symbols.decorrelated(mixing * np.eye(sent.shape[1]))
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
        lags = self._lags
        delay = (self._mean_delay + late) * self.numerology.oversampling
        return np.asarray(delay + lags.received + lags.unframed - lags.sent)

    def _shifted(self, moments: Complex) -> Complex:
        """(..., P, P): takes a polynomial's coefficients to those of its weighted mean over time.

        ``moments`` (..., P) are those of the weights, with time in windows.
        """
        return np.asarray(self._binomials * moments[..., self._steps])


def _mean_gain(offsets: Real, size: int) -> Real:
    """The product (K,) of the mixers' own, as their ``rotation`` has it."""
    return np.asarray(window_gain(offsets, size).prod(0))


def _change(before: Complex, after: Complex) -> float:
    return float((abs(after - before) ** 2).sum() / max((abs(before) ** 2).sum(), TINY))
