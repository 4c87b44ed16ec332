"""Finding the symbols in a raw stream of samples."""

import warnings
from collections.abc import Mapping

import attrs
import numpy as np
from attrs.validators import optional

from ofdmfas.blocks.streams import framed, lagged_output, numerology_of
from ofdmfas.dsp.framing import BlindFramer, GuidedFramer, lag_for
from ofdmfas.errors import NotFiniteError, ResultWarning, WiringError
from ofdmfas.model.preamble import Preamble
from ofdmfas.numerics.arrays import Array, Complex
from ofdmfas.runtime import Block, Spec, stream, time_domain
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.validation import limits
from ofdmfas.validation.checks import whole


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class FrameSearch(Block):
    """Cuts raw samples into symbols at the preambles, and again after samples were lost.

    The output lags. ``offset`` gives for each tick how many samples late it was found.

    Behind a ``PilotInserter`` it knows when preambles were sent, keeps the sender's ticks and
    tags, and fails if the first one does not come. With ``users`` it knows nothing, as on a
    recording: it puts each preamble on a tick that K divides, so that pilots have their owners,
    and tags ticks "preamble", "silent", "call" (ranging), "pilot" or else "data". Either way,
    those before the first preamble that is found are tagged "searching".

    max_delay  behind an inserter: how many samples late the stream may be, or slip at once
    attempts   behind an inserter: the preambles to miss at the start before it fails
    users      K, for a stream that comes from elsewhere
    """

    max_delay: int = attrs.field(
        default=8192,
        validator=whole(0, 2 * limits.START_OFFSET * limits.OVERSAMPLING),
        kw_only=True,
    )
    attempts: int = attrs.field(default=1, validator=whole(1), kw_only=True)
    users: int | None = attrs.field(
        default=None, validator=optional(whole(1, limits.USERS)), kw_only=True
    )
    inputs = time_domain("antenna sample")
    outputs = {"output": time_domain("antenna sample"), "offset": stream("")}

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, Spec]:
        spec = specs["input"]
        if self.users is None and "power" not in spec.metadata:
            raise WiringError("put a PilotInserter upstream, or give the number of users")
        lag = lag_for(0 if self.users else self.max_delay, numerology_of(spec))
        return framed(spec, lag), Spec({}, dtype=int)

    def start(self) -> None:
        spec = self.specs["input"]
        preamble = Preamble(self.users or len(spec.metadata["power"]), spec.numerology)
        stream = preamble, spec.axes["antenna"], spec.dtype
        self._framer = (
            BlindFramer(*stream)
            if self.users
            else GuidedFramer(*stream, self.max_delay, attempts=self.attempts)
        )
        self._searched = 0

    def work(self, x: Complex) -> tuple[Array, ...]:
        if not self._framer.locked and not np.isfinite(x).all():
            raise NotFiniteError
        self._framer.feed(np.concatenate(x, axis=1))
        if isinstance(self._framer, GuidedFramer):
            self._framer.expect(self.tick, self.tags["preamble"])
        return lagged_output(self, self._take)

    def _take(self, tick: int, stop: int) -> tuple[Array, ...]:
        samples, offsets, marks = self._framer.take(tick, stop)
        for name, marked in marks.items():
            self.tag(name, marked)
        self._searched = stop
        return samples, offsets

    def close(self) -> None:
        if self._searched and not self._framer.locked:
            message = f"no signal: no preamble was found in {self._searched:,} ticks"
            warnings.warn(message, ResultWarning, stacklevel=1)

    @property
    def locked(self) -> bool:
        """Whether a preamble has been found."""
        self._require_run()
        return self._framer.locked
