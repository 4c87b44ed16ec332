"""What blocks truly do to the signal, as they declare it on the stream for the formula alone.

``Chain.of`` reads a stream's declarations in order, and assembles the theory of all together.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import attrs
import numpy as np

from ofdmfas.dsp.delay_filter import delay_filter, filter_extent
from ofdmfas.dsp.multipath import Multipath
from ofdmfas.model import Design, Interference, Numerology
from ofdmfas.model.channel import Channel, delay_response
from ofdmfas.model.interference import NoiseCovariance, covariance_at
from ofdmfas.model.synchronization import ClockCorrection
from ofdmfas.model.taps import Taps
from ofdmfas.numerics.arrays import Complex, Integers, Real
from ofdmfas.runtime import Spec
from ofdmfas.theory.energy import EnergyTheory
from ofdmfas.theory.hardware import Hardware, Model, in_units_of
from ofdmfas.theory.impaired import ImpairedTheory, Lags, Oscillators
from ofdmfas.theory.leakage import Filters
from ofdmfas.theory.linear import LinearTheory, Moment
from ofdmfas.theory.prediction import Budget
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


@attrs.define(eq=False, slots=False)
class Chain:
    """All from the modulators to the detector. Levels are those before the receiver's ``gain``.

    air     the channel, if it is known
    start   the samples of the stream by which all comes late
    power   (K,): the users' limits, or None if no pilots tell them
    """

    numerology: Numerology
    power: Real | None
    air: Propagates | None = None
    window: Demodulates | None = None
    coherent: bool = True
    gain: float = 1.0
    noise: float = 0.0
    start: int = 0
    linewidth: float = 0.0
    crystal: Drifts | None = None
    offsets: list[Offsets] = attrs.Factory(list)
    interferers: list[Interference] = attrs.Factory(list)
    caveats: list[str] = attrs.Factory(list)
    _terms: dict[str, list[Distorts]] = attrs.Factory(
        lambda: {"transmitter": [], "antennas": [], "receiver": []}
    )
    _mixers: list[Real] = attrs.Factory(list)
    _behind: list[Real] = attrs.Factory(list)
    _crystal_row: int | None = None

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
        grid = self.numerology
        match effect:
            case Distorts(cause, model):
                place = "receiver" if self.noise else "antennas" if self.air else "transmitter"
                self._terms[place].append(Distorts(cause, in_units_of(self.gain, model)))
            case AddsNoise(variance) if self.air and not self._terms["receiver"]:
                self.noise += variance / self.gain**2
            case AddsNoise(variance):
                self._add(Distorts("other_noise", lambda _: Distortion(power=variance)))
            case Amplifies(gain):
                self.gain *= gain
            case Mixes(cfo, linewidth):
                self._mixers.append(cfo)
                self._behind.append(0 * cfo)
                self.linewidth += linewidth
            case Drifts(ppm, taps) if self.crystal is None:
                self._behind = [delay + taps // 2 for delay in self._behind]
                self.crystal, self._crystal_row = effect, len(self._mixers)
                self._add(Mixes(ppm * grid.spacings_a_ppm))
            case Offsets(delay, taps):
                lags = delay * grid.oversampling + delay_filter(delay, grid, taps).bulk
                self._behind = [before + lags for before in self._behind]
                self.offsets.append(effect)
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
    def hardware(self) -> Hardware:
        return Hardware(numerology=self.numerology, noise=self.noise, **self._terms)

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
        return Filters(
            numerology=grid,
            channel=delay_filter(compact.delay, grid, taps),
            power=power[:, None] * compact.powers(),
            offsets=self.offsets,
            resampled=self.crystal.taps if self.crystal else 0,
        )

    @functools.cached_property
    def oscillators(self) -> Oscillators | None:
        """The users', unless nothing turns. Whoever follows their corrections sets those in it."""
        assert self.air is not None
        none, turns = np.zeros(self.air.channel.users), self.linewidth or self.crystal
        if not (turns or np.any(self._mixers) or self.air.channel.max_doppler):
            return None
        return Oscillators(
            mixers=np.reshape(self._mixers, (-1, len(none))),
            behind=np.reshape(self._behind, (-1, len(none))),
            crystal=self._crystal_row,
            ppm=self.crystal.ppm if self.crystal else none,
            linewidth=self.linewidth,
            correction=none,
            clock=ClockCorrection.none(len(none), self.numerology),
        )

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

    def theory(self, spectra: Complex, symbols: Statistics) -> LinearTheory:
        """The linear one wherever that will do, since it is quicker."""
        assert self.air is not None
        assert self.window is not None
        air, grid = self.air, self.numerology
        if self.is_linear:
            return LinearTheory(air.channel, spectra, grid, self.noise)
        return ImpairedTheory(
            air.channel,
            spectra,
            hardware=self.hardware,
            filters=self.filters(air.channel, air.taps),
            lags=Lags(air.delay_before, self.window.delay, self.start * (not self.window.framed)),
            oscillators=self.oscillators,
            symbols=symbols,
            aliased=grid.oversampling == 1 and air.taps >= SHARING_TAPS,
            interference=self.interference(),
        )

    def energy_theory(self) -> EnergyTheory:
        """That of an energy detector. What it has no term for goes into ``caveats``."""
        assert self.air is not None
        air, grid = self.air, self.numerology
        left_out = [cause for terms in self._terms.values() for cause, _ in terms]
        left_out += ["short prefix"] * outruns_prefix(air.channel, grid, SHARING_TAPS // 2)
        self.caveats += [f"the formula for energies has no term for the {one}" for one in left_out]
        spectra = self.spectra()[1, grid.active]
        others = self.interference(self.noise or 1)
        return EnergyTheory(Taps(air.channel), spectra, grid, self.noise, others, self.oscillators)

    def timing_error(self, clocks: Real | None, found: Integers) -> Real:
        """(T, K) in samples, behind a frame search: a frame found early makes every user late."""
        assert self.air is not None
        assert self.window is not None
        late = self.start + self.air.delay_after - self.window.delay - found[:, None]
        clocks = np.zeros(self.air.channel.users) if clocks is None else clocks
        return np.asarray(clocks + late / self.numerology.oversampling)

    def budget(self, design: Design, symbols: Statistics, weights: Real) -> Budget:
        """The terms of a design at time 0, with no run."""
        theory = self.theory(self.spectra(), symbols)
        z = np.vander([-1.0 + 0j], theory.variation.terms, increasing=True)
        expected, budget = theory.expect(design, 0, Moment(0, z.repeat(len(design.b), 0))), Budget()
        budget.add(expected, 1, (abs(expected.a @ z[0] - weights) ** 2).sum(2))
        return budget


def outruns_prefix(channel: Channel, grid: Numerology, taps: int) -> bool:
    """Whether a channel's filter is longer than the prefix."""
    length = filter_extent(Taps(channel).delay, grid, taps)[1]
    return length - 1 > (grid.cp - grid.window) * grid.oversampling
