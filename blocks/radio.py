"""Something real in the place of the channel and the noise."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from ofdmfas.blocks.channel import FluidChannel
from ofdmfas.blocks.streams import framed, lagged_output, numerology_of
from ofdmfas.dsp.framing import lag_for
from ofdmfas.errors import InputError, WiringError
from ofdmfas.io.radio import BurstRadio, Radio
from ofdmfas.model.aperture import Aperture, an_aperture
from ofdmfas.model.synchronization import ClockCorrection, Preamble
from ofdmfas.model.travel import Drive, Positioner, route
from ofdmfas.numerics.arrays import Array, Complex, Real
from ofdmfas.radio.bursts import Bursts
from ofdmfas.radio.carrier import Carrier, Health
from ofdmfas.radio.settings import LEVEL_DBFS, RadioKeys
from ofdmfas.radio.streaming import Streaming
from ofdmfas.runtime import Block, Spec, Update, stream, time_domain, tunable
from ofdmfas.runtime.block import fixed_in_a_run, keyword
from ofdmfas.runtime.stock import Fifo
from ofdmfas.theory.rated import ratings_of, with_ratings
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, per_user, whole
from ofdmfas.validation.settings import same_as

SENT_TAGS = ("data", "pilot", "preamble")


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class _Link(Block):
    """All that does not depend on the kind of radio."""

    radio: Any = attrs.field(
        validator=lambda link, _, it: check_kind("radio", it, *link._kind), repr=False
    )
    antennas: int = attrs.field(validator=whole(1, limits.ANTENNAS), kw_only=True)
    r: Real | None = tunable("antenna xy", kw_only=True, repr=False)
    max_delay: int = same_as(RadioKeys, "max_delay", kw_only=True)
    speed: float | None = same_as(FluidChannel, "speed", kw_only=True)
    switch_ticks: int = same_as(FluidChannel, "switch_ticks", kw_only=True)
    level_dbfs: float | None = same_as(RadioKeys, "level_dbfs", default=LEVEL_DBFS, kw_only=True)
    region: Aperture | None = keyword(None, an_aperture, repr=False)
    health: Health | None = attrs.field(default=None, init=False, repr=False)
    _kind: ClassVar[tuple[type, str]]
    inputs = time_domain("user sample")
    outputs = {"output": time_domain("antenna sample"), "positions": stream("antenna xy")}

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, Spec]:
        spec = specs["input"]
        if "power" not in spec.metadata:
            raise WiringError("put a PilotInserter upstream, for the preambles")
        spec = spec.replace(axes={"antenna": self.antennas, "sample": spec.axes["sample"]})
        received = with_ratings(self._received(spec), radio=True, unwatched=not self._reports)
        axes = {"antenna": self.antennas, "xy": 2}
        return received, Spec(axes, dtype=float, numerology=spec.numerology)

    def start(self) -> None:
        given, spec = self.specs["input"], self.specs["output"]
        grid, power, lag = spec.numerology, given.metadata["power"], spec.lag - given.lag
        strongest = max(float(power.max()) * grid.active.sum() / grid.fft_size, 1e-300)
        level = self.level_dbfs
        gain = 1.0 if level is None else float(np.sqrt(10 ** (level / 10) / strongest))
        self.health = Health(gain, grid, self.antennas)
        link = Preamble(len(power), grid), power, self.antennas, spec.dtype, self.max_delay
        self._carrier = self._make_carrier(self.radio, self.health, *link)
        self._positioner = Positioner(ratings_of(spec).drive, 0.0, self.rng)
        self._commanded: Real | None = None
        self._positions: Real = np.zeros((self.antennas, 2))
        self._late = {name: Fifo(lag) for name in ("moving", "positions", *SENT_TAGS)}
        self._astray, self._origin = False, 0
        getattr(self.radio, "start", lambda: None)()

    def work(self, x: Complex) -> tuple[Array, ...]:
        if self.r is not None and not np.array_equal(self.r, self._commanded):  # type: ignore[arg-type]
            self._move(self.r)
        self._send(x)
        now = {name: self.tags[name] for name in SENT_TAGS} | {
            "moving": np.arange(self.tick, self.tick + len(x)) < self._positioner.arrival,
            "positions": np.repeat(self._positions[None], len(x), axis=0),
        }
        late = {name: fifo(now[name]) for name, fifo in self._late.items()}
        self.tag("moving", late["moving"])
        return lagged_output(self, lambda tick, stop: self._take(tick, stop, late))

    def close(self) -> None:
        try:
            self._carrier.close()
        finally:
            getattr(self.radio, "close", lambda: None)()

    @property
    def travel(self) -> float:
        """The wavelengths that the antennas have been sent so far, all together."""
        return self._positioner.travel

    @property
    def _reports(self) -> bool:
        return hasattr(self.radio, "arrived")

    def _received(self, spec: Spec) -> Spec:
        raise NotImplementedError

    def _make_carrier(self, *common: Any) -> Carrier:
        raise NotImplementedError

    def _send(self, x: Complex) -> None:
        self._carrier.send(x, self.tags["preamble"])

    def _move(self, r: Real) -> None:
        """Where the controller waits for the antennas, it has also routed them."""
        before, self._commanded = self._commanded, r
        if before is not None and getattr(self.radio, "fixed", False):
            raise InputError("nothing moves these antennas; use the scheme fpa, or give motors")
        ours = ratings_of(self.specs["output"]).untimed and (self._reports or self.speed)
        for place in route(before if ours else None, r, self.region):
            self._positioner.command(place, self.tick)
            reported = self._carrier.move(place)
            # One that stands still stays the phase reference, whatever its encoder's noise.
            still = before is not None and (place == before).all(1, keepdims=True)
            self._positions, before = np.where(still, self._positions, reported), place

    def _take(self, tick: int, stop: int, late: Mapping[str, Array]) -> tuple[Array, ...]:
        """After a loss, neither pilots nor data count until a preamble has been found."""
        received, void = self._carrier.take(tick, stop), np.full(stop - tick, self._astray)
        for index in np.flatnonzero(received.unlocked | late["preamble"]):
            void[index:] = self._astray = bool(received.unlocked[index])
        if void.any():
            self.tag("unlocked", received.unlocked)
            self.tag("slipped", received.slipped)
            for name in ("data", "pilot"):
                self.tag(name, late[name] & ~void)
        self._origin = self._origin if tick else int(received.skipped[0])
        if (skipped := (received.skipped - self._origin) * ~received.unlocked).any():
            self.tag("skipped", skipped)
        return received.samples, late["positions"]


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class RadioLink(_Link):
    """Sends the users' samples through a ``Radio``, and finds the symbols in what comes back.

    It needs a ``PilotInserter`` upstream that sends preambles. The output lags by ``max_delay``
    and 10 ticks more, and a controller's latency grows by as much. ``positions`` are those that
    the radio reports, or else those commanded. Lost ticks are tagged "unlocked", and the first
    of them "slipped". The value of "skipped" counts the radio's samples that no tick holds.
    Once it has started, ``health`` has its lock, its level and its faults.

    Args:
        radio: The far side, as a ``Radio``.
        antennas: The number of antennas M.
        r: The commanded positions (M, 2) in wavelengths, which the radio is told. Tunable.
        max_delay: The samples by which the radio may delay the stream and hold it back, together.
        speed: The antennas' speed, in wavelengths a tick; None is instant.
        switch_ticks: The ticks that a move takes instead, whatever its length.
        level_dbfs: The strongest user's mean power at its limit, in dB of full scale; None scales
            nothing.
        region: The aperture whose spacing the antennas keep on their way, if they report their
            arrival.
        paced: Whether the far side must be fed while the controller computes; None finds out.
        clock_correction: As for a ``Crystal``, but for real ones, which drift without bound.
            Tunable.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Flowgraph, blocks, flows
        >>> class Cable:  # from one user to one antenna, with a little noise
        ...     rng = np.random.default_rng(0)
        ...     def move(self, r):
        ...         pass
        ...     def exchange(self, x, tick):
        ...         return x + 0.01 * self.rng.standard_normal((*x.shape, 2)) @ [1, 1j]
        >>> source, transmitter = blocks.SymbolSource(users=1), blocks.Transmitter()
        >>> link, receiver = blocks.RadioLink(Cable(), antennas=1), blocks.Receiver(scheme="fpa")
        >>> fg = Flowgraph()
        >>> fg.connect(source, transmitter, link, receiver)
        >>> fg.connect(source, receiver.reference)
        >>> fg.control(receiver, transmitter, link)
        >>> flows.run(fg, symbols=400).mse < 0.1
        True
    """

    paced: bool | None = same_as(RadioKeys, "paced", kw_only=True)
    clock_correction: Real | None = tunable("user term", kw_only=True, repr=False)
    _kind = Radio, "an object with exchange(x, tick) and move(r)"

    def on_update(self, update: Update) -> None:
        grid, streaming = self.specs["input"].numerology, self._streaming
        if "clock_correction" in update.values and self.clock_correction is not None:
            streaming.correct(ClockCorrection(self.clock_correction, update.tick, grid))
        if "cfo" in update.values:
            streaming.retune(per_user("cfo", update.values["cfo"], self.specs["input"].shape[0]))

    def _received(self, spec: Spec) -> Spec:
        spec = framed(spec, lag_for(self.max_delay, numerology_of(spec)) + 1)
        if not self._reports:
            spec = spec.declare(antenna_speed=self.speed, switch_ticks=self.switch_ticks)
        return with_ratings(spec, slips=True, untimed=self._reports)

    def _make_carrier(self, *common: Any) -> Carrier:
        self._streaming = Streaming(*common, paced=self.paced)
        self._streaming.end = self.horizon or self._streaming.end
        return self._streaming

    def _send(self, x: Complex) -> None:
        if not self.tags.marks:  # the zeros that flush the lag
            self._streaming.end = min(self._streaming.end, self.tick)
        super()._send(x)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class BurstLink(_Link):
    """Sends the users' samples through a ``BurstRadio``, which need not wait for us.

    Each chunk leaves as a timed burst, between training symbols from which each user's carrier and
    clock are followed and undone. Antennas move between bursts, and take no ticks. Its ports, its
    tags and its other parameters are those of ``RadioLink``.

    Args:
        radio: The device, as a ``BurstRadio``.
        antennas: The number of antennas M.
        r: The commanded positions (M, 2), in wavelengths. Tunable.
        max_delay: The samples by which the radio may delay and hold back, together; also a stream's
            lead.
        speed: The antennas' speed, in wavelengths a tick; None is instant.
        switch_ticks: The ticks that a move takes instead, whatever its length.
        level_dbfs: The strongest user's mean power at its limit, against samples of magnitude 1: by
            default -15, at which a DAC does not clip.
        region: Where the antennas may stand: a ``Region``, ``Ports`` or any ``Aperture``.
        lead: The least samples by which a burst is ahead of the device's clock, once it is built.
        burst_ticks: The most ticks in one burst.
        settle_s: The guard time at a burst's start, in seconds.

    Example:
        >>> from ofdmfas import flows
        >>> from examples.virtual_bench import VirtualBench  # in a clone
        >>> type(flows.build_loop(radio=VirtualBench()).channel).__name__
        'BurstLink'
    """

    lead: int = same_as(RadioKeys, "lead", kw_only=True)
    burst_ticks: int = same_as(RadioKeys, "burst_ticks", kw_only=True)
    settle_s: float = same_as(RadioKeys, "settle_s", kw_only=True)
    _kind = BurstRadio, "an object with now(), burst(x, at) and move(r)"

    def _received(self, spec: Spec) -> Spec:
        return with_ratings(framed(spec, 0).declare(framed=False), bursts=True, untimed=True)

    def _make_carrier(self, *common: Any) -> Carrier:
        drive = Drive(self.speed, self.switch_ticks)
        guard = round(self.settle_s * self.specs["input"].numerology.sample_rate)
        return Bursts(*common, lead=self.lead, longest=self.burst_ticks, guard=guard, drive=drive)
