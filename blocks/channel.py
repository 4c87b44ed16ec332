"""The simulated air: the channel to a fluid antenna array, interferers, and noise."""

import itertools
import math
from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.blocks.receiver import FrameSearch
from ofdmfas.blocks.streams import in_ticks, in_time, numerology_of, side_of
from ofdmfas.channel.coupling import Coupled
from ofdmfas.dsp.delay_filter import filter_extent
from ofdmfas.dsp.drawing import add_gaussian
from ofdmfas.dsp.multipath import Multipath
from ofdmfas.dsp.ofdm import modulation
from ofdmfas.dsp.oscillator import Oscillator
from ofdmfas.errors import InputError, ModelWarning, WiringError, notify
from ofdmfas.model.channel import Channel, a_channel, as_positions, check_antennas
from ofdmfas.model.interference import Interference
from ofdmfas.model.taps import Taps, tap_powers
from ofdmfas.model.travel import Drive, Positioner
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Block, Flowgraph, Spec, stream, time_domain, tunable
from ofdmfas.runtime.block import fixed_in_a_run, keyword
from ofdmfas.runtime.stock import Fifo
from ofdmfas.theory.effects import SHARING_TAPS, TAPS, AddsNoise, Chain, Propagates, outruns_prefix
from ofdmfas.theory.rated import ratings_of
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole, kind, number, whole

