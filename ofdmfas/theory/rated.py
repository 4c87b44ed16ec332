"""What a receiver may know of the blocks before it, as data sheets and a calibration give it."""

import math
from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas.model.numerology import Numerology
from ofdmfas.model.pilots import TDM, PilotPlan
from ofdmfas.model.synchronization import FEWEST_SUBCARRIERS
from ofdmfas.model.travel import Drive
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.runtime import Spec
from ofdmfas.theory.devices import converter_gain
from ofdmfas.theory.hardware import Hardware, Model, in_units_of
from ofdmfas.theory.signal import on_all_bins

LEAST_NOISE = 0.05  # the share of a measured noise that is taken to be no rounding
UNCLIPPINGS, DECLIPPINGS = 8, 32
CALIBRATED_DB = 0.1  # a gain error up to which the nominal noise level will do
SEARCH_STEP = 2048  # samples of the stream, to which a frame search's range is rounded up


@attrs.frozen(eq=False, kw_only=True)
class RatedHardware:
    """The impairments that b and w can be designed for, in the units of the stream.

    transmitter, receiver  each one's cause and model, in signal order
    amplifier              what the users' amplifiers make of samples (K, any number)
    noise                  its variance before the ADCs
    """

    transmitter: tuple[tuple[str, Model], ...] = ()
    receiver: tuple[tuple[str, Model], ...] = ()
    amplifier: Callable[[Complex], Complex] | None = None
    dc: float = 0.0
    bits: int | None = None
    full_scale: float = 0.0
    noise: float = 1.0

    def __bool__(self) -> bool:
        return bool(self.transmitter or self.receiver)

    def after_gain(self, gain: float) -> Self:
        """The receiver's part, in the units of its samples after that gain."""
        receiver = tuple((cause, in_units_of(1 / gain, model)) for cause, model in self.receiver)
        return attrs.evolve(
            self, receiver=receiver, dc=self.dc * gain, full_scale=self.full_scale * gain
        )

    def in_units_of(self, noise: float, *, measured: bool) -> Self:
        """Against a noise of this amplitude. If ``measured``, that includes the rounding."""
        scaled, curve = self.after_gain(1 / noise), self.amplifier
        step = scaled.full_scale / 2 ** (self.bits - 1) if self.bits and measured else 0.0
        return attrs.evolve(
            scaled,
            transmitter=tuple((cause, in_units_of(noise, one)) for cause, one in self.transmitter),
            amplifier=(lambda x: curve(x * noise) / noise) if curve else None,
            noise=max(1 - step**2 / 6, LEAST_NOISE),
        )

    def models(self, numerology: Numerology) -> Hardware:
        return Hardware(numerology, self.transmitter, (), self.receiver, self.noise)

    def pilot_gains(self, plan: PilotPlan) -> tuple[Real, Complex]:
        """What the amplifiers do to the pilots: a gain (K,), and a ripple (K, N) of mean 1."""
        grid, sequences = plan.numerology, plan.sequences
        if self.amplifier is None:
            return np.ones(plan.users), np.ones_like(sequences)
        x = np.fft.ifft(on_all_bins(sequences, grid.indices, grid.fft_size), norm="ortho")
        sent = np.fft.fft(self.amplifier(x), norm="ortho")[:, grid.indices]
        ratio = np.divide(sent, sequences, out=np.ones_like(sent), where=sequences != 0)
        gain = ratio[:, grid.active].real.mean(1)
        return gain, ratio / gain[:, None]

    def declipped(self, y: Complex, grid: Numerology) -> Complex:
        """A symbol's subcarriers (M, N) as they were before the ADCs clipped its samples.

        Oversampling lets the peaks be restored: what clipping would take from the present guess
        is added to y, again and again, with Nesterov's momentum.
        """
        if not self._declips(grid):
            return y
        limit, guess, last = self.full_scale * (1 - 0.5 ** (self.bits or 0)), y, y
        for step in range(DECLIPPINGS):
            x = np.fft.ifft(on_all_bins(guess, grid.indices, grid.fft_size), norm="ortho")
            if not (lost := x.view(float) - x.view(float).clip(-limit, limit)).any():
                break
            new = y + np.fft.fft(lost.view(complex), norm="ortho")[:, grid.indices] * grid.active
            guess, last = new + step / (step + 3) * (new - last), new
        return last

    def _declips(self, grid: Numerology) -> bool:
        return (self.bits or 0) > 2 and grid.oversampling > 1

    def unclipped(self, h: Complex, plan: PilotPlan, unit: float) -> Complex:
        """h (n, M, K) before the ADCs, if pilots show it so; ``unit`` scales those to ours."""
        if not self.bits:
            return h
        heard = (abs(h) ** 2).sum(0) * (abs(plan.sequences).max(1) / unit) ** 2
        heard = heard if isinstance(plan, TDM) else heard.sum(1, keepdims=True)
        gain = np.ones_like(heard)
        more = 8 * self._declips(plan.numerology)  # the same steps, with no end to them
        bits, full_scale = self.bits + more, self.full_scale * 2**more
        for _ in range(UNCLIPPINGS):
            power = heard / plan.numerology.fft_size / gain**2 + self.noise + self.dc**2
            gain = converter_gain(power, bits=bits, full_scale=full_scale)
        return np.asarray(h / gain)


