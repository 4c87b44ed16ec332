"""Playing a capture into a flowgraph."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack

import attrs
import numpy as np
from attrs.validators import optional

from ofdmfas.blocks.streams import CHANNEL_AXES, pass_on
from ofdmfas.errors import InputError
from ofdmfas.io.sigmf.extension import channels_and_samples
from ofdmfas.io.sigmf.reader import Recording, as_recording
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, Spec, Update, frequency_domain, time_domain
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.runtime.ports import Ports
from ofdmfas.validation.checks import one_of, whole


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class SigMFSource(Block):
    """Streams a capture, given as a path or a ``Recording``, and ends with it.

    A capture of a ``SigMFSink`` gets its spec and tags back. If it has true sums they come out
    of ``reference``, as one user. ``fg.control(source, w=combiner)`` replays the updates of w.

    Any other capture comes out as time(antenna, sample), cut into ticks as these say:

    numerology    makes a tick one OFDM symbol, and lets a demodulator follow
    tick_samples  the tick's length, if there is no numerology
    skip          samples before the first tick
    axis          "user" or "antenna": what any capture's channels stand for
    """

    recording: Recording = attrs.field(converter=as_recording)
    numerology: Numerology | None = attrs.field(default=None, kw_only=True)
    tick_samples: int | None = attrs.field(default=None, validator=optional(whole(1)), kw_only=True)
    skip: int = attrs.field(default=0, validator=whole(0), kw_only=True)
    axis: str | None = attrs.field(
        default=None, validator=optional(one_of(*CHANNEL_AXES)), kw_only=True
    )
    name: str | None = attrs.field(default="sigmf_source", kw_only=True, repr=False)

    @property
    def outputs(self) -> Ports:
        if "sums" in self._side_files:
            return {"output": time_domain(), "reference": frequency_domain("user subcarrier")}
        return time_domain()

    @property
    def leftover(self) -> int:
        """The samples after the last whole tick, which are not played."""
        return (self.recording.samples - self.skip) % channels_and_samples(self._spec())[1]

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, ...]:
        spec = self._spec()
        if self.axis:
            channels, samples = channels_and_samples(spec)
            spec = spec.replace(axes={self.axis: channels, "sample": samples})
        if self.skip > self.recording.samples:
            raise InputError(f"skip is {self.skip:,}, past the end of {self.recording}")
        if "sums" not in self._side_files:
            return (spec,)
        row = self.recording.side_file("sums").row
        axes = {"user": 1, "subcarrier": row.size}
        return spec, Spec(axes, domain="frequency", dtype=row.dtype, numerology=spec.numerology)

    def start(self) -> None:
        recording, present = self.recording, self._side_files
        self._samples = channels_and_samples(self.specs["output"])[1]
        self._ticks = (recording.samples - self.skip) // self._samples
        for note in recording.notes:
            warnings.warn(note, stacklevel=1)
        if self.leftover:
            warnings.warn(
                f"{recording.path} ends with a partial tick, {self.leftover:,} of "
                f"{self._samples:,} samples, which is left out",
                stacklevel=1,
            )
        for kind in {"tags", "sums", *(["updates"] if self.controls else [])} & set(present):
            self._ticks = min(self._ticks, recording.whole_ticks(kind))
        self._tags = recording.tag_cursor() if "tags" in present else None
        self._updates = self._connected_updates()
        self._next = next(self._updates, None)
        self.decide()
        with ExitStack() as files:
            self._read = files.enter_context(recording.reader())
            self._sums = recording.side_file("sums") if "sums" in present else None
            if self._sums is not None:
                self._sums_file = files.enter_context(self._sums.stored.open())
                self._ticks = min(self._ticks, len(self._sums))
            self._files = files.pop_all()

    def window(self) -> range | None:
        # Only the next update is read ahead, and an empty window leaves the chunks as they are.
        return None if self._next is None else range(self._next.tick, self._next.tick)

    def decide(self) -> None:
        while self._next is not None and self._next.tick <= self.tick:
            self.push(**self._next.values)
            self._next = next(self._updates, None)

    def work(self) -> Complex | tuple[Complex, Complex]:
        ticks = min(self.ticks, self._ticks - self.tick)
        steps = self._read(self.skip + self.tick * self._samples, ticks * self._samples)
        by_channel = steps.reshape(ticks, self._samples, self.recording.channels).swapaxes(1, 2)
        chunk = by_channel.reshape(ticks, *self.specs["output"].shape)
        if self._tags:
            pass_on(self, self._tags.take(self.ticks))
        if self._sums is None:
            return chunk
        return chunk, self._sums.rows(self._sums_file, self.tick, ticks)[:, None]

    def close(self) -> None:
        self._files.close()
        self._updates, self._tags = iter(()), None  # which closes their files

    @property
    def _as_recorded(self) -> bool:
        spec = self.recording.spec
        return (
            spec is not None
            and not self.skip
            and self.numerology in (None, spec.numerology)
            and self.tick_samples in (None, channels_and_samples(spec)[1])
        )

    @property
    def _side_files(self) -> tuple[str, ...]:
        """They count ticks, so they are of no use once the ticks are cut differently."""
        return self.recording.side_files if self._as_recorded else ()

    def _spec(self) -> Spec:
        recording, grid = self.recording, self.numerology
        if recording.spec and (self._as_recorded or not (grid or self.tick_samples)):
            return recording.spec
        samples = self.tick_samples or (grid and grid.symbol_samples)
        if not samples:
            raise InputError(
                f"{recording.path} does not say how long a tick is; give numerology= or "
                "tick_samples="
            )
        rate = recording.sample_rate or (grid.sample_rate if grid else None)
        if grid and rate and not np.isclose(rate, grid.sample_rate, rtol=1e-4):
            raise InputError(
                f"{recording.path} has {rate:g} samples a second, and the numerology has "
                f"{grid.sample_rate:g}; set its bandwidth_hz and oversampling to match"
            )
        axes = {"antenna": recording.channels, "sample": samples}
        dtype = np.result_type(recording.dtype, 1j)
        return Spec(axes, domain="time", dtype=dtype, numerology=grid, sample_rate=rate)

    def _connected_updates(self) -> Iterator[Update]:
        if self.controls and not self._as_recorded:
            raise InputError(f"{self.recording.path} has no updates for ticks of this kind")
        for update in self.recording.updates() if self.controls else ():
            if values := {k: v for k, v in update.values.items() if k in self.controls}:
                yield attrs.evolve(update, values=values)