MOST_CYCLES = 0.025  # of Doppler in a run, that users may take for their carrier offset


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class FluidChannel(Block):
    r"""Carries the users' samples over a multipath channel to M antennas that can move.

    $$
    y_m(t) = \sum_{k,l} g_{k,l} \, e^{j 2 \pi (f_{k,l} t - \mathbf{r}_m \cdot \mathbf{u}_{k,l})} \,
    x_k(t - p_{k,l})
    $$

    It filters samples, so a short prefix gives real interference, and a warning. The output
    ``positions`` tells where the antennas truly are; ticks on the way are tagged "moving".

    Args:
        paths: The plane waves of that equation (gain g, Doppler f, direction u, delay p), or any
            other ``Channel``.
        r: The commanded positions (M, 2), in wavelengths. Tunable.
        antennas: M, if a controller is to give the first r.
        taps: The length of each path's fractional-delay filter, whose span counts against the
            prefix; by default 16, or 12 where a filter at the users shares the prefix.
        speed: The antennas' speed, in wavelengths a tick; None is instant.
        switch_ticks: The ticks that a move takes instead, whatever its length.
        position_error: The standard deviation on each axis after each move, in wavelengths.
        advance: Samples of the filter's own delay to take back, for a tick of lag; that moves the
            receiver's window later. By default, where no frame search or ``Downlink`` follows, as
            many as let the prefix hold the most.
        variables: The values of a ``Channel``'s variables, by name. Tunable. They change at once,
            and one that is not given stands in the middle of its range.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, blocks, random_paths, run_block
        >>> channel = blocks.FluidChannel(random_paths(0), r=[[0, 0], [1, 0]])
        >>> x = np.ones((3, 5, 160), complex)
        >>> y, positions = run_block(channel, x, numerology=Numerology())
        >>> y.shape, positions[0].tolist()
        ((3, 2, 160), [[0.0, 0.0], [1.0, 0.0]])
    """

    paths: Channel = attrs.field(validator=a_channel, repr=False)
    r: Real | None = tunable("antenna xy", repr=False)
    antennas: int | None = keyword(None, whole(1, limits.ANTENNAS))
    taps: int | None = keyword(None, whole(1, limits.FILTER_TAPS))
    speed: float | None = keyword(None, number(1e-9))
    switch_ticks: int = keyword(0, whole(0, 10**6))
    position_error: float = keyword(0.0, number(0))
    advance: int | None = keyword(None, whole(0))
    variables: Values | None = tunable(kw_only=True, repr=False)
    heavy = True
    inputs = time_domain("user sample")
    outputs = {"output": time_domain("antenna sample"), "positions": stream("antenna xy")}
    _prompt = False

    def complete(self, flowgraph: Flowgraph) -> None:
        later = flowgraph.downstream(self)
        self._prompt = any(isinstance(block, FrameSearch | Downlink) for block in later)

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, Spec]:
        spec = specs["input"]
        if spec.axes["user"] != self.paths.users:
            raise WiringError(
                f"the paths are for {self.paths.users} users, but the input is {spec}"
            )
        antennas = self.antennas if self.r is None else len(as_positions(self.r))
        if antennas is None or self.antennas not in (None, antennas):
            raise InputError("give either the positions r, or the number of antennas")
        check_antennas(self.paths, antennas)
        grid, taps = numerology_of(spec), self._taps(spec)
        bulk, length = filter_extent(Taps(self.paths).delay, grid, taps)
        limits.check_elements(antennas=antennas, inputs=self.paths.users, taps=length)
        limits.check_elements(antennas=antennas, paths=np.size(self.paths.delay))
        advance = self.advance or 0
        crowded = spec.delay or outruns_prefix(self.paths, grid, taps)
        if self.advance is None and crowded and not self._prompt:
            advance = Chain.of(spec).filters(self.paths, taps).best_advance(spec.delay + bulk)
        check_whole("advance", advance, 0, grid.symbol_samples)
        delay = spec.delay + bulk - advance
        spec = spec.declare(Propagates(self.paths, taps, spec.delay, delay))
        spec = spec.replace(delay=delay, lag=spec.lag + bool(advance))
        spec = spec.declare(antenna_speed=self.speed, switch_ticks=self.switch_ticks)
        if isinstance(self.paths, Coupled):  # which a calibration would tell the receiver
            spec = spec.declare(coupling=self.paths.coupling)
        return (
            spec.replace(axes={"antenna": antennas, "sample": spec.axes["sample"]}),
            Spec({"antenna": antennas, "xy": 2}, dtype=float, numerology=grid),
        )

    def _taps(self, spec: Spec) -> int:
        return self.taps or (SHARING_TAPS if spec.delay else TAPS)

    def start(self) -> None:
        spec = self.specs["input"]
        grid, taps = spec.numerology, self._taps(spec)
        self._multipath = Multipath(self.paths, grid, taps)
        bulk = filter_extent(Taps(self.paths).delay, grid, taps)[0]
        self._advance = spec.delay + bulk - self.specs["output"].delay
        self._positioner = Positioner(
            Drive(self.speed, self.switch_ticks), self.position_error, self.rng
        )
        self._commanded: Real | None = None
        self._held: Values = NO_VARIABLES
        self._samples = Fifo(spec.axes["sample"] - self._advance)
        self._places, self._moving = Fifo(1), Fifo(1)
        self.caveats = _caveats(self.paths, self._multipath, spec, self._advance)
        for caveat in self.caveats:
            notify(caveat, ModelWarning)

    def work(self, x: Complex) -> tuple[Complex, Real]:
        if self.r is None:
            raise InputError("r is not set; pass it in, or connect a controller to it")
        if self.r is not self._commanded:
            self._commanded = self.r
            self._positioner.command(as_positions(self.r), self.tick)
        positions = self._positioner.positions(self.tick, len(x))
        moving = np.arange(self.tick, self.tick + len(x)) < self._positioner.arrival
        tick = self.tick
        if self._advance:
            x = in_ticks(self._samples(in_time(x)), self.specs["input"]).copy()
            positions, moving, tick = self._places(positions), self._moving(moving), tick - 1
        self.tag("moving", moving)
        late, y = 0, []
        if (variables := self.variables or NO_VARIABLES) is not self._held:
            if late := int(self._advance > 0):  # the first tick is the last one before the change
                y.append(self._multipath(x[:1], tick, positions[0]))
            self._multipath.hold(variables)
            self._held = variables
        if len(x) > late:
            y.append(self._filtered(x[late:], tick + late, positions[late:]))
        return np.concatenate(y) if late else y[0], positions

    def _filtered(self, x: Complex, tick: int, positions: Real) -> Complex:
        if not (positions[0] != positions[-1]).any() or not x.any():  # silence needs no new taps
            return self._multipath(x, tick, positions[0])
        starts = np.flatnonzero(np.diff(positions, axis=0, prepend=np.nan).any((1, 2)))
        pieces = zip(starts.tolist(), np.split(x, starts[1:]), strict=True)
        y = [self._multipath(piece, tick + at, positions[at]) for at, piece in pieces]
        return np.concatenate(y)

    @property
    def travel(self) -> float:
        """The wavelengths that the antennas have been sent so far, all together."""
        return self._positioner.travel