def _unless_calibrated(db: float) -> float:
    return db if db > CALIBRATED_DB else 0.0


@attrs.frozen(kw_only=True)
class Tolerances:
    """How far the users' oscillators and the receiver may be off, in the ``rated`` keys' units."""

    cfo: float = 0.0
    crystal_ppm: float = 0.0
    start_offset: float = 0.0
    rx_gain_db: float = attrs.field(default=0.0, converter=_unless_calibrated)

    def need_sync(self, users: int, grid: Numerology) -> bool:
        """Whether pilots alone may fail to find the timing, the CFO or the noise level."""
        aliases = self.cfo > cfo_range(grid) / users and grid.active.sum() >= FEWEST_SUBCARRIERS
        return bool(aliases or self.crystal_ppm or self.start_offset or self.rx_gain_db)

    def search_range(self, grid: Numerology) -> int:
        """The samples of the stream by which a frame may come late."""
        latest = round(self.start_offset * grid.oversampling)
        return SEARCH_STEP * math.ceil(latest / SEARCH_STEP) + grid.symbol_samples


def cfo_range(grid: Numerology) -> float:
    """The CFO, in subcarrier spacings, that turns a user by half a cycle from tick to tick."""
    return grid.fft_size / grid.symbol_samples / 2


@attrs.frozen(eq=False, kw_only=True)
class Ratings:
    """All that blocks upstream tell a receiver, besides the pilots' power and the noise.

    drive         what moves the antennas
    framed        whether the samples are cut into symbols at preambles, so that pilots need those
    radio         whether a radio carries the samples, and reports the positions
    slips         whether it may lose samples
    bursts        whether it sends timed bursts, and follows the users' clocks by itself
    untimed       whether the antennas move between two ticks, for however long
    unwatched     whether nothing tells when they have arrived
    """

    hardware: RatedHardware = RatedHardware()
    tolerances: Tolerances = Tolerances()
    drive: Drive = Drive()
    framed: bool = False
    radio: bool = False
    slips: bool = False
    bursts: bool = False
    untimed: bool = False
    unwatched: bool = False


def ratings_of(spec: Spec) -> Ratings:
    """Those that a stream carries, the two that are stream metadata included."""
    stated = spec.metadata
    drive = Drive(stated.get("antenna_speed"), stated.get("switch_ticks", 0))
    declared = spec.declared(Ratings) or Ratings()
    return attrs.evolve(declared, drive=drive, framed=stated.get("framed", False))


def with_ratings(spec: Spec, **changes: Any) -> Spec:
    """The stream with these fields of its ``Ratings`` changed."""
    return spec.declare(attrs.evolve(ratings_of(spec), **changes))


def with_hardware(spec: Spec, **changes: Any) -> Spec:
    """The stream with these fields of its ``RatedHardware`` changed."""
    return with_ratings(spec, hardware=attrs.evolve(ratings_of(spec).hardware, **changes))


def with_tolerance(spec: Spec, name: str, values: ArrayLike) -> Spec:
    """The stream with one of its ``Tolerances`` wider by the largest of these values."""
    before = ratings_of(spec).tolerances
    wider = getattr(before, name) + float(np.abs(values).max())
    return with_ratings(spec, tolerances=attrs.evolve(before, **{name: wider}))
