"""Finding a capture's files, in a folder or in an archive. Nothing is ever extracted."""

import functools
import hashlib
import io
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO, Self, TypeAlias, cast

import attrs

from ofdmfas.errors import InputError
from ofdmfas.output.files import PathLike, atomic, note_input

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
UNPACKED = ".sigmf-unpacked"  # the folder that holds an archive's files while they are written
ARCHIVES = (ARCHIVE, ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_SUFFIXES = (META, DATA, COLLECTION, UNPACKED, *ARCHIVES)
_DAMAGE = (EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)

Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]


def split(name: str) -> tuple[str, str]:
    """A name without its SigMF suffix, and that suffix or "". Other dots stay."""
    suffix = next((suffix for suffix in _SUFFIXES if name.endswith(suffix)), "")
    return name.removesuffix(suffix), suffix


@contextmanager
def reading(label: PathLike) -> Iterator[None]:
    """Turn a failure to read into an InputError that names the file."""
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"{label} is truncated or damaged ({error}); copy it again") from None
    except OSError as error:
        raise InputError(f"cannot read {label}: {error.strerror or error}") from None


@attrs.frozen
class Stored:
    """One file, on disk or in an archive. Each ``open()`` has a position of its own."""

    label: str
    size: int
    open: Opener

    def check_hash(self, expected: object) -> None:
        """Refuse the file unless it has this SHA-512, or none is expected."""
        if not expected:
            return
        with reading(self.label), self.open() as file:
            digest = hashlib.file_digest(cast(io.BufferedReader, file), "sha512")
        if digest.hexdigest() != str(expected).strip().lower():
            raise InputError(
                f"{self.label} has a wrong hash: it was changed, or belongs to another capture. "
                "To read it anyway, pass verify=False (--no-verify)"
            )


@attrs.frozen
class Store:
    """The folder at ``path``, or the archive there if ``members`` lists its files."""

    path: Path
    members: Mapping[str, Stored] | None = None

    @classmethod
    def at(cls, path: Path) -> Self:
        if path.is_dir():
            return cls(path)
        with reading(path):
            members = _tar_members(path) if not path.name.endswith(".zip") else _zip_members(path)
            return cls(path, dict(members))

    def find(self, name: str, beside: str = "") -> Stored | None:
        """The file of this name; in an archive, the one in the folder of ``beside`` comes first."""
        if self.members is None:
            # An archived collection of 0.1.0 unpacks to a folder for each of its parts.
            apart = bool(beside) and not name.endswith(DATA)
            folders = [str(PurePosixPath(beside).parent), *[Path(name).stem] * apart]
            paths = (self.path / folder / name for folder in folders)
            path = next(filter(os.path.isfile, paths), None)  # Path.is_file raises on long names
            if path is None:
                return None
            return Stored(str(path), path.stat().st_size, lambda: _opened(path))
        if near := self.members.get(str(PurePosixPath(beside).parent / name)):
            return near
        if name.endswith(DATA):
            return None  # samples from another folder would be another recording's
        found = [file for key, file in self.members.items() if PurePosixPath(key).name == name]
        return found[0] if len(found) == 1 else None

    def key(self, file: Stored) -> str:
        """The path of a file within the store."""
        if self.members is None:
            return Path(file.label).relative_to(self.path).as_posix()
        return file.label[len(f"{self.path}/") :]

    def listing(self) -> list[str]:
        """The paths within the store, without hidden files such as those that macOS adds."""
        with reading(self.path):
            keys = [p.name for p in self.path.iterdir()] if self.members is None else self.members
        return sorted(key for key in keys if not PurePosixPath(key).name.startswith("."))


def _tar_members(path: Path) -> Iterator[tuple[str, Stored]]:
    @contextmanager
    def open_member(member: tarfile.TarInfo) -> Iterator[IO[bytes]]:
        with tarfile.open(path) as archive:
            file = archive.extractfile(member)
            assert file is not None
            yield file

    try:
        note_input(path)
        archive = tarfile.open(path)  # noqa: SIM115
    except tarfile.ReadError:
        raise InputError(f"{path} is truncated, or is not a SigMF archive (a tar file)") from None
    with archive:
        for member in archive:
            if member.isfile():  # links could lead anywhere
                yield _member(
                    path, member.name, member.size, functools.partial(open_member, member)
                )


def _zip_members(path: Path) -> Iterator[tuple[str, Stored]]:
    @contextmanager
    def open_member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.flag_bits & 1:
                raise InputError(f"{path} is encrypted; unpack it first")
            name = member.filename
            yield _member(path, name, member.file_size, functools.partial(open_member, name))


def _member(archive: Path, name: str, size: int, opener: Opener) -> tuple[str, Stored]:
    key = str(PurePosixPath(name))
    return key, Stored(f"{archive}/{key}", size, opener)


def pack(files: Iterable[Path], archive: Path) -> None:
    """Write an archive that unpacks to one folder of its name. Equal files give equal bytes."""
    with (
        atomic(archive) as temporary,
        tarfile.open(temporary, "w", format=tarfile.PAX_FORMAT) as tar,
    ):
        for path in files:
            member = tarfile.TarInfo(f"{split(archive.name)[0]}/{path.name}")
            member.size = path.stat().st_size
            with path.open("rb") as file:
                tar.addfile(member, file)


def _opened(path: Path) -> BinaryIO:
    note_input(path)
    return path.open("rb")
