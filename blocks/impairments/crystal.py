"""Each user's crystal, which sets both its carrier and its sample clock."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import diric

from ofdmfas.blocks.impairments.stage import Impairment, LinearEffect, StageContext
from ofdmfas.blocks.streams import numerology_of
from ofdmfas.dsp.delay_filter import Resampler
from ofdmfas.errors import InputError
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.runtime import Block, Spec, Update, stream, time_domain, tunable
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.runtime.stock import Fifo
from ofdmfas.theory.filters import USER_TAPS
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, per_user, whole
from ofdmfas.validation.settings import setting


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Crystal(Block):
    """y[k](t) = x[k]((1 + e[k]) t) exp(j 2 pi e[k] carrier t), for a crystal that is fast by e.

    The output lags by one tick, within which a user may drift either way. ``rotation`` is as in
    ``CarrierOffset``, and ``timing_error`` is each user's in samples of 1 / bandwidth.

    ppm               e in millionths: one number, or one a user
    clock_correction  tunable, (K, 3): each user's correction of its carrier, in subcarrier
                      spacings; of its clock, in ppm; and its timing advance by then, in samples
    taps              of the interpolation filter, half of which count against the prefix
    """

    ppm: ArrayLike = 0.0
    clock_correction: Real | None = tunable("user term", kw_only=True, repr=False)
    taps: int = attrs.field(default=USER_TAPS, validator=whole(2, limits.FILTER_TAPS), kw_only=True)
    heavy = True
    inputs = {"input": time_domain("* sample"), "earlier": stream("*", optional=True)}
    outputs = {
        "output": time_domain("* sample"),
        "rotation": stream("*"),
        "timing_error": stream("*"),
    }

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, Spec, Spec]:
        spec = specs["input"]
        each = Spec(
            dict([next(iter(spec.axes.items()))]), numerology=numerology_of(spec), dtype=complex
        )
        lagging = spec.replace(lag=spec.lag + 1, delay=spec.delay + self.taps // 2)
        return lagging, each, each.replace(dtype=float)

    def start(self) -> None:
        spec = self.specs["input"]
        self._grid, self._ppm = spec.numerology, per_user("ppm", self.ppm, spec.shape[0])
        self._resampler, self._lines, self._earlier = (
            Resampler(self._grid, self.taps),
            Fifo(1),
            Fifo(1),
        )
        self._correction, self._turned = (
            ClockCorrection.none(len(self._ppm), self._grid),
            np.zeros(len(self._ppm)),
        )
        self._apply_correction()

    def on_update(self, update: Update) -> None:
        if "clock_correction" in update.values:
            self._apply_correction()

    def _apply_correction(self) -> None:
        if (
            self.clock_correction is not None
            and self.clock_correction is not self._correction.values
        ):
            self._turned = self._cycles(np.array([self.tick]))[0] % 1  # the carrier never jumps
            self._correction = ClockCorrection(self.clock_correction, self.tick, self._grid)

    def work(self, x: Complex, earlier: Complex | None) -> tuple[Complex, Complex, Real]:
        grid, ticks = self._grid, np.arange(self.tick, self.tick + len(x))
        size, bulk = grid.symbol_samples, self.taps // 2
        late = -1e-6 * size * np.outer(
            ticks, self._ppm
        ) - grid.oversampling * self._correction.advance(ticks)
        if abs(late).max() + bulk + 1 > self._resampler.reach:
            raise InputError(
                "a user's clock has drifted by a whole symbol, which is all that is modelled; let "
                "a controller correct it (control.sync), or shorten the run"
            )
        slope, step = (
            -1e-6 * (self._ppm + self._correction.clock_ppm),
            2 * np.pi * self._carrier / grid.fft_size,
        )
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


@attrs.frozen(kw_only=True)
class CrystalStage(Impairment):
    crystal_ppm: float = setting(
        0.0,
        number(0, 1000),
        "Each user's is uniform within ± this, and shifts its carrier and its sample clock",
        label="Crystal error",
        unit="ppm",
    )
    place = "oscillator"
    undone_by_perfect_csi = True
    random_stream = "crystals"

    def draw(self, rng: np.random.Generator, size: int) -> Real:
        return self.crystal_ppm * rng.uniform(-1, 1, size)

    def block(self, context: StageContext) -> Block:
        return Crystal(context.drawn)

    def effect(self, context: StageContext) -> LinearEffect:
        return LinearEffect(
            cfo=context.drawn * context.numerology.spacings_a_ppm, ppm=context.drawn
        )
