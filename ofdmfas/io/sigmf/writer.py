"""Writing a capture as a stream, so that it is valid wherever the run stops."""

import hashlib
import json
import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from ofdmfas.errors import InputError, notify
from ofdmfas.io.sigmf import side_files
from ofdmfas.io.sigmf.datatypes import Datatype
from ofdmfas.io.sigmf.extension import (
    OFDMFAS,
    SPATIAL,
    channels_and_samples,
    extensions_of,
    spec_fields,
)
from ofdmfas.io.sigmf.storage import (
    ARCHIVE,
    ARCHIVES,
    COLLECTION,
    DATA,
    META,
    UNPACKED,
    pack,
    split,
)
from ofdmfas.io.sigmf.timeline import Timeline
from ofdmfas.numerics.arrays import Array, Complex, Real
from ofdmfas.output.files import PathLike, atomic, claimed, write_text
from ofdmfas.runtime import Spec, Update
from ofdmfas.runtime.tags import Tags, changes
from ofdmfas.version import __version__

BLOCK = 2**22  # bytes
SPARE = 1 + 2**-14  # since an integer's largest value is one step under its full scale

SIGMF_VERSION = "1.2.6"
SCALE_SAMPLES = 2**18  # over all channels: the start of the stream that sets an unstated scale
HEADROOM = 4

_ENCODER = json.JSONEncoder(allow_nan=False, default=lambda value: value.item())


@attrs.frozen
class Names:
    """Where a capture goes. ``members`` counts a collection's recordings, and is else 0."""

    parent: Path
    stem: str
    members: int
    archived: bool

    @classmethod
    def of(cls, path: PathLike, channels: int, layout: str, archive: bool) -> Self:
        """A path that ends in .sigmf or .sigmf-collection asks for that form."""
        stem, suffix = split(Path(path).name)
        if stem in ("", "..") or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"{os.fspath(path)!r} names no capture; give a name such as out/rx")
        if suffix in ARCHIVES[1:]:
            raise InputError(f"compressed archives are only read; name {path} {stem}{ARCHIVE}")
        collection = layout == "collection" or suffix == COLLECTION
        return cls(Path(path).parent, stem, channels * collection, archive or suffix == ARCHIVE)

    @property
    def folder(self) -> Path:
        """Where the files are during the run."""
        return self.parent / f"{self.stem}{UNPACKED}" if self.archived else self.parent

    @property
    def archive(self) -> Path:
        return self.parent / f"{self.stem}{ARCHIVE}"

    @property
    def recordings(self) -> list[str]:
        return [f"{self.stem}-{channel}" for channel in range(self.members)] or [self.stem]

    @property
    def collection(self) -> Path:
        return self.folder / f"{self.stem}{COLLECTION}"

    def side(self, kind: str) -> Path:
        return self.folder / f"{self.stem}.{kind}"

    @property
    def loose(self) -> list[Path]:
        """Every file that the run may write into ``folder``."""
        pairs = [self.folder / f"{name}{end}" for name in self.recordings for end in (META, DATA)]
        return [self.collection] * bool(self.members) + pairs + [*map(self.side, side_files.KINDS)]

    @property
    def claimed(self) -> list[Path]:
        """Every name in ``parent`` that the capture may take."""
        return [self.archive, self.folder] if self.archived else self.loose


class Extent(NamedTuple):
    """How far a file had got, and its hash until there."""

    size: int
    digest: Any


class Appender:
    """A new file, hashed as it grows. Nothing is buffered, so a killed run loses nothing."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._size, self._digest = 0, hashlib.sha512()

    def write(self, data: Any) -> None:
        """Append bytes or a contiguous array."""
        view = rest = memoryview(data).cast("B")
        while rest:
            rest = rest[self._file.write(rest) :]
        self._size += len(view)
        self._digest.update(view)

    @property
    def extent(self) -> Extent:
        return Extent(self._size, self._digest.copy())

    def close(self, extent: Extent | None) -> None:
        """Drop whatever came after ``extent``."""
        with self._file:
            if extent:
                self._file.truncate(extent.size)


class Reserve:
    """Disk space kept for the final metadata, in a file that even a killed run leaves nowhere."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115

    def grow(self, size: int) -> None:
        while (missing := size - self._file.tell()) > 0:
            self._file.write(bytes(min(missing, 2**20)))

    def release(self) -> None:
        self._file.close()


