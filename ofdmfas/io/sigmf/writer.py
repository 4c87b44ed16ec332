"""Writing a capture as a stream, so that it is valid wherever the run stops."""

import hashlib
import json
import math
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np

from ofdmfas.errors import InputError, notify, refusing
from ofdmfas.io.sigmf import extension
from ofdmfas.io.sigmf.metadata import Datatype
from ofdmfas.io.sigmf.storage import DATA, KINDS, META, Names, pack
from ofdmfas.numerics.arrays import Array, Complex
from ofdmfas.output.files import atomic, claimed, write_text
from ofdmfas.runtime import Spec, Update
from ofdmfas.runtime.tags import Tags, changes
from ofdmfas.validation.checks import check_choice, check_number
from ofdmfas.version import __version__

DATATYPES = ("cf32", "cf64", "ci16")
BLOCK = 2**22  # bytes
SPARE = 1 + 2**-14  # since an integer's largest value is one step under its full scale

SIGMF_VERSION = "1.2.6"
SCALE_SAMPLES = 2**18  # over all channels: the start of the stream that sets an unstated scale
HEADROOM = 4

_ENCODER = json.JSONEncoder(allow_nan=False, default=lambda value: value.item())


def written_datatype(name: object, scale: object) -> Datatype:
    """The format of this name, if a capture can be written in it at this scale."""
    check_choice("datatype", short := str(name).removesuffix("_le"), DATATYPES)
    if scale not in (None, "peak"):
        check_number('scale, unless it is "peak",', scale, 1e-30, 1e30)
    return Datatype.parse(f"{short}_le")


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

    def close(self, extent: Extent | None = None) -> None:
        """Drop whatever came after ``extent``."""
        with self._file:
            if extent:
                self._file.truncate(extent.size)


class Ticks(NamedTuple):
    """Ticks of samples with their tags, true sums (T, N), and the updates that landed before."""

    samples: Complex
    tags: Tags
    sums: Complex | None
    updates: list[Update]


class Progress(NamedTuple):
    """All files at the end of a chunk. It is replaced in one step, which Ctrl-C cannot split."""

    ticks: int = 0
    clipped: int = 0
    extents: Mapping[str, Extent] = {}


