"""What blocks truly do to the signal, as they declare it on the stream for the formula alone.

``Chain.of`` reads a stream's declarations in order, and gathers them for the theory.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import attrs
import numpy as np

from ofdmfas.dsp.delay_filter import delay_filter, filter_extent
from ofdmfas.dsp.multipath import Multipath
from ofdmfas.model import Interference, Numerology
from ofdmfas.model.channel import Channel, delay_response
from ofdmfas.model.interference import NoiseCovariance, covariance_at
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.runtime import Spec
from ofdmfas.theory.hardware import Hardware, Model, in_units_of
from ofdmfas.theory.leakage import Filters
from ofdmfas.theory.signal import UNKNOWN, Distortion, SymbolStatistics
from ofdmfas.validation import limits

TAPS, SHARING_TAPS = 16, 12  # of the delay filter; fewer leave room for one at the transmitters
Statistics = Mapping[int | None, SymbolStatistics]  # by level of power; None stands for all
UNKNOWN_SYMBOLS: Statistics = {None: UNKNOWN}


class Symbols(NamedTuple):
    """The users' symbols have the ``statistics`` that this gives, which may change in a run."""

    statistics: Callable[[], Statistics]
    coherent: bool = True


class Precodes(NamedTuple):
    """The symbols have been multiplied by b."""


class Distorts(NamedTuple):
    """An impairment has this term in the MSE."""

    cause: str
    model: Model


class Unmodelled(NamedTuple):
    """An impairment has no term, for this reason, and so the check is not enforced."""

    reason: str


class AddsNoise(NamedTuple):
    variance: float


class Amplifies(NamedTuple):
    """Every antenna's samples are multiplied by this positive ``gain``."""

    gain: float


class Mixes(NamedTuple):
    """The users' carriers are off by ``cfo`` (K,), with phase noise of this ``linewidth``."""

    cfo: Real
    linewidth: float = 0.0


class Drifts(NamedTuple):
    """The users' crystals are off by ``ppm`` (K,), through a filter of so many ``taps``."""

    ppm: Real
    taps: int


class Offsets(NamedTuple):
    """The users are late by ``delay`` (K,) samples, through a filter of so many ``taps``."""

    delay: Real
    taps: int


class Propagates(NamedTuple):
    """A channel's filter has so many taps, and changes the stream's declared delay."""

    channel: Channel
    taps: int
    delay_before: int
    delay_after: int


class StartsLate(NamedTuple):
    samples: int


class Demodulates(NamedTuple):
    """The DFT window allows for this ``delay``, on a stream that may have been ``framed`` anew."""

    delay: int
    framed: bool


class Detects(NamedTuple):
    """The antennas are combined: coherently, or by their energy."""

    coherent: bool


class Oscillators:
    """The users' mixers in signal order. Arrays are (K,), and frequencies in subcarrier spacings.

    mixers             (J, K): their frequencies
    behind             (J, K): the samples of the stream by which the users' filters delay each
    crystal            which of them is a crystal that is off by ``ppm``, if any is
    linewidth          of the phase noise
    correction, clock  the controller's: at the first mixer, and at the crystal
    """

    def __init__(self, effects: list[Mixes | Drifts | Offsets], users: int, grid: Numerology):
        self.mixers: Real = np.zeros((0, users))
        self.behind: Real = np.zeros((0, users))
        self.crystal: int | None = None
        self.ppm: Real = np.zeros(users)
        self.correction: Real = np.zeros(users)
        self.linewidth, self.clock = 0.0, ClockCorrection.none(users, grid)
        for effect in effects:
            match effect:
                case Mixes(cfo, linewidth):
                    self._add_mixer(cfo)
                    self.linewidth += linewidth
                case Drifts(ppm, taps):
                    self.behind += taps // 2
                    self.crystal, self.ppm = len(self.mixers), ppm
                    self._add_mixer(ppm * grid.spacings_a_ppm)
                case Offsets(delay, taps):
                    self.behind += delay * grid.oversampling + delay_filter(delay, grid, taps).bulk

    def _add_mixer(self, cfo: Real) -> None:
        self.mixers, self.behind = np.vstack([self.mixers, cfo]), np.vstack([self.behind, 0 * cfo])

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


