"""Something real in the place of the channel and the noise."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.blocks.air.channel import FluidChannel
from ofdmfas.blocks.streams import framed, lagged_output, numerology_of
from ofdmfas.channel.positioner import Positioner
from ofdmfas.dsp.framing import GuidedFramer, lag_for
from ofdmfas.errors import InputError, WiringError
from ofdmfas.io.radio import Radio
from ofdmfas.model.preamble import Preamble
from ofdmfas.model.travel import Drive
from ofdmfas.numerics.arrays import Array, Complex, Real
from ofdmfas.runtime import Block, Spec, time_domain, tunable
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.runtime.lag import Fifo
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, finite_array, whole
from ofdmfas.validation.settings import same_as

LONGEST_DELAY = 8192  # samples, by default


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class RadioLink(Block):
    """Sends the users' samples through a ``Radio``, and finds the symbols in what comes back.

    It needs a ``PilotInserter`` upstream that sends preambles. The output lags by ``max_delay``
    and 9 ticks more, and a controller's latency grows by as much.

    antennas      M
    r             tunable: the commanded positions (M, 2), which the radio is told
    max_delay     the samples by which the radio may delay the stream and hold it back, together
    speed         the antennas', in wavelengths a tick; None is instant
    switch_ticks  that a move takes instead, whatever its length
    """

    radio: Radio = attrs.field(validator=lambda _, __, radio: check_radio(radio), repr=False)
    antennas: int = attrs.field(validator=whole(1, limits.ANTENNAS), kw_only=True)
    r: Real | None = tunable("antenna xy", kw_only=True, repr=False)
    max_delay: int = attrs.field(default=LONGEST_DELAY, validator=whole(0, 2**22), kw_only=True)
    speed: float | None = same_as(FluidChannel, "speed", kw_only=True)
    switch_ticks: int = same_as(FluidChannel, "switch_ticks", kw_only=True)
    inputs = time_domain("user sample")
    outputs = time_domain("antenna sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        if "power" not in spec.metadata:
            raise WiringError("put a PilotInserter upstream, for the preambles")
        spec = spec.replace(axes={"antenna": self.antennas, "sample": spec.axes["sample"]})
        return framed(spec, lag_for(self.max_delay, numerology_of(spec))).declare(
            **Drive(self.speed, self.switch_ticks).metadata
        )

    def start(self) -> None:
        given, spec = self.specs["input"], self.specs["output"]
        preamble = Preamble(given.axes["user"], spec.numerology)
        self._framer = GuidedFramer(preamble, self.antennas, spec.dtype, self.max_delay, self._more)
        self._positioner, self._moving = (
            Positioner(Drive(self.speed, self.switch_ticks), 0.0, self.rng),
            Fifo(spec.lag - given.lag),
        )
        self._commanded: Real | None = None
        self._surplus = 0
        getattr(self.radio, "start", lambda: None)()

    def work(self, x: Complex) -> tuple[Array, ...]:
        if self.r is not None and not np.array_equal(self.r, self._commanded):  # type: ignore[arg-type]
            self._commanded = self.r
            self._positioner.command(self.r, self.tick)
            self.radio.move(self.r)
        self.tag(
            "moving",
            self._moving(np.arange(self.tick, self.tick + len(x)) < self._positioner.arrival),
        )
        self._framer.feed(self._exchange(x, self.tick))
        self._framer.expect(self.tick, self.tags["preamble"])
        return lagged_output(self, lambda tick, stop: self._framer.take(tick, stop)[:1])

    def close(self) -> None:
        getattr(self.radio, "close", lambda: None)()

    @property
    def travel(self) -> float:
        """The wavelengths that the antennas have been sent so far, all together."""
        self._require_run()
        return self._positioner.travel

    def _more(self) -> Complex:
        spec = self.specs["input"]
        y = self._exchange(np.zeros((0, *spec.shape), spec.dtype), self.tick + self.ticks)
        if not y.size:
            raise TimeoutError(
                f"the radio holds back more than max_delay, {self.max_delay:,} samples, allows"
            )
        return y

    def _exchange(self, x: Complex, tick: int) -> Complex:
        raw = as_samples(self.radio.exchange(x, tick), self.antennas)
        self._surplus += raw.shape[1] - len(x) * x.shape[2]
        if self._surplus > 4 * self.max_delay + 2**16:
            raise InputError(
                "the radio returns far more samples than it gets; it must keep to our pace"
            )
        return raw


def check_radio(radio: object) -> None:
    check_kind("radio", radio, Radio, "an object with exchange(x, tick) and move(r)")


def as_samples(returned: ArrayLike, antennas: int) -> Complex:
    """(M, samples) from what a radio's ``exchange`` gave."""
    y = finite_array("what the radio returns", returned, complex)
    if y.ndim not in (2, 3) or y.shape[-2] != antennas:
        raise InputError(
            f"the radio must return (ticks, {antennas}, samples) or ({antennas}, samples), got "
            f"{y.shape}"
        )
    return y if y.ndim == 2 else y.swapaxes(0, 1).reshape(antennas, -1)
