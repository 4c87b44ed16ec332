"""The users' oscillators and clocks: carrier offsets, phase noise, crystals and timing."""

import math
from collections.abc import Mapping

import attrs
import numpy as np
from scipy.special import diric

from ofdmfas.blocks.streams import each_user, numerology_of
from ofdmfas.dsp.delay_filter import Resampler, delay_filter
from ofdmfas.dsp.fft import FirBank
from ofdmfas.dsp.oscillator import Oscillator
from ofdmfas.errors import InputError, WiringError
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.numerics.arrays import ArrayLike, Complex, Integers, Real
from ofdmfas.runtime import Block, Spec, Update, stream, time_domain, tunable
from ofdmfas.runtime.block import fixed_in_a_run, keyword
from ofdmfas.runtime.stock import Fifo
from ofdmfas.theory.effects import Drifts, Mixes, Offsets, Unmodelled
from ofdmfas.theory.leakage import USER_TAPS
from ofdmfas.theory.rated import with_tolerance
from ofdmfas.validation import limits
from ofdmfas.validation.checks import per_user, whole


def _at_the_users(block: Block, spec: Spec, effect: object) -> Spec:
    """The stream with that effect, which the formula follows only before the channel."""
    elsewhere = f"the formula has no term for a {type(block).__name__} at the antennas"
    return spec.declare(effect if "user" in spec.axes else Unmodelled(elsewhere))


