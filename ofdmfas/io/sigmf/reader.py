"""Reading any SigMF recording, collection or archive, or raw IQ."""

import bisect
import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path, PureWindowsPath
from typing import IO, Any, Self

import numpy as np

from ofdmfas.errors import InputError, blaming
from ofdmfas.io.sigmf.extension import SideFile, TagCursor, channels_and_samples
from ofdmfas.io.sigmf.metadata import START, Datatype, Metadata, disagreements, look_mistyped, whole
from ofdmfas.io.sigmf.storage import DATA, KINDS, Store, Stored, load_json, locate, reading, split
from ofdmfas.numerics.arrays import Array, Complex, Mask
from ofdmfas.output.files import PathLike
from ofdmfas.runtime import Spec, Update
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_number, check_whole

TO_RECORD = {"sums": "connect the sink's reference", "pilots": "pass pilots= to the sink"}
BLOCK_VALUES = 2**18  # over all channels, so that a block stays in cache


class Dataset:
    """A recording's samples. ``samples`` counts whole time steps."""

    def __init__(self, data: Stored, metadata: Metadata) -> None:
        self.data, self.metadata = data, metadata
        self.finished = metadata.fields.get("ofdmfas:finished") is not False
        self.has_data = data.open is not io.BytesIO  # or else it is meant to be metadata alone
        self._step = metadata.channels * metadata.datatype.sample_bytes
        end = data.size - whole(metadata.fields, "core:trailing_bytes", 0)
        # From each of ``_starts`` on, so many bytes of headers lie before a sample.
        self._starts, self._skipped = [0], [0]
        for capture in metadata.captures:
            header = whole(capture, "core:header_bytes", 0)
            if header and self._skipped[-1] + capture[START] * self._step < end:
                self._starts.append(capture[START])
                self._skipped.append(self._skipped[-1] + header)
        last = self._starts[-1]
        payload = end - self._skipped[-1] - last * self._step
        self.samples = last + max(payload, 0) // self._step
        self._ragged = payload < 0 or payload % self._step > 0
        self._promised = whole(metadata.fields, "ofdmfas:samples", 0)
        ends = (a[START] + whole(a, "core:sample_count", 0) for a in metadata.annotations)
        self._annotated = max(metadata.captures[-1][START], max(ends, default=0))

    @classmethod
    def described_by(cls, store: Store, meta: Stored) -> Self:
        """Missing data is reported first, since no mending of the metadata would help."""
        name = f"{meta.stem}{DATA}"
        data = store.find(name, beside=meta.key)
        with blaming(f"the data file {name} is missing, and " * (data is None)):
            document = load_json(meta, "global")
        fields = document["global"]
        if other := str(fields.get("core:dataset") or ""):
            name = PureWindowsPath(other).name  # it must lie beside the metadata
            data = store.find(name, beside=meta.key)
        if data is None and str(fields.get("core:metadata_only")).lower() == "true":
            data = Stored(meta.key, meta.label, 0, io.BytesIO)
        if data is None:
            raise InputError(f"the data file {name} is missing beside {meta.label}{_gist(fields)}")
        with blaming(f"{meta.label}: "):
            return cls(data, Metadata(document))

    def check(self, *, verify: bool) -> list[str]:
        """What is amiss. With ``verify`` the file is hashed, and damage is refused."""
        label, holds = self.data.label, f"it holds {self.samples:,}"
        if not self.has_data:
            return [f"{label} is metadata only, as its core:metadata_only says: it has no samples"]
        if not self.finished:
            return [f"{label} is unfinished, as its run was killed or goes on: {holds} samples"]
        expected = self.metadata.fields.get("core:sha512")
        short = self.samples < self._annotated
        damage = ""
        if self.samples < self._promised:
            damage = f"{label} is truncated: {holds} of {self._promised:,} samples"
        elif self._ragged:
            damage = (
                f"{label} is truncated, or is not {self.metadata.channels} channel(s) of "
                f"{self.metadata.datatype.name}: {holds} samples and ends inside the next"
            )
        if verify and damage:
            raise InputError(f"{damage}. To read those, pass verify=False (--no-verify)")
        reach = f"{holds} samples, and its metadata speaks of {self._annotated:,}"
        with blaming(f"{label} looks truncated ({reach}), and " * short):
            self.data.check_hash(expected if verify else None)
        notes = [damage] if damage else [f"{label} may be truncated: {reach}"] * short
        return notes + self._wild_values()

    def _wild_values(self) -> list[str]:
        if self.metadata.datatype.component.kind != "f" or self.metadata.spec:
            return []
        with reading(self.data.label), self.data.open() as file, np.errstate(all="ignore"):
            samples = self.read(file, 0, min(self.samples, 2**14 // self.metadata.channels + 1))
        if not look_mistyped(samples.view(samples.real.dtype)):
            return []
        return [
            f"the datatype {self.metadata.datatype.name} looks wrong, as many values are huge or "
            "tiny; is it of another width or byte order?"
        ]

    def read(self, file: IO[bytes], start: int, count: int) -> Array:
        """Samples (count, channels) from the opened file."""
        pieces, stop = [], start + count
        with reading(self.data.label):
            while start < stop:
                index = bisect.bisect_right(self._starts, start)
                end = min([stop, *self._starts[index : index + 1]])
                file.seek(self._skipped[index - 1] + start * self._step)
                pieces.append(file.read((end - start) * self._step))
                start = end
        raw = b"".join(pieces)
        if len(raw) != count * self._step:
            raise InputError(f"{self.data.label} was truncated after it was opened")
        values = self.metadata.datatype.decode(raw, self.metadata.scale)
        return np.reshape(values, (count, self.metadata.channels))


def _gist(fields: Mapping[str, Any]) -> str:
    """What metadata without data still tells, as the end of a sentence."""
    keys = ("datatype", "num_channels", "sample_rate")
    known = [f"{key} {fields[f'core:{key}']}" for key in keys if f"core:{key}" in fields]
    return f", which describes {', '.join(known)}" if known else ""


class Recording:
    """A capture, opened for reading in pieces. It holds no file open between calls.

    Args:
        path: A SigMF file with or without its suffix, or a folder that holds one recording.
        name: Chooses among several recordings in an archive or folder.
        datatype: One such as "cu8" makes the file raw IQ.
        channels: The channels of raw IQ.
        sample_rate: The rate of raw IQ, in Hz.
        verify: Whether to check hashes, and refuse truncated files.

    Attributes:
        datatype: As stored, like ``channels`` and ``sample_rate``. The rate is None if unknown.
        samples: The number in each channel.
        metadata: The global fields.
        captures: Sorted, with core:sample_start counting from the first sample, like
            ``annotations``.
        spec: The ``Spec`` of the stream that a ``SigMFSink`` recorded, or None.
        notes: What was amiss, but could be read.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.io import Recording
        >>> np.ones(200, np.complex64).tofile("raw.cf32")
        >>> Recording("raw.cf32", datatype="cf32_le", channels=2).samples
        100
    """

    def __init__(
        self,
        path: PathLike,
        *,
        name: str | None = None,
        datatype: str | None = None,
        channels: int | None = None,
        sample_rate: float | None = None,
        verify: bool = True,
    ) -> None:
        self.path, self._verify = Path(path), verify
        self._opened: dict[str, SideFile] = {}
        if datatype is not None:
            self._store, self._stem = Store(self.path.parent), self.path.name
            self._datasets = [_raw(self.path, datatype, channels, sample_rate)]
        elif channels is not None or sample_rate is not None:
            raise InputError("channels and sample_rate describe raw IQ; give its datatype too")
        else:
            self._store, collection, metas = locate(path, name, verify=verify)
            self._datasets = [Dataset.described_by(self._store, meta) for meta in metas]
            parent = str(self._datasets[0].metadata.fields.get("core:collection") or "")
            self._stem = collection or PureWindowsPath(parent).name or metas[0].stem
        parts = [dataset.metadata for dataset in self._datasets]
        self.datatype = ",".join(dict.fromkeys(part.datatype.name for part in parts))
        self.dtype = np.result_type(*(part.datatype.decoded for part in parts))
        self.channels = sum(part.channels for part in parts)
        self.samples = min(dataset.samples for dataset in self._datasets)
        self.metadata, self.sample_rate = parts[0].fields, parts[0].sample_rate
        self.captures, self.annotations = parts[0].captures, parts[0].annotations
        self.spec = self._spec()
        self._ticks = self.samples // channels_and_samples(self.spec)[1] if self.spec else 0
        listed = self.metadata.get("ofdmfas:side_files") if self.spec else None
        listed = listed if isinstance(listed, dict) else {}
        self._declared = {k: listed[k] for k in KINDS if isinstance(listed.get(k), dict)}
        self.notes = self._check()

    def __repr__(self) -> str:
        size = f"{self.channels} x {self.samples:,} {self.datatype}"
        return f"<Recording {str(self.path)!r}: {size}>"

    def read(self, start: int = 0, count: int | None = None) -> Array:
        """Samples (count, channels) from ``start`` on; fewer at the end, and all by default."""
        with self.reader() as read:
            return read(start, self.samples if count is None else count)

    @contextmanager
    def reader(self) -> Iterator[Callable[[int, int], Array]]:
        """Keep the files open for many calls of ``read(start, count)``."""

        def read(start: int, count: int) -> Array:
            if not all(dataset.has_data for dataset in self._datasets):
                raise InputError(f"{self.path} is metadata only, and has no samples to read")
            check_whole("start", start, 0, self.samples)
            check_whole("count", count, 0)
            count = min(count, self.samples - start)
            if count * self.channels > limits.ELEMENTS:
                raise InputError(
                    f"{count:,} samples of {self.channels} channel(s) are over the limit of "
                    f"{limits.ELEMENTS:,} values at once; use blocks(), or a smaller count"
                )
            pairs = zip(self._datasets, files, strict=True)
            parts = [dataset.read(file, int(start), int(count)) for dataset, file in pairs]
            return parts[0] if len(parts) == 1 else np.hstack(parts)

        with ExitStack() as stack:
            with reading(self.path):
                files = [stack.enter_context(dataset.data.open()) for dataset in self._datasets]
            yield read

    def blocks(self, count: int | None = None) -> Iterator[Array]:
        """All samples, in pieces (count, channels)."""
        count = max(BLOCK_VALUES // self.channels, 1) if count is None else count
        check_whole("count", count, 1)
        with self.reader() as read:
            for start in range(0, self.samples, count):
                yield read(start, count)

    @property
    def side_files(self) -> tuple[str, ...]:
        """Which of "updates", "tags", "sums" and "pilots" were recorded and are still there."""
        return tuple(kind for kind in self._declared if self._find(kind))

    def updates(self) -> Iterator[Update]:
        """The updates that were applied during the run, read one at a time."""
        return self.side_file("updates").updates()

    def tags(self) -> dict[str, Mask]:
        """Each tag, as one boolean a tick."""
        return dict(self.tag_cursor().take(self._ticks).marks)

    def sums(self, start: int = 0, count: int | None = None) -> Complex:
        """The true sums (count, N) of the ticks from ``start`` on."""
        side, count = self.side_file("sums"), self._ticks if count is None else count
        check_whole("start", start, 0, self._ticks)
        check_whole("count", count, 0)
        ticks = min(count, self._ticks - start)
        limits.check_elements(ticks=ticks, subcarriers=side.row.size)
        return side.read(start, ticks)

    def pilots(self) -> Complex:
        """Each user's sequence, (K, N), as sent under the plan ``spec.metadata["pilot_plan"]``."""
        side = self.side_file("pilots")
        return side.read(0, len(side))

    def _find(self, kind: str) -> Stored | None:
        return self._store.find(f"{self._stem}.{kind}", beside=self._datasets[0].data.key)

    def side_file(self, kind: str) -> SideFile:
        """Checked on first use, so that a bad side file keeps nobody from the samples."""
        if kind in self._opened:
            return self._opened[kind]
        if kind not in self._declared:
            mend = TO_RECORD.get(kind)
            why = f"to record them, {mend}" if self.spec and mend else "it is not from a SigMFSink"
            raise InputError(f"{self.path} holds no {kind}; {why}")
        stored, entry = self._find(kind), self._declared[kind]
        if stored is None or (self._verify and self._damage(kind)):
            raise InputError(self._damage(kind))
        side = SideFile(stored, kind)
        stored.check_hash(entry.get("sha512") if self._verify else None)
        self._opened[kind] = side
        return side

    def _damage(self, kind: str) -> str | None:
        """The words for a side file that is missing or shorter than it was written, if it is."""
        stored, size = self._find(kind), self._declared[kind].get("bytes")
        if stored and isinstance(size, int) and stored.size < size:
            return f"{stored.label} is truncated: it has {stored.size:,} of {size:,} bytes"
        return None if stored else f"the side file {self._stem}.{kind} is missing"

    def whole_ticks(self, kind: str) -> int:
        """The ticks for which a side file tells all: fewer than were recorded if it was cut."""
        return self.side_file(kind).whole_ticks() if self._damage(kind) else self._ticks

    def tag_cursor(self) -> TagCursor:
        """A cursor for reading the tags chunk by chunk."""
        names = self.metadata.get("ofdmfas:tags")
        known = [str(name) for name in names] if isinstance(names, list) else []
        return TagCursor(self.side_file("tags").tags(), known)

    def _spec(self) -> Spec | None:
        spec = self._datasets[0].metadata.spec
        if spec is None:
            return None
        channels, samples = channels_and_samples(spec)
        if channels != self.channels:  # one recording of a collection, or a part cut out
            axis = next(iter(spec.axes)) if len(spec.axes) == 2 else "channel"
            spec = spec.replace(axes={axis: self.channels, "sample": samples})
        return spec.replace(dtype=np.result_type(self.dtype, 1j), sample_rate=self.sample_rate)

    def _check(self) -> tuple[str, ...]:
        notes = []
        for dataset in self._datasets:
            if dataset.metadata.sample_rate != self.sample_rate:
                raise InputError(
                    f"the recordings in {self.path} differ in sample rate, so they are not the "
                    "channels of one stream; open one of them"
                )
            notes += dataset.metadata.notes + dataset.check(verify=self._verify)
        notes += disagreements([dataset.metadata.captures for dataset in self._datasets])
        if any(d.finished and d.samples != self.samples for d in self._datasets):
            notes.append(f"the recordings differ in length; {self.samples:,} samples are in all")
        if clipped := self.metadata.get("ofdmfas:clipped"):
            notes.append(f"{clipped} samples were clipped when {self.path} was written")
        return tuple(dict.fromkeys([*notes, *filter(None, map(self._damage, self._declared))]))


def as_recording(capture: PathLike | Recording) -> Recording:
    return capture if isinstance(capture, Recording) else Recording(capture)


def _raw(path: Path, datatype: str, channels: int | None, sample_rate: float | None) -> Dataset:
    data = Store(path.parent).find(path.name)
    if data is None:
        raise InputError(f"{path} does not exist, or is not a file")
    if split(path.name)[1] not in ("", ".sigmf-data"):
        raise InputError(f"{path} states its own datatype; give one only for raw IQ")
    if sample_rate is not None:
        check_number("sample_rate", sample_rate, 1e-9)
    parsed = Datatype.parse(datatype)
    order = "_le" if "_" not in parsed.name and parsed.component.itemsize > 1 else ""
    fields = {"datatype": parsed.name + order, "num_channels": channels, "sample_rate": sample_rate}
    stated = {f"core:{key}": value for key, value in fields.items() if value is not None}
    return Dataset(data, Metadata({"global": stated}))
