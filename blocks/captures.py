"""Playing and recording files of samples: SigMF captures, and raw files."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any, cast

import attrs
import numpy as np

from ofdmfas.blocks.channel import FluidChannel
from ofdmfas.blocks.streams import CHANNEL_AXES, in_ticks, in_time, nearest, pass_on
from ofdmfas.channel.coupling import as_coupling
from ofdmfas.errors import InputError, notify
from ofdmfas.io.sigmf import extension
from ofdmfas.io.sigmf.extension import channels_and_samples, foreign_spec, note_partial
from ofdmfas.io.sigmf.reader import Recording, as_recording
from ofdmfas.io.sigmf.storage import Names
from ofdmfas.io.sigmf.writer import CaptureWriter, Ticks, written_datatype
from ofdmfas.model import Numerology
from ofdmfas.model.channel import as_positions
from ofdmfas.model.ports import Ports
from ofdmfas.numerics.arrays import Array, ArrayLike, Complex, Real
from ofdmfas.output.files import PathLike, atomic, claimed, writing
from ofdmfas.runtime import Block, Flowgraph, Spec, Update, frequency_domain, stream, time_domain
from ofdmfas.runtime import ports as stream_ports
from ofdmfas.runtime.block import fixed_in_a_run, keyword
from ofdmfas.validation.checks import finite_array, flag, kind, number, one_of, whole

TICK_SAMPLES = 1024  # at most, unless a tick's length is given


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class SigMFSource(Block):
    """Plays a SigMF capture, and ends with it.

    A capture of a ``SigMFSink`` gets its spec and tags back. If it has true sums they come out
    of ``reference``, as one user. ``fg.control(source, w=combiner)`` replays the updates of w.

    Any other capture comes out as time(antenna, sample).

    Args:
        recording: A path, or a ``Recording``.
        numerology: For a capture from elsewhere: makes a tick one OFDM symbol, and lets a
            demodulator follow.
        tick_samples: The samples of a tick, if there is no numerology.
        skip: The samples to drop before the first tick.
        axis: "user" or "antenna": what any capture's channels stand for.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.SigMFSink("rx", overwrite=True), np.ones((3, 4, 160), complex))
        >>> run_block(blocks.SigMFSource("rx")).shape
        (3, 4, 160)
    """

    recording: Recording = attrs.field(converter=as_recording)
    numerology: Numerology | None = keyword(None)
    tick_samples: int | None = keyword(None, whole(1))
    skip: int = keyword(0, whole(0))
    axis: str | None = keyword(None, one_of(*CHANNEL_AXES))
    name: str | None = keyword("sigmf_source", repr=False)

    @property
    def outputs(self) -> stream_ports.Ports:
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
            notify(note)
        note_partial(recording.path, self.leftover, self._samples)
        for side in {"tags", "sums", *(["updates"] if self.controls else [])} & set(present):
            self._ticks = min(self._ticks, recording.whole_ticks(side))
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
        chunk = in_ticks(steps, self.specs["output"])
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
        if (spec := self.recording.spec) is None or self.skip:
            return False
        same_length = self.tick_samples in (None, channels_and_samples(spec)[1])
        return same_length and self.numerology in (None, spec.numerology)

    @property
    def _side_files(self) -> tuple[str, ...]:
        """They count ticks, so they are of no use once the ticks are cut differently."""
        return self.recording.side_files if self._as_recorded else ()

    def _spec(self) -> Spec:
        recording, grid = self.recording, self.numerology
        if recording.spec and (self._as_recorded or not (grid or self.tick_samples)):
            return recording.spec
        spec = foreign_spec("antenna", recording.channels, grid, self.tick_samples)
        rate = recording.sample_rate or spec.sample_rate
        if grid and rate and not np.isclose(rate, grid.sample_rate, rtol=1e-4):
            raise InputError(
                f"{recording.path} has {rate:g} samples a second, and the numerology has "
                f"{grid.sample_rate:g}; set its bandwidth_hz and oversampling to match"
            )
        return spec.replace(dtype=np.result_type(recording.dtype, 1j), sample_rate=rate)

    def _connected_updates(self) -> Iterator[Update]:
        if self.controls and not self._as_recorded:
            raise InputError(f"{self.recording.path} has no updates for ticks of this kind")
        for update in self.recording.updates() if self.controls else ():
            if values := {k: v for k, v in update.values.items() if k in self.controls}:
                yield attrs.evolve(update, values=values)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class SigMFSink(Block):
    """Records samples as a SigMF capture, with the run's tags and updates in side files.

    The last axis is time, and the axes before it are the channels. Connect the users' symbols
    to ``reference`` to store their true sums too, which a replay needs.

    Args:
        path: The capture's name, without a suffix.
        datatype: "cf32", "cf64" or "ci16".
        layout: "file" for all channels in one, or "collection" for one file a channel.
        archive: Whether to pack everything into one .sigmf file at the end. The sigmf library opens
            a packed collection only once it is unpacked.
        scale: The I or Q value that is stored as full scale, or "peak" for the largest magnitude;
            by default 1 for floats, and for ci16 4 to 8 times the early peak.
        pilots: (K, N), stored for whoever estimates from the capture.
        positions: (M, 2) in wavelengths, until an update of ``r`` moves the antennas; by default
            those of the channel upstream.
        ports: The ``Ports`` that they stand on, to be recorded.
        coupling: The antennas' mutual coupling, to be recorded; by default that of the channel
            upstream.
        warmup: The aggregator's warm-up in ticks, stored so that a replay scores the same ones.
        description: Text for other people.
        author: Who recorded it.
        hardware: What it was recorded with.
        start_time: "now", a datetime or ISO 8601; without it, equal runs give equal bytes.
        metadata: Further global fields, such as {"lab:room": "B12"}.
        overwrite: Whether existing files may be replaced.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, run_block
        >>> from ofdmfas.io import Recording
        >>> run_block(blocks.SigMFSink("rx", overwrite=True), np.ones((3, 4, 160), complex))
        >>> Recording("rx").samples
        480
    """

    path: PathLike
    datatype: str = keyword("cf32")
    layout: str = keyword("file", one_of("file", "collection"))
    archive: bool = keyword(False, flag)
    scale: float | str | None = keyword(None)
    pilots: ArrayLike | None = keyword(None, repr=False)
    positions: ArrayLike | None = keyword(None, repr=False)
    ports: Ports | None = keyword(None, kind(Ports, "Ports"), repr=False)
    coupling: str | Callable[..., Any] | None = keyword(None)
    warmup: int = keyword(0, whole(0))
    description: str | None = keyword(None)
    author: str | None = keyword(None)
    hardware: str | None = keyword(None)
    start_time: datetime | str | None = keyword(None)
    metadata: Mapping[str, Any] | None = keyword(None, kind(Mapping, "a dict"), repr=False)
    overwrite: bool = keyword(False, flag)
    name: str | None = keyword("sigmf_sink", repr=False)
    inputs = {"input": time_domain(), "reference": frequency_domain("* subcarrier", optional=True)}
    _air = cast(FluidChannel | None, None)

    def __attrs_post_init__(self) -> None:
        written_datatype(self.datatype, self.scale)
        self._said()
        self._began()
        self.files(1)

    def files(self, channels: int = 1) -> list[Path]:
        """The paths that a run may write, and refuses to replace unasked.

        ``channels`` matters only to a collection.
        """
        return Names.of(self.path, channels, self.layout, self.archive).claimed

    @property
    def clipped(self) -> int:
        """The samples of the latest run that did not fit ci16."""
        return self._writer.progress.clipped

    def complete(self, flowgraph: Flowgraph) -> None:
        self._air = nearest(flowgraph.upstream(self), FluidChannel)

    def describe(self, specs: Mapping[str, Spec]) -> tuple[()]:
        if 0 in specs["input"].shape:
            raise InputError(f"{specs['input']} has no samples to record")
        self._pilots()
        self._positions(specs["input"])
        return ()

    def start(self) -> None:
        spec = self.specs["input"]
        self._updates: list[Update] = []
        fields: dict[str, object] = {"ofdmfas:warmup": self.warmup} if self.warmup else {}
        coupling = self.coupling or spec.metadata.get("coupling")
        fields |= extension.array_fields(self.ports, as_coupling(coupling) if coupling else None)
        fields |= {"ofdmfas:seed": self._context.seed, "ofdmfas:trial": self._context.trial}
        fields |= self._said()
        names = Names.of(self.path, channels_and_samples(spec)[0], self.layout, self.archive)
        timeline = extension.Timeline(spec, self._began(), self._positions(spec))
        datatype, pilots = written_datatype(self.datatype, self.scale), self._pilots()
        self._writer = CaptureWriter(
            names, spec, timeline, datatype, self.scale, pilots, fields, self.overwrite
        )

    def on_update(self, update: Update) -> None:
        self._updates.append(update)

    def work(self, samples: Complex, reference: Complex | None) -> None:
        sums = None if reference is None else reference.sum(axis=1)
        updates, self._updates = self._updates, []
        self._writer.write(Ticks(samples, self.tags, sums, updates))

    def close(self) -> None:
        self._writer.close()

    def _said(self) -> dict[str, Any]:
        texts = {"description": self.description, "author": self.author, "hw": self.hardware}
        given = {key: str(text) for key, text in texts.items() if text is not None}
        return extension.own_fields({**(self.metadata or {}), **given})

    def _began(self) -> str | None:
        return None if self.start_time is None else extension.timestamp(self.start_time)

    def _pilots(self) -> Complex | None:
        if self.pilots is None:
            return None
        pilots = finite_array("pilots", self.pilots, complex)
        if pilots.ndim != 2 or not pilots.size:
            raise InputError(f"pilots must have shape (users, subcarriers), got {pilots.shape}")
        return pilots

    def _positions(self, spec: Spec) -> Real | None:
        if self.positions is None:
            return self._air.r if self._air else None
        positions = as_positions(self.positions)
        if not extension.Timeline(spec).spatial or len(positions) != spec.shape[0]:
            raise InputError(
                f"{len(positions)} positions need a stream time(antenna={len(positions)}, sample) "
                f"with a numerology for the wavelength, and this is {spec}"
            )
        return positions


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class FileSource(Block):
    """Plays what GNU Radio's File Sink writes: bare samples, with the channels interleaved.

    Args:
        path: The file to read.
        channels: The File Sink's vector length.
        datatype: As in SigMF: "cf32_le" is GNU Radio's complex, and "rf32_le" its float.
        axis: "antenna" or "user": what the channels stand for.
        numerology: Makes a tick one OFDM symbol, and lets a demodulator or the channel follow.
        tick_samples: The samples of a tick, without a numerology; by default the most that divide
            the file evenly.
        sample_rate: In Hz, if there is no numerology.
        repeat: Whether to start again at the end, for ever.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, run_block
        >>> np.arange(8, dtype=np.complex64).tofile("in.cf32")
        >>> run_block(blocks.FileSource("in.cf32", channels=2, tick_samples=4)).real.tolist()
        [[[0.0, 2.0, 4.0, 6.0], [1.0, 3.0, 5.0, 7.0]]]
    """

    path: PathLike
    channels: int = keyword(1, whole(1))
    datatype: str = keyword("cf32_le")
    axis: str = keyword("antenna", one_of(*CHANNEL_AXES))
    numerology: Numerology | None = keyword(None)
    tick_samples: int | None = keyword(None, whole(1))
    sample_rate: float | None = keyword(None, number(1e-9))
    repeat: bool = keyword(False, flag)
    outputs = time_domain("* sample")

    @property
    def endless(self) -> bool:
        return self.repeat

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        length, grid = (recording := self._open()).samples, self.numerology
        if self.repeat and not length:
            raise InputError(f"{self.path} is empty, so it cannot repeat")
        even = 0 if grid else next(n for n in range(TICK_SAMPLES, 0, -1) if not length % n)
        spec = foreign_spec(self.axis, self.channels, grid, self.tick_samples or even)
        return spec.replace(dtype=recording.dtype, sample_rate=self.sample_rate or spec.sample_rate)

    def start(self) -> None:
        recording, self._tick_samples = self._open(), self.specs["output"].shape[1]
        self._length, self._files = recording.samples, ExitStack()
        for note in recording.notes:
            notify(note)
        if not self.repeat:
            note_partial(self.path, self._length % self._tick_samples, self._tick_samples)
        self._read = self._files.enter_context(recording.reader())

    def work(self) -> Array:
        start, count = self.tick * self._tick_samples, self.ticks * self._tick_samples
        if not self.repeat:
            samples = self._read(start, count)
        elif self._length <= count:
            samples = self._read(0, count).take(np.arange(start, start + count), 0, mode="wrap")
        else:
            end = self._read(start % self._length, count)
            samples = np.concatenate([end, self._read(0, count - len(end))])
        whole_ticks = len(samples) - len(samples) % self._tick_samples
        return in_ticks(samples[:whole_ticks], self.specs["output"])

    def close(self) -> None:
        self._files.close()

    def _open(self) -> Recording:
        # A file that GNU Radio was stopped in may end inside a sample.
        return Recording(self.path, datatype=self.datatype, channels=self.channels, verify=False)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class FileSink(Block):
    """Writes what GNU Radio's File Source reads: complex or float, with the channels interleaved.

    The file gets its name as the run closes, however that ends. A run of no ticks leaves none.

    Args:
        path: The file to write.
        overwrite: Whether existing files may be replaced.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.FileSink("out.cf32", overwrite=True), [[[1j, 2j]]])
        >>> np.fromfile("out.cf32", np.complex64).tolist()
        [1j, 2j]
    """

    path: PathLike
    overwrite: bool = keyword(False, flag)
    inputs = stream()

    def start(self) -> None:
        self._closing = ExitStack()
        self._closing.enter_context(claimed([self.path], overwrite=self.overwrite))
        self._dtype = "<c8" if self.specs["input"].dtype.kind == "c" else "<f4"

    def work(self, x: Array) -> None:
        if not self.tick:
            temporary = self._closing.enter_context(atomic(self.path))
            self._file = self._closing.enter_context(temporary.open("wb"))
        with writing(self.path):
            self._file.write(np.ascontiguousarray(in_time(x), self._dtype).data)

    def close(self) -> None:
        self._closing.close()