def _rotation(spec: Spec) -> Spec:
    """One complex number for each channel of a stream."""
    axis, size = next(iter(spec.axes.items()))
    return Spec({axis: size}, dtype=complex, numerology=numerology_of(spec))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Rotator(Block):
    """Turns each channel, and hands the rotation so far on to the next oscillator."""

    heavy = True
    inputs = {"input": time_domain("* sample"), "earlier": stream("*", optional=True)}
    outputs = {"output": time_domain("* sample"), "rotation": stream("*")}

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, Spec]:
        spec = specs["input"]
        if "earlier" in specs and specs["earlier"].shape != spec.shape[:1]:
            raise WiringError(f"earlier is {specs['earlier']}, but the input is {spec}")
        return self._declared(spec), _rotation(spec)

    def work(self, x: Complex, earlier: Complex | None) -> tuple[Complex, Complex]:
        y, rotation = self._rotate(x)
        return y, rotation if earlier is None else rotation * earlier

    def _declared(self, spec: Spec) -> Spec:
        raise NotImplementedError

    def _rotate(self, x: Complex) -> tuple[Complex, Complex]:
        raise NotImplementedError


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class CarrierOffset(Rotator):
    r"""Shifts each channel's carrier frequency, as an impairment or as the correction of one.

    $$y_k(t) = x_k(t) \, e^{j 2 \pi f_k t}$$

    The output ``rotation`` is that factor's mean over each DFT window, for ``Formula``. It
    includes ``earlier``, the rotation of the oscillator before this one.

    Args:
        cfo: f, in subcarrier spacings: one number, or one a channel. Tunable; each update restarts
            t at 0.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, blocks, run_block
        >>> grid = Numerology(subcarriers=4, cp=0, oversampling=1)
        >>> y, rotation = run_block(blocks.CarrierOffset(0.5), [[[1 + 0j] * 4]], numerology=grid)
        >>> np.angle(y, deg=True).round().ravel().tolist()
        [0.0, 45.0, 90.0, 135.0]
    """

    cfo: ArrayLike = tunable(default=0.0, validator=each_user())

    def _declared(self, spec: Spec) -> Spec:
        cfo = per_user("cfo", self.cfo, spec.shape[0])
        return with_tolerance(_at_the_users(self, spec, Mixes(cfo)), "cfo", cfo)

    def on_update(self, update: Update) -> None:
        if "cfo" in update.values and update.values["cfo"] is self.cfo:
            self.start()

    def start(self) -> None:
        spec = self.specs["input"]
        cfo = per_user("cfo", self.cfo, spec.shape[0])
        self._oscillator = Oscillator(cfo, spec.numerology, self.tick) if cfo.any() else None

    def _rotate(self, x: Complex) -> tuple[Complex, Complex]:
        if self._oscillator is None:
            return x, np.ones(x.shape[:2], complex)
        return self._oscillator.mix(x, self.tick), self._oscillator.mean(self.tick, len(x))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class PhaseNoise(Rotator):
    r"""Turns each channel by a Wiener process, as a free-running oscillator of linewidth B does.

    $$y_k(t) = x_k(t) \, e^{j \phi_k(t)}, \quad \mathrm{var} \, \phi_k(t) = 2 \pi B_k t$$

    The output ``rotation`` is that factor's mean over each DFT window, for ``Formula``. It
    includes ``earlier``, the rotation of the oscillator before this one.

    Args:
        linewidth: B, the full width at half power, in subcarrier spacings: one number, or one a
            channel. Tunable.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, blocks, run_block
        >>> x = np.ones((3, 2, 160), complex)
        >>> y, rotation = run_block(blocks.PhaseNoise(0.01), x, numerology=Numerology())
        >>> np.allclose(abs(y), 1), np.allclose(y, x)
        (True, False)
    """

    linewidth: ArrayLike = tunable(default=attrs.NOTHING, validator=each_user(0))

    def _declared(self, spec: Spec) -> Spec:
        widths = per_user("linewidth", self.linewidth, spec.shape[0])
        if np.ptp(widths):
            return spec.declare(Unmodelled("the formula has no term for unequal linewidths"))
        return _at_the_users(self, spec, Mixes(0 * widths, float(widths[0])))

    def start(self) -> None:
        self._phase = np.zeros((1, self.specs["input"].shape[0]))

    def _rotate(self, x: Complex) -> tuple[Complex, Complex]:
        size = self.specs["input"].numerology.fft_size
        step = np.sqrt(2 * math.pi * np.reshape(self.linewidth, (-1, 1)) / size)
        within = np.cumsum(step * self.rng.standard_normal(x.shape), axis=2)
        starts = np.cumsum(np.concatenate([self._phase, within[..., -1]]), axis=0)
        self._phase = starts[-1:]
        phase = (starts[:-1, :, None] % (2 * np.pi) + within).astype(x.real.dtype)
        factor = np.empty_like(x)
        factor.real, factor.imag = np.cos(phase), np.sin(phase)
        return x * factor, factor[..., -size:].mean(2, dtype=complex)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Crystal(Block):
    r"""Gives each user a crystal that is fast by a share e, in both carrier and sample clock.

    $$y_k(t) = x_k((1 + e_k) \, t) \, e^{j 2 \pi e_k f_c t}$$

    The output lags by one tick, within which a user may drift either way. ``rotation`` is as in
    ``CarrierOffset``, and ``timing_error`` is each user's in samples of 1 / bandwidth.

    Args:
        ppm: The share e, in millionths: one number, or one a user.
        clock_correction: (K, 3): each user's correction of its carrier, in subcarrier spacings; of
            its clock, in ppm; and its timing advance by then, in samples. Tunable.
        taps: The length of the interpolation filter, half of which counts against the prefix.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, blocks, run_block
        >>> crystal, x = blocks.Crystal([0, 20]), np.ones((4, 2, 160), complex)
        >>> y, rotation, timing_error = run_block(crystal, x, numerology=Numerology())
        >>> abs(y[-1, :, 0]).round(2).tolist()
        [1.0, 1.0]
    """

    ppm: ArrayLike = 0.0
    clock_correction: Real | None = tunable("user term", kw_only=True, repr=False)
    taps: int = keyword(USER_TAPS, whole(2, limits.FILTER_TAPS))
    heavy = True
    inputs = Rotator.inputs
    outputs = Rotator.outputs | {"timing_error": stream("*")}

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, Spec, Spec]:
        spec = specs["input"]
        ppm = per_user("ppm", self.ppm, spec.shape[0])
        spec = with_tolerance(_at_the_users(self, spec, Drifts(ppm, self.taps)), "crystal_ppm", ppm)
        lagging = spec.replace(lag=spec.lag + 1, delay=spec.delay + self.taps // 2)
        return lagging, _rotation(spec), _rotation(spec).replace(dtype=float)

    def start(self) -> None:
        spec = self.specs["input"]
        self._grid, self._ppm = spec.numerology, per_user("ppm", self.ppm, spec.shape[0])
        self._resampler = Resampler(self._grid, self.taps)
        self._lines, self._earlier, self._turned = Fifo(1), Fifo(1), np.zeros(len(self._ppm))
        self._correction = ClockCorrection.none(len(self._ppm), self._grid)
        self._apply_correction()

    def on_update(self, update: Update) -> None:
        if "clock_correction" in update.values:
            self._apply_correction()

    def _apply_correction(self) -> None:
        if (values := self.clock_correction) is not None and values is not self._correction.values:
            self._turned = self._cycles(np.array([self.tick]))[0] % 1  # the carrier never jumps
            self._correction = ClockCorrection(values, self.tick, self._grid)

    def work(self, x: Complex, earlier: Complex | None) -> tuple[Complex, Complex, Real]:
        grid, ticks = self._grid, np.arange(self.tick, self.tick + len(x))
        size, bulk = grid.symbol_samples, self.taps // 2
        advance = grid.oversampling * self._correction.advance(ticks)
        late = -1e-6 * size * np.outer(ticks, self._ppm) - advance
        if abs(late).max() + bulk + 1 > self._resampler.reach:
            raise InputError(
                "a user's clock has drifted by a whole symbol, which is all that is modelled; let "
                "a controller correct it (control.sync), or shorten the run"
            )
        slope = -1e-6 * (self._ppm + self._correction.clock_ppm)
        step = 2 * np.pi * self._carrier / grid.fft_size
        now = np.broadcast_arrays(late + bulk, slope, 2 * np.pi * self._cycles(ticks), step)
        lines = self._lines(np.stack(now, axis=-1))
        delay, slope, phase, step = np.moveaxis(lines, -1, 0)
        centre = size - (grid.fft_size + 1) / 2
        rotation = np.exp(1j * (phase + step * centre)) * diric(step, grid.fft_size)
        if earlier is not None:
            rotation *= self._earlier(earlier)
        timing_error = (delay - bulk + slope * centre) / grid.oversampling
        return self._resampler(x, lines), rotation, timing_error

    @property
    def _carrier(self) -> Real:
        return np.asarray(self._ppm * self._grid.spacings_a_ppm + self._correction.carrier)

    def _cycles(self, ticks: Integers) -> Real:
        """Of the carrier, as each tick starts."""
        times = (ticks - self._correction.tick) * (self._grid.symbol_samples / self._grid.fft_size)
        return np.asarray(self._turned + np.outer(times, self._carrier))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class TimingOffset(Block):
    r"""Delays each channel by a fraction of a sample, or more.

    $$y_k(t) = x_k(t - \tau_k)$$

    Args:
        offset: The delay, in samples of 1 / bandwidth, of either sign: one number, or one a
            channel.
        taps: The length of the fractional-delay filter, whose bulk delay counts against the prefix.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, blocks, run_block
        >>> x = np.ones((3, 2, 160), complex)
        >>> run_block(blocks.TimingOffset([0, 0.3]), x, numerology=Numerology()).shape
        (3, 2, 160)
    """

    offset: ArrayLike
    taps: int = keyword(USER_TAPS, whole(1, limits.FILTER_TAPS))
    heavy = True
    inputs = outputs = time_domain("* sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        delay = per_user("offset", self.offset, spec.shape[0])
        bulk = delay_filter(delay, numerology_of(spec), self.taps).bulk
        return _at_the_users(self, spec, Offsets(delay, self.taps)).replace(delay=spec.delay + bulk)

    def start(self) -> None:
        spec = self.specs["input"]
        delay = per_user("offset", self.offset, spec.shape[0])
        impulses = delay_filter(delay, spec.numerology, self.taps).impulse.astype(complex)
        self._banks = [FirBank(taps[None, None], spec.shape[1], spec.dtype) for taps in impulses]

    def work(self, x: Complex) -> Complex:
        users = [bank(x[:, k : k + 1]) for k, bank in enumerate(self._banks)]
        return np.concatenate(users, axis=1)