@attrs.frozen(eq=False)
class Ticks:
    """Ticks of samples with their tags, true sums (T, N), and the updates that landed before."""

    samples: Complex
    tags: Tags
    sums: Complex | None
    updates: list[Update]


@attrs.frozen
class _Progress:
    """All files at the end of a chunk. It is replaced in one step, which Ctrl-C cannot split."""

    ticks: int = 0
    clipped: int = 0
    extents: Mapping[str, Extent] = attrs.field(factory=dict)


class CaptureWriter:
    """Writes chunks, and on ``close`` the metadata for all that were written whole.

    ``fields`` are added to the global ones. No file is made or replaced before the first chunk,
    so a run that fails to start loses nothing.
    """

    def __init__(
        self,
        names: Names,
        spec: Spec,
        *,
        datatype: Datatype,
        scale: float | str | None,
        began: str | None,
        pilots: Complex | None,
        positions: Real | None,
        fields: Mapping[str, Any],
        overwrite: bool,
    ) -> None:
        # The peak is known only at the end, so until then the samples are kept as floats.
        self._final = datatype if scale == "peak" else None
        if isinstance(scale, str):
            datatype, scale = Datatype.parse("cf64_le" if "64" in datatype.name else "cf32_le"), 1.0
        self._names, self._spec, self._datatype, self._pilots = names, spec, datatype, pilots
        self._fields, self._overwrite = fields, overwrite
        self._channels, self._tick_samples = channels_and_samples(spec)
        self.scale = scale if datatype.integer else scale or 1.0
        self._scale_ticks = math.ceil(SCALE_SAMPLES / (self._channels * self._tick_samples))
        self._held: list[Ticks] = []
        self._held_ticks, self._peak = 0, 0.0
        self._timeline = Timeline(spec, began)
        self._timeline.move(0, positions)
        self._files: dict[str, Appender] = {}  # by data file's name or side file's kind
        self._progress = _Progress()
        self._next_draft = 0
        self._unfit: set[str] = set()
        self._validate()
        try:
            with ExitStack() as holding:
                holding.enter_context(claimed(names.claimed, overwrite=overwrite))
                self._reserve = Reserve(names.parent)
                self._claim = holding.pop_all()
        except OSError as error:
            raise InputError(
                f"cannot write in the folder {names.parent}: {error.strerror}"
            ) from None

    @property
    def clipped(self) -> int:
        """The samples so far that did not fit an integer datatype."""
        return self._progress.clipped

    def write(self, chunk: Ticks) -> None:
        """Append a chunk. While the scale is still to be chosen, it is held back."""
        if self._datatype.integer:
            watched = chunk.samples[: None if self.scale else self._scale_ticks - self._held_ticks]
            self._peak = max(self._peak, _peak(watched))
        if self.scale is not None:
            self._append(chunk)
            return
        self._held.append(attrs.evolve(chunk, samples=chunk.samples.copy()))
        self._held_ticks += len(chunk.samples)
        if self._held_ticks >= self._scale_ticks:
            self._write_held()

    def close(self) -> None:
        """Cut every file back to the last whole chunk, and describe what is there."""
        with self._claim, ExitStack() as closing:
            closing.callback(self._finish)
            closing.callback(self._reserve.release)
            if self._held:
                self._write_held()
        if self.clipped:
            notify(
                f"{self._names.stem}: {self.clipped:,} samples were clipped at scale "
                f"{self.scale:g}; the peak was {self._peak:.4g}, so pass a scale above that"
            )

    def _validate(self) -> None:
        """Hold the fields against the SigMF schema before anything is written."""
        from jsonschema import ValidationError  # these two are slow to import
        from sigmf.validate import validate

        try:
            validate(json.loads("".join(self._metadata(self._global(0, finished=False)))))
        except ValidationError as error:
            raise InputError(f"SigMF cannot hold {error.json_path}: {error.message}") from None

    def _write_held(self) -> None:
        # A power of two, so that scaling rounds nothing.
        exponent = math.ceil(math.log2(HEADROOM * self._peak)) if self._peak else 0
        self.scale = 2.0 ** min(max(exponent, -100), 100)
        held, self._held = self._held, []
        for chunk in held:
            self.write(chunk)

    def _append(self, chunk: Ticks) -> None:
        try:
            if not self._files:
                self._create(chunk)
            self._append_side_files(chunk)  # first, so that they always cover the samples
            clipped = self._append_samples(chunk.samples)
        except OSError as error:
            raise OSError(
                error.errno,
                f"{error.strerror} while writing {self._names.folder / self._names.stem}; "
                f"the capture keeps its first {self._progress.ticks:,} ticks",
            ) from error
        self._commit(len(chunk.samples), clipped)

    def _commit(self, ticks: int, clipped: int) -> None:
        extents = {key: file.extent for key, file in self._files.items()}
        self._progress = _Progress(self._progress.ticks + ticks, self.clipped + clipped, extents)

    def _create(self, chunk: Ticks) -> None:
        names = self._names
        if self._overwrite:
            for path in names.loose:
                path.unlink(missing_ok=True)
        names.folder.mkdir(exist_ok=True)
        starts = {kind: side_files.header(kind) for kind in ("updates", "tags")}
        if chunk.sums is not None:
            starts["sums"] = side_files.header("sums", chunk.sums[0])
        if self._pilots is not None:
            starts["pilots"] = side_files.header("pilots", self._pilots[0]) + self._pilots.tobytes()
        for name in names.recordings:
            self._files[name + DATA] = Appender(names.folder / f"{name}{DATA}")
        for kind, start in starts.items():
            self._files[kind] = Appender(names.side(kind))
            self._files[kind].write(start)
        self._commit(0, 0)

    def _append_side_files(self, chunk: Ticks) -> None:
        timeline, tick = self._timeline, self._progress.ticks
        for update in chunk.updates:
            record, unfit = side_files.encode_update(update)
            self._files["updates"].write(record)
            timeline.move(tick, update.values.get("r"))
            for name in sorted(set(unfit) - self._unfit):
                self._unfit.add(name)
                notify(
                    f"{self._names.side('updates')} leaves out {name!r}: only numbers, text, "
                    "arrays, and plain lists and dicts are stored"
                )
        records = []
        for index, levels in changes(chunk.tags, timeline.current):
            records.append(side_files.encode_tags(tick + index, levels))
            timeline.set_tags(tick + index, levels)
        self._files["tags"].write(b"".join(records))
        if chunk.sums is not None:
            self._files["sums"].write(np.ascontiguousarray(chunk.sums))
        new_tags = chunk.tags.marks.keys() - timeline.tags
        timeline.tags |= new_tags
        each = timeline.most_bytes + 2**14 + len(_ENCODER.encode(self._fields))
        self._reserve.grow(len(self._names.recordings) * each)
        if new_tags or tick >= self._next_draft:
            # For a run that gets killed. Doubling keeps the cost of all drafts near that of one.
            self._describe(finished=False)
            self._next_draft = 2 * tick + 1

    def _append_samples(self, samples: Complex) -> int:
        assert self.scale is not None
        recordings, clipped = self._names.recordings, 0
        ticks = samples.reshape(len(samples), len(recordings), -1, self._tick_samples)
        for index, name in enumerate(recordings):
            values, count = self._datatype.encode(ticks[:, index].swapaxes(1, 2), self.scale)
            self._files[name + DATA].write(values)
            clipped += count
        return clipped

    def _finish(self) -> None:
        names = self._names
        for key, file in self._files.items():
            file.close(self._progress.extents.get(key))
        if not self._progress.extents:
            return
        if self._final:
            self._to_full_scale(self._final)
        self._describe(finished=True)
        if names.archived:
            files = [path for path in names.loose if path.exists()]
            try:
                pack(files, names.archive)
            except OSError as error:
                kept = f"the whole capture is in the folder {names.folder}"
                message = f"{error.strerror} while packing {names.archive}; {kept}"
                raise OSError(error.errno, message) from error
            for path in files:
                path.unlink()
            with suppress(OSError):  # somebody has put other files there
                names.folder.rmdir()

    def _to_full_scale(self, datatype: Datatype) -> None:
        files = [self._names.folder / f"{name}{DATA}" for name in self._names.recordings]
        self.scale, extents = _rescale(files, self._datatype, datatype)
        changed = {file.name: extent for file, extent in zip(files, extents, strict=True)}
        self._progress = attrs.evolve(self._progress, extents={**self._progress.extents, **changed})
        self._datatype = datatype

    def _describe(self, *, finished: bool) -> None:
        """Write each recording's metadata, and then the collection's."""
        names, streams = self._names, []
        for index, name in enumerate(names.recordings):
            digest = hashlib.sha512()
            with atomic(names.folder / f"{name}{META}") as path, path.open("wb") as file:
                for text in self._metadata(self._global(index, finished)):
                    file.write(data := text.encode())
                    digest.update(data)
            streams.append({"name": name, "hash": digest.hexdigest()})
        if names.members:
            fields = {"core:version": SIGMF_VERSION, "core:streams": streams}
            write_text(names.collection, json.dumps({"collection": fields}, indent=2) + "\n")

    def _global(self, index: int, finished: bool) -> dict[str, Any]:
        names, progress, spatial = self._names, self._progress, self._timeline.spatial
        fields = {
            "core:datatype": self._datatype.name,
            "core:version": SIGMF_VERSION,
            "core:num_channels": 1 if names.members else self._channels,
            "core:offset": 0,
            "core:recorder": f"ofdmfas {__version__}",
            "core:extensions": [OFDMFAS, *[SPATIAL] * spatial, *extensions_of(self._fields)],
            **spec_fields(self._spec),
            **self._fields,
            "ofdmfas:tags": sorted(self._timeline.tags),
            "ofdmfas:finished": finished,
        }
        if names.members:
            axes = list(self._spec.axes)[:-1]
            numbers = np.unravel_index(index, self._spec.shape[:-1] or 1)
            place = {axis: int(number) for axis, number in zip(axes, numbers, strict=False)}
            which = ", ".join(f"{axis} {number}" for axis, number in place.items())
            said = "; ".join(filter(None, [fields.get("core:description"), which]))
            fields |= {
                "core:collection": names.stem,
                "ofdmfas:channel": place,
                "core:description": said,
            }
        if spatial:
            fields |= {"spatial:num_elements": self._channels, "spatial:channel_index": index}
        if self._datatype.integer or self.scale != 1:
            fields |= {"ofdmfas:scale": self.scale, "ofdmfas:clipped": progress.clipped}
        files = {
            key: {"bytes": extent.size, "sha512": extent.digest.hexdigest()} if finished else {}
            for key, extent in progress.extents.items()
        }
        fields["ofdmfas:side_files"] = {key: files[key] for key in files if key in side_files.KINDS}
        if finished:
            fields["core:sha512"] = files[names.recordings[index] + DATA]["sha512"]
            fields["ofdmfas:samples"] = progress.ticks * self._tick_samples
        return dict(sorted(fields.items()))

    def _metadata(self, fields: Mapping[str, Any]) -> Iterator[str]:
        """The JSON in pieces, with one field, segment or annotation a line."""
        encode, ticks = _ENCODER.encode, self._progress.ticks
        yield '{\n  "global": {'
        yield from _lines(f"{encode(key)}: {encode(value)}" for key, value in fields.items())
        yield '\n  },\n  "captures": ['
        yield from _lines(map(encode, self._timeline.captures(ticks)))
        yield '\n  ],\n  "annotations": ['
        yield from _lines(map(encode, self._timeline.annotations(ticks)))
        yield "\n  ]\n}\n"


