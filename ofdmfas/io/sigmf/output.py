"""The files of a capture being written: their names, and appending to them safely."""

import hashlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.sigmf import side_files
from ofdmfas.io.sigmf.datatypes import Datatype
from ofdmfas.io.sigmf.storage import ARCHIVE, ARCHIVES, COLLECTION, DATA, META, UNPACKED, split
from ofdmfas.numerics.arrays import Array
from ofdmfas.output.files import PathLike, atomic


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


@attrs.frozen
class Extent:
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


BLOCK = 2**22  # bytes
SPARE = 1 + 2**-14  # since an integer's largest value is one step under its full scale


def rescale(files: Sequence[Path], held: Datatype, wanted: Datatype) -> tuple[float, list[Extent]]:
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
