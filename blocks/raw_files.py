"""Samples from and to raw files."""

from collections.abc import Mapping
from contextlib import ExitStack

import attrs
import numpy as np
from attrs.validators import optional

from ofdmfas.blocks.filters import in_ticks, in_time
from ofdmfas.blocks.streams import CHANNEL_AXES
from ofdmfas.errors import InputError, notify
from ofdmfas.io import Recording
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Array
from ofdmfas.output.files import PathLike, atomic, claimed, writing
from ofdmfas.runtime import Block, Spec, stream, time_domain
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.validation.checks import flag, number, one_of, whole

TICK_SAMPLES = 1024  # at most, unless a tick's length is given


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class FileSource(Block):
    """Plays what GNU Radio's File Sink writes: bare samples, with the channels interleaved.

    channels      its vector length
    datatype      as in SigMF; "cf32_le" is GNU Radio's complex, "rf32_le" its float
    axis          "antenna" or "user": what the channels stand for
    numerology    makes a tick one OFDM symbol, and lets a demodulator or the channel follow
    tick_samples  the tick's length otherwise; by default the longest that divides the file evenly
    sample_rate   in Hz, if there is no numerology
    repeat        start again at the end, for ever
    """

    path: PathLike
    channels: int = attrs.field(default=1, validator=whole(1), kw_only=True)
    datatype: str = attrs.field(default="cf32_le", kw_only=True)
    axis: str = attrs.field(default="antenna", validator=one_of(*CHANNEL_AXES), kw_only=True)
    numerology: Numerology | None = attrs.field(default=None, kw_only=True)
    tick_samples: int | None = attrs.field(default=None, validator=optional(whole(1)), kw_only=True)
    sample_rate: float | None = attrs.field(
        default=None, validator=optional(number(1e-9)), kw_only=True
    )
    repeat: bool = attrs.field(default=False, validator=flag, kw_only=True)
    outputs = time_domain("* sample")

    @property
    def endless(self) -> bool:
        return self.repeat

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        recording, grid = self._open(), self.numerology
        if self.repeat and not recording.samples:
            raise InputError(f"{self.path} is empty, so it cannot repeat")
        even = next(n for n in range(TICK_SAMPLES, 0, -1) if recording.samples % n == 0)
        samples = self.tick_samples or (grid.symbol_samples if grid else even)
        return Spec(
            {self.axis: self.channels, "sample": samples},
            domain="time",
            dtype=recording.dtype,
            numerology=grid,
            sample_rate=self.sample_rate or (grid.sample_rate if grid else None),
        )

    def start(self) -> None:
        recording, self._tick_samples = self._open(), self.specs["output"].shape[1]
        self._length, self._files = recording.samples, ExitStack()
        notes = list(recording.notes)
        if not self.repeat and (rest := self._length % self._tick_samples):
            notes.append(
                f"{self.path} ends with a partial tick of {rest:,} samples, which is left out"
            )
        for note in notes:
            notify(note)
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
    """

    path: PathLike
    overwrite: bool = attrs.field(default=False, validator=flag, kw_only=True)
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