@attrs.define(eq=False, slots=False)
class CaptureWriter:
    """Writes chunks, and on ``close`` the metadata for all that were written whole.

    ``fields`` are added to the global ones. No file is made or replaced before the first chunk,
    so a run that fails to start loses nothing.
    """

    _names: Names
    _spec: Spec
    _timeline: extension.Timeline
    _datatype: Datatype
    _scale: Any  # a number, "peak", or None until the first samples have set it
    _pilots: Complex | None
    _fields: Mapping[str, Any]
    _overwrite: bool

    def __attrs_post_init__(self) -> None:
        names, self._final = self._names, self._datatype if self._scale == "peak" else None
        if self._final:  # that is known only at the end, so until then the samples are floats
            self._datatype = Datatype.parse("cf64_le" if "64" in self._final.name else "cf32_le")
        if self._final or not (self._scale or self._datatype.integer):
            self._scale = 1.0
        self._channels, self._tick_samples = extension.channels_and_samples(self._spec)
        self._scale_ticks = math.ceil(SCALE_SAMPLES / (self._channels * self._tick_samples))
        self._held: list[Ticks] = []
        self._held_ticks, self._next_draft, self._peak = 0, 0, 0.0
        self._files: dict[str, Appender] = {}  # by data file's name or side file's kind
        self.progress = Progress()
        self._unfit: set[str] = set()
        self._validate()
        unwritable = refusing(
            f"cannot write in the folder {names.parent}", "choose another", OSError
        )
        with unwritable, ExitStack() as holding:
            holding.enter_context(claimed(names.claimed, overwrite=self._overwrite))
            # Disk space for the final metadata, in a file that even a killed run leaves nowhere.
            self._reserve = tempfile.TemporaryFile(dir=names.parent, buffering=0)  # noqa: SIM115
            self._claim = holding.pop_all()

    def write(self, chunk: Ticks) -> None:
        """Append a chunk. While the scale is still to be chosen, it is held back."""
        if self._datatype.integer:
            watched = chunk.samples[: None if self._scale else self._scale_ticks - self._held_ticks]
            self._peak = max(self._peak, _peak(watched))
        if self._scale is not None:
            self._append(chunk)
            return
        self._held.append(chunk._replace(samples=chunk.samples.copy()))
        self._held_ticks += len(chunk.samples)
        if self._held_ticks >= self._scale_ticks:
            self._write_held()

    def close(self) -> None:
        """Cut every file back to the last whole chunk, and describe what is there."""
        with self._claim, ExitStack() as ending:
            ending.callback(self._finish)
            ending.enter_context(self._reserve)
            if self._held:
                self._write_held()
        if clipped := self.progress.clipped:
            notify(
                f"{self._names.stem}: {clipped:,} samples were clipped at scale "
                f"{self._scale:g}; the peak was {self._peak:.4g}, so pass a scale above that"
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
        self._scale = 2.0 ** min(max(exponent, -100), 100)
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
                f"the capture keeps its first {self.progress.ticks:,} ticks",
            ) from error
        self._commit(len(chunk.samples), clipped)

    def _commit(self, ticks: int, clipped: int) -> None:
        extents = {key: file.extent for key, file in self._files.items()}
        self.progress = Progress(
            self.progress.ticks + ticks, self.progress.clipped + clipped, extents
        )

    def _create(self, chunk: Ticks) -> None:
        names = self._names
        if self._overwrite:
            for path in names.loose:
                path.unlink(missing_ok=True)
        names.folder.mkdir(exist_ok=True)
        starts = {kind: extension.header(kind) for kind in ("updates", "tags")}
        if chunk.sums is not None:
            starts["sums"] = extension.header("sums", chunk.sums[0])
        if self._pilots is not None:
            starts["pilots"] = extension.header("pilots", self._pilots[0]) + self._pilots.tobytes()
        for name in names.recordings:
            self._files[name + DATA] = Appender(names.folder / f"{name}{DATA}")
        for kind, start in starts.items():
            self._files[kind] = Appender(names.side(kind))
            self._files[kind].write(start)
        self._commit(0, 0)

    def _append_side_files(self, chunk: Ticks) -> None:
        timeline, tick = self._timeline, self.progress.ticks
        for update in chunk.updates:
            record, unfit = extension.encode_update(update)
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
            records.append(extension.encode_tags(tick + index, levels))
            timeline.set_tags(tick + index, levels)
        self._files["tags"].write(b"".join(records))
        if chunk.sums is not None:
            self._files["sums"].write(np.ascontiguousarray(chunk.sums))
        new_tags = chunk.tags.marks.keys() - timeline.tags
        timeline.tags |= new_tags
        each = timeline.most_bytes + 2**14 + len(_ENCODER.encode(self._fields))
        while (missing := len(self._names.recordings) * each - self._reserve.tell()) > 0:
            self._reserve.write(bytes(min(missing, 2**20)))
        if new_tags or tick >= self._next_draft:
            # For a run that gets killed. Doubling keeps the cost of all drafts near that of one.
            self._describe(finished=False)
            self._next_draft = 2 * tick + 1

    def _append_samples(self, samples: Complex) -> int:
        assert self._scale is not None
        recordings, clipped = self._names.recordings, 0
        ticks = samples.reshape(len(samples), len(recordings), -1, self._tick_samples)
        for index, name in enumerate(recordings):
            values, count = self._datatype.encode(ticks[:, index].swapaxes(1, 2), self._scale)
            self._files[name + DATA].write(values)
            clipped += count
        return clipped

    def _finish(self) -> None:
        names = self._names
        for key, file in self._files.items():
            file.close(self.progress.extents.get(key))
        if not self.progress.extents:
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
        """Rewrite the samples, divided by the largest magnitude in any file."""
        files = [self._names.folder / f"{name}{DATA}" for name in self._names.recordings]
        blocks = (block for file in files for block in self._blocks(file))
        peak = max((abs(x[np.isfinite(x)]).max(initial=0) for x in blocks), default=0)
        self._scale, extents = SPARE * float(peak) or 1.0, dict(self.progress.extents)
        for file in files:
            with atomic(file) as temporary, closing(rewritten := Appender(temporary)):
                for block in self._blocks(file):
                    rewritten.write(datatype.encode(block, self._scale)[0])
            extents[file.name] = rewritten.extent
        self.progress, self._datatype = self.progress._replace(extents=extents), datatype

    def _blocks(self, file: Path) -> Iterator[Array]:
        with file.open("rb") as stream:
            while raw := stream.read(BLOCK):
                yield self._datatype.decode(raw)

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
        names, progress, spatial = self._names, self.progress, self._timeline.located
        fields = {
            "core:datatype": self._datatype.name,
            "core:version": SIGMF_VERSION,
            "core:num_channels": 1 if names.members else self._channels,
            "core:offset": 0,
            "core:recorder": f"ofdmfas {__version__}",
            "core:extensions": extension.extensions_of(self._fields, spatial=spatial),
            **extension.spec_fields(self._spec),
            **self._fields,
            "ofdmfas:tags": sorted(self._timeline.tags),
            "ofdmfas:finished": finished,
        }
        if names.members:
            numbers = map(int, np.unravel_index(index, self._spec.shape[:-1] or 1))
            place = dict(zip(list(self._spec.axes)[:-1], numbers, strict=False))
            which = ", ".join(f"{axis} {number}" for axis, number in place.items())
            said = "; ".join(filter(None, [fields.get("core:description"), which]))
            fields |= {"core:collection": names.stem, "core:description": said}
            fields["ofdmfas:channel"] = place
        if spatial:
            fields |= {"spatial:num_elements": self._channels, "spatial:channel_index": index}
        if self._datatype.integer or self._scale != 1:
            fields |= {"ofdmfas:scale": self._scale, "ofdmfas:clipped": progress.clipped}
        files = {
            key: {"bytes": extent.size, "sha512": extent.digest.hexdigest()} if finished else {}
            for key, extent in progress.extents.items()
        }
        fields["ofdmfas:side_files"] = {key: files[key] for key in files if key in KINDS}
        if finished:
            fields["core:sha512"] = files[names.recordings[index] + DATA]["sha512"]
            fields["ofdmfas:samples"] = progress.ticks * self._tick_samples
        return dict(sorted(fields.items()))

    def _metadata(self, fields: Mapping[str, Any]) -> Iterator[str]:
        """The JSON in pieces, with one field, segment or annotation a line."""
        encode, ticks = _ENCODER.encode, self.progress.ticks
        sections = {
            '{\n  "global": {': (
                f"{encode(key)}: {encode(value)}" for key, value in fields.items()
            ),
            '\n  },\n  "captures": [': map(encode, self._timeline.captures(ticks)),
            '\n  ],\n  "annotations": [': map(encode, self._timeline.annotations(ticks)),
        }
        for head, items in sections.items():
            yield head
            yield from (f"{',' * bool(index)}\n    {item}" for index, item in enumerate(items))
        yield "\n  ]\n}\n"


def _peak(samples: Complex) -> float:
    """The largest finite I or Q value."""
    sizes = abs(np.ascontiguousarray(samples).view(samples.real.dtype))
    largest = sizes.max()
    return float(largest if np.isfinite(largest) else sizes.max(where=sizes < np.inf, initial=0))