def _lines(items: Iterable[str]) -> Iterator[str]:
    return (f"{',' if index else ''}\n    {item}" for index, item in enumerate(items))


def _peak(samples: Complex) -> float:
    """The largest finite I or Q value."""
    sizes = abs(np.ascontiguousarray(samples).view(samples.real.dtype))
    largest = sizes.max()
    return float(largest if np.isfinite(largest) else sizes.max(where=sizes < np.inf, initial=0))


def _rescale(files: Sequence[Path], held: Datatype, wanted: Datatype) -> tuple[float, list[Extent]]:
    """Divide by the largest magnitude in any file. Returns that, and the files' new extents."""
    peaks = (abs(x[np.isfinite(x)]).max(initial=0) for file in files for x in _blocks(file, held))
    scale, extents = SPARE * float(max(peaks, default=0)) or 1.0, []
    for file in files:
        with atomic(file) as temporary:
            rewritten = Appender(temporary)
            try:
                for block in _blocks(file, held):
                    rewritten.write(wanted.encode(block, scale)[0])
            finally:
                rewritten.close(None)
        extents.append(rewritten.extent)
    return scale, extents


def _blocks(file: Path, datatype: Datatype) -> Iterator[Array]:
    with file.open("rb") as stream:
        while raw := stream.read(BLOCK):
            yield datatype.decode(raw)