def _caveats(channel: Channel, multipath: Multipath, spec: Spec, advance: int) -> list[str]:
    """Why the waveform will not follow the linear model, if it will not."""
    grid, caveats = spec.numerology, []
    span = multipath.span + spec.delay - min(advance, multipath.first)
    needed = math.ceil(span / grid.oversampling) + grid.window
    if needed > grid.cp:
        caveats.append(
            f"a CP of {grid.cp} is too short for the delays and their filter"
            f"{' and the window' * bool(grid.window)}, so symbols "
            f"interfere; a CP of {needed} is needed{_or_less_delay(channel, needed - grid.cp)}"
        )
    if grid.oversampling == 1 and (error := multipath.error()) > 1e-4:
        caveats.append(
            f"at oversampling 1 the delay filter is off by {10 * math.log10(error):.0f} dB; "
            "use oversampling 2, or more guard subcarriers"
        )
    return caveats


def _or_less_delay(channel: Channel, excess: int) -> str:
    """The other mend, where the delay before the first path is what the prefix cannot hold."""
    first = np.min(channel.delay, axis=1, where=tap_powers(channel) > 0, initial=np.inf)
    if not excess / 2 <= first.min() < np.inf or first.min() < 1:
        return ""
    return f", or remove the {first.min():.4g} samples that all paths share (file.remove_delay)"