@attrs.define(eq=False, slots=False)
class Chain:
    """All from the modulators to the detector. Levels are those before the receiver's ``gain``.

    air     the channel, if it is known
    start   the samples of the stream by which all comes late
    power   (K,): the users' limits, or None if no pilots tell them
    terms   the impairments that have one, by their place
    timing  what turns or delays the users, in signal order
    """

    numerology: Numerology
    power: Real | None
    air: Propagates | None = None
    window: Demodulates | None = None
    coherent: bool = True
    gain: float = 1.0
    noise: float = 0.0
    start: int = 0
    crystal: Drifts | None = None
    timing: list[Mixes | Drifts | Offsets] = attrs.Factory(list)
    interferers: list[Interference] = attrs.Factory(list)
    caveats: list[str] = attrs.Factory(list)
    terms: dict[str, list[Distorts]] = attrs.Factory(lambda: defaultdict(list))

    @classmethod
    def of(cls, spec: Spec) -> Self:
        """From a stream's declarations, up to its detector."""
        chain = cls(spec.numerology, spec.metadata.get("power"))
        for effect in spec.declarations:
            if isinstance(effect, Detects):
                chain.coherent = effect.coherent
                break
            chain._add(effect)
        return chain

    def _add(self, effect: object) -> None:
        match effect:
            case Distorts(cause, model):
                place = "receiver" if self.noise else "antennas" if self.air else "transmitter"
                self.terms[place].append(Distorts(cause, in_units_of(self.gain, model)))
            case AddsNoise(variance) if self.air and "receiver" not in self.terms:
                self.noise += variance / self.gain**2
            case AddsNoise(variance):
                self._add(Distorts("other_noise", lambda _: Distortion(power=variance)))
            case Amplifies(gain):
                self.gain *= gain
            case Mixes() | Offsets():
                self.timing.append(effect)
            case Drifts() if self.crystal is None:
                self.crystal = effect
                self.timing.append(effect)
            case Propagates() if self.air is None:
                self.air = effect
            case Drifts() | Propagates():
                self.caveats.append("the formula follows one crystal and one channel, not two")
            case Interference():
                self.interferers.append(attrs.evolve(effect, power=effect.power / self.gain**2))
            case StartsLate(samples):
                self.start += samples
            case Demodulates():
                self.window = effect
            case Unmodelled(reason):
                self.caveats.append(reason)

    @property
    def channel(self) -> Channel:
        """That of ``air``, which must be known."""
        assert self.air is not None
        return self.air.channel

    @property
    def offsets(self) -> list[Offsets]:
        return [effect for effect in self.timing if isinstance(effect, Offsets)]

    @property
    def hardware(self) -> Hardware:
        return Hardware(numerology=self.numerology, noise=self.noise, **self.terms)

    def interference(self, noise: float = 1.0) -> NoiseCovariance | None:
        """All interferers, against a noise of this variance."""
        each = [attrs.evolve(one, power=one.power / noise) for one in self.interferers]

        def together(r: Real) -> Complex:
            own = (covariance_at(one, r, self.numerology) - np.eye(len(r)) for one in each)
            return sum(own, np.eye(len(r), dtype=complex))

        return together if len(each) > 1 else next(iter(each), None)

    def filters(self, channel: Channel, taps: int) -> Filters:
        """The users' filters, and then that of this channel."""
        compact, grid = Taps(channel), self.numerology
        length = filter_extent(compact.delay, grid, taps)[1]
        limits.check_elements(subcarriers=grid.subcarriers, taps=length)
        power = np.ones(channel.users) if self.power is None else self.power
        built = delay_filter(compact.delay, grid, taps)
        resampled = self.crystal.taps if self.crystal else 0
        return Filters(grid, built, power[:, None] * compact.powers(), self.offsets, resampled)

    @functools.cached_property
    def oscillators(self) -> Oscillators | None:
        """The users', unless nothing turns. Whoever follows their corrections sets those in it."""
        found = Oscillators(self.timing, self.channel.users, self.numerology)
        turns = found.linewidth or self.crystal or found.mixers.any() or self.channel.max_doppler
        return found if turns else None

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the paper's model is the whole truth."""
        assert self.air is not None
        grid, air = self.numerology, self.air
        shifted = air.delay_before or self.start or (self.window and self.window.framed)
        filtered = shifted or grid.oversampling == 1 or outruns_prefix(air.channel, grid, air.taps)
        return not (self.hardware or self.interferers or self.oscillators or filtered)

    def spectra(self, offset: Real | None = None) -> Complex:
        """(2, N, K, D): of the channel's taps, exact and filtered, with the users' timing."""
        assert self.air is not None
        grid, channel = self.numerology, self.air.channel
        if offset is None:
            offset = sum((one.delay for one in self.offsets), np.zeros(channel.users))
        spectra = Multipath(channel, grid, self.air.taps).spectra()
        return spectra * delay_response(grid.indices, offset[:, None], grid.subcarriers)

    def timing_error(self, clocks: Real | None, found: Integers) -> Real:
        """(T, K) in samples, behind a frame search: a frame found early makes every user late."""
        assert self.air is not None
        assert self.window is not None
        late = self.start + self.air.delay_after - self.window.delay - found[:, None]
        clocks = np.zeros(self.channel.users) if clocks is None else clocks
        return np.asarray(clocks + late / self.numerology.oversampling)


def outruns_prefix(channel: Channel, grid: Numerology, taps: int) -> bool:
    """Whether a channel's filter is longer than the prefix."""
    length = filter_extent(Taps(channel).delay, grid, taps)[1]
    return length - 1 > (grid.cp - grid.window) * grid.oversampling
