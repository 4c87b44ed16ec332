"""Samples to and from GNU Radio, or any program that speaks its ZeroMQ stream format."""

from collections.abc import Mapping
from typing import Any

import attrs

from ofdmfas.blocks.streams import CHANNEL_AXES, pass_on
from ofdmfas.errors import InputError, ResultWarning, notify
from ofdmfas.io.sigmf.extension import channels_and_samples, foreign_spec, note_partial
from ofdmfas.io.zmq import Socket, StreamReceiver, StreamSender
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, time_domain
from ofdmfas.runtime.block import LIVE, fixed_in_a_run, keyword
from ofdmfas.validation import limits
from ofdmfas.validation.checks import flag, number, one_of, whole

DROPS = "a GNU Radio flowgraph that exits drops what it has not sent within a second"


@attrs.define(eq=False, kw_only=True, field_transformer=fixed_in_a_run)
class _End(Block):
    """What both ends of a link are set up with."""

    pass_tags: bool = attrs.field(default=False, validator=flag)
    key: str = ""
    timeout: float = attrs.field(default=10.0, validator=number(1e-3, 1e6))

    @property
    def endpoint(self) -> str:
        """Once started: the address in use, with the port that a ``*`` has chosen."""
        return self._socket.endpoint

    def _open(self, address: str, pattern: str, bind: bool) -> Socket:
        if self.key and pattern not in ("pub", "sub"):
            raise InputError(f"a key is for the patterns pub and sub, not for {pattern}")
        self._socket = Socket(address, pattern, bind=bind, key=self.key, timeout=self.timeout)
        self._socket.stopping = self._context.stopping
        return self._socket


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class ZeroMQSink(_End):
    """Feeds GNU Radio's ZMQ PULL or SUB Source of type complex.

    Its vector length is the number of channels.

    Args:
        address: The socket's address.
        pass_tags: Whether to send tags. It must be set alike on both sides.
        key: The topic, for "pub".
        timeout: The seconds after which a wait for the other side ends the run.
        pattern: "push", or "pub", which waits for a first subscriber.
        bind: Whether this side binds the address; otherwise it connects.
        padding: The zero samples sent at the end, in whole ticks, to flush what the other side
            holds back.

    Example:
        >>> from ofdmfas import Flowgraph, blocks
        >>> fg = Flowgraph()  # nothing is opened until it runs
        >>> sink = blocks.ZeroMQSink("tcp://127.0.0.1:5555")
        >>> fg.connect(blocks.SymbolSource(), blocks.Modulator(), sink)
    """

    address: str = "tcp://127.0.0.1:5555"
    pattern: str = keyword("push", one_of("push", "pub"))
    bind: bool = keyword(True, flag)
    padding: int = keyword(8192, whole(0, 2**22), on_setattr=LIVE)
    name: str | None = keyword("zeromq_sink", repr=False)
    inputs = time_domain()

    def start(self) -> None:
        link = self._open(self.address, self.pattern, self.bind)
        self._sender = StreamSender(link, pass_tags=self.pass_tags)

    def work(self, samples: Complex) -> None:
        shape = channels_and_samples(self.specs["input"])
        try:
            self._sender.send(samples.reshape(len(samples), *shape), self.tags)
        except TimeoutError:
            if not self._socket.stopping.is_set():
                raise

    def close(self) -> None:
        if not self._sender.close(self.padding, self.timeout):
            notify(f"the last samples for {self.endpoint} were not taken within {self.timeout:g} s")


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class ZeroMQSource(_End):
    """Takes samples from GNU Radio's ZMQ PUSH or PUB Sink of type complex.

    Args:
        address: The socket's address.
        pass_tags: Whether to receive tags. It must be set alike on both sides.
        key: The start of the topics to take, for "sub".
        timeout: The seconds after which a wait for the other side ends the run.
        channels: The other side's vector length.
        axis: "antenna" or "user": what the channels stand for.
        numerology: Makes a tick one OFDM symbol, and lets a demodulator follow.
        tick_samples: The samples of a tick, if there is no numerology.
        delay: Samples of bulk delay on the other side, for the demodulator to remove.
        pattern: "pull" or "sub".
        bind: Whether this side binds the address; otherwise it connects.
        end_on_silence: Whether a time-out, once samples have come, ends the stream in place of
            failing the run.
        expected: The ticks that should have come by then; fewer fail the run.

    Example:
        >>> from ofdmfas import Flowgraph, Numerology, blocks
        >>> fg = Flowgraph()  # nothing is opened until it runs
        >>> source = blocks.ZeroMQSource(channels=4, numerology=Numerology())
        >>> fg.connect(source, blocks.Demodulator(), blocks.VectorSink())
    """

    address: str = "tcp://127.0.0.1:5556"
    channels: int = keyword(1, whole(1, limits.USERS))
    axis: str = keyword("antenna", one_of(*CHANNEL_AXES))
    numerology: Numerology | None = keyword(None)
    tick_samples: int | None = keyword(None, whole(1))
    delay: int = keyword(0, whole(0))
    pattern: str = keyword("pull", one_of("pull", "sub"))
    bind: bool = keyword(False, flag)
    end_on_silence: bool = keyword(False, flag, on_setattr=LIVE)
    expected: int | None = keyword(None, whole(1))
    name: str | None = keyword("zeromq_source", repr=False)
    outputs = time_domain("* sample")

    @property
    def endless(self) -> bool:
        return not self.end_on_silence

    @property
    def tag_values(self) -> Mapping[str, Any]:
        """The latest value of each of the other side's own tags, such as rx_freq."""
        return dict(self._receiver.values)

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        grid = self.numerology
        if grid and self.delay > grid.cp * grid.oversampling:
            raise InputError(
                f"a delay of {self.delay} samples does not fit the prefix of "
                f"{grid.cp * grid.oversampling}; leave it out, and let a FrameSearch find it"
            )
        spec = foreign_spec(self.axis, self.channels, grid, self.tick_samples)
        return spec.replace(delay=self.delay)

    def start(self) -> None:
        link = self._open(self.address, self.pattern, self.bind)
        channels, samples = self.specs["output"].shape
        self._receiver = StreamReceiver(link, channels, samples, pass_tags=self.pass_tags)

    def work(self) -> Complex:
        try:
            self._receiver.fill(self.ticks)
        except TimeoutError:
            if not self._socket.stopping.is_set():
                if not (self.end_on_silence and self._receiver.started):
                    raise
                self._fall_silent()
        chunk, tags = self._receiver.take(self.ticks)
        pass_on(self, tags)
        return chunk

    def _fall_silent(self) -> None:
        more, rest = divmod(self._receiver.waiting, samples := self.specs["output"].shape[1])
        ended = f"the stream fell silent after {self.tick + more:,}"
        if self.tick + more < (self.expected or 0):
            raise TimeoutError(f"{ended} of {self.expected:,} ticks; {DROPS}") from None
        if self.expected is None:
            notify(f"{ended} ticks, which may not be all: {DROPS}", ResultWarning)
        note_partial("the stream", rest, samples)

    def close(self) -> None:
        self._socket.close()