class _AtTheArray(Block):
    """Takes the antennas' samples, and their positions, by default from the channel upstream."""

    heavy = True
    inputs = {
        "input": time_domain("antenna sample"),
        "positions": stream("antenna xy", optional=True),
    }

    def complete(self, flowgraph: Flowgraph) -> None:
        flowgraph.imply(self.positions, flowgraph.upstream(self))


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Downlink(_AtTheArray):
    """Carries the array's samples to the users, back through the ``FluidChannel`` upstream.

    It has the same paths, filter and ``positions``. A user mixes down with the oscillator that it
    sends with, so its carrier offset turns the downlink the other way.

    Args:
        calibration_error: The rms of the complex factor, less 1, by which each antenna's and each
            user's chain differs between sending and receiving. It is drawn once a run.

    Example:
        >>> from ofdmfas import flows
        >>> loop = flows.build_loop({"control.csi": "reciprocal"})
        >>> print(loop.flowgraph.spec(loop.flowgraph.blocks["downlink"]))
        time(user=5, sample=160)
    """

    calibration_error: float = keyword(0.0, number(0, 1))
    outputs = time_domain("user sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec, chain = specs["input"], Chain.of(specs["input"])
        if chain.air is None or chain.power is None:
            raise WiringError("put a Transmitter and a FluidChannel upstream of it")
        ratings, hears_dc = ratings_of(spec), spec.numerology.active[0]
        one_way = {
            "impairments.dc_offset_db without 0 in ofdm.nulls": ratings.hardware.dc and hears_dc,
            "impairments.timing_offset": chain.offsets,
            "impairments.phase_noise": chain.oscillators and chain.oscillators.linewidth,
            "impairments.crystal_ppm": chain.crystal,
            "impairments.start_offset": chain.start,
            "impairments.rx_gain_db": ratings.tolerances.rx_gain_db,
            "interference.sources": chain.interferers,
        }
        if found := [key for key in one_way if one_way[key]]:
            raise InputError(f"a reciprocal link cannot serve {' or '.join(found)}")
        bulk = filter_extent(Taps(chain.channel).delay, spec.numerology, chain.air.taps)[0]
        axes = {"user": chain.channel.users, "sample": spec.axes["sample"]}
        return spec.replace(axes=axes, delay=spec.delay + bulk)

    def start(self) -> None:
        spec, users = self.specs["input"], self.specs["output"].shape[0]
        chain, grid = Chain.of(spec), spec.numerology
        assert chain.air is not None
        cfo = chain.oscillators.mixers.sum(0) if chain.oscillators else np.zeros(users)
        doppler = chain.channel.max_doppler
        if cfo.any() and doppler and doppler * grid.centre(self.horizon or math.inf) > MOST_CYCLES:
            raise InputError(
                "a user cannot tell Doppler from its carrier offset by the downlink, and they turn "
                "the uplink opposite ways; leave out impairments.cfo or the fading "
                "(impairments.doppler, speed_kmh, channel.lifetime), or run at most "
                f"{MOST_CYCLES / doppler * grid.fft_size / grid.symbol_samples:,.0f} symbols"
            )
        self._multipath = Multipath(chain.channel, grid, chain.air.taps, reverse=True)
        self._oscillator, self._ringing = Oscillator(-cfo, grid) if cfo.any() else None, False
        self._array, self._users = (
            add_gaussian(np.ones((1, size, 1), spec.dtype), self.calibration_error**2, self.rng)
            for size in (spec.shape[0], users)
        )

    def work(self, x: Complex, positions: Real) -> Complex:
        if not (self._ringing or x.any()):  # as on all ticks with data
            return np.zeros((len(x), *self.specs["output"].shape), x.dtype)
        self._ringing = bool(x[-1].any())
        y = self._multipath(x * self._array, self.tick, positions[0])
        y *= self._users
        return self._oscillator.mix(y, self.tick) if self._oscillator else y


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Interferers(_AtTheArray):
    """Adds interferers' OFDM symbols of Gaussian values, as the antennas receive them.

    They are in step with ours, and their delays are taken to fit the prefix. ``positions`` are
    by default those of the channel upstream.

    Args:
        interference: The sources' channel, and their power on each active subcarrier.

    Example:
        >>> from ofdmfas import Interference, blocks, flows, random_paths
        >>> jammer = Interference(random_paths(1, users=1), power=100)
        >>> loop = flows.build_loop({"control.scheme": "fpa"})
        >>> loop.flowgraph.insert(blocks.Interferers(jammer), after=loop.channel)
        >>> flows.run(loop, symbols=300).verdict
        'passed'
    """

    interference: Interference = attrs.field(
        validator=kind(Interference, "an Interference"), repr=False
    )
    outputs = time_domain("antenna sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        numerology_of(specs["input"])
        return specs["input"].declare(self.interference)

    def start(self) -> None:
        if "positions" not in self.specs:
            raise WiringError("put it after a channel, or connect the antennas' positions")
        spec = self.specs["input"]
        self._modulate = modulation(spec.numerology, spec.dtype)
        # Half a prefix late, so that a frame search may place the window either way.
        self._late = Fifo(spec.numerology.cp * spec.numerology.oversampling // 2)
        self._known: tuple[Real, Complex] = np.empty(0), np.empty(0, complex)

    def work(self, y: Complex, positions: Real) -> Complex:
        grid, sources = self.specs["input"].numerology, len(self.interference.power)
        sent = self.rng.standard_normal((len(y), grid.subcarriers, sources, 2)).view(complex)
        sent = sent[..., 0].transpose(2, 0, 1).astype(y.dtype, order="C")[:, :, None]
        heard = np.zeros((*y.shape[:2], grid.subcarriers), y.dtype)
        moves = np.flatnonzero((positions[1:] != positions[:-1]).any((1, 2))) + 1
        for first, stop in itertools.pairwise([0, *moves, len(y)]):
            for g, symbols in zip(self._channel(positions[first]), sent, strict=True):
                heard[first:stop] += g * symbols[first:stop]
        late = self._late(in_time(self._modulate(heard)))
        return np.asarray(y + in_ticks(late, self.specs["input"]))

    def _channel(self, r: Real) -> Complex:
        """(J, M, N), for symbols whose two parts have unit variance each."""
        if not np.array_equal(r, self._known[0]):
            grid, sources = self.specs["input"].numerology, self.interference
            g = sources.channel.response(r, grid) * np.sqrt(sources.power / 2)
            self._known = r, (g.T * grid.active).astype(self.specs["input"].dtype, order="C")
        return self._known[1]


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Noise(Block):
    r"""Adds white Gaussian noise.

    $$y = x + z, \quad z \sim \mathcal{CN}(0, \sigma^2)$$

    The DFT is unitary, so each subcarrier has the same variance as a sample.

    Args:
        variance: The variance of a sample, linear. Tunable; the estimator and the controller
            downstream read its first value.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, run_block
        >>> y = run_block(blocks.Noise(4), np.zeros((1000, 1, 160), complex))
        >>> round(float(y.var()), 1)
        4.0
    """

    variance: float = tunable(default=1.0, validator=number(0))
    heavy = True
    inputs = outputs = stream()

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"].declare(AddsNoise(self.variance))
        if side_of(spec) == "user":  # which reaches the antennas only through the channel
            return spec
        return spec.declare(noise_variance=spec.metadata.get("noise_variance", 0) + self.variance)

    def work(self, x: Complex) -> Complex:
        return add_gaussian(x, self.variance, self.rng)
