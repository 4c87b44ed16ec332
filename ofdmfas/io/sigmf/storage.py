"""Naming a capture's files, and finding them from the path that a user gives.

They may be in a folder or in an archive. Nothing is ever extracted.
"""

import hashlib
import io
import json
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any, BinaryIO, Self, TypeAlias, cast

import attrs

from ofdmfas.errors import InputError, refusing, suggest
from ofdmfas.io.text import decode
from ofdmfas.output.files import PathLike, atomic, note_input

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
UNPACKED = ".sigmf-unpacked"  # the folder that holds an archive's files while they are written
ARCHIVES = (ARCHIVE, ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
KINDS = ("updates", "tags", "sums", "pilots")  # of side file
_SUFFIXES = (META, DATA, COLLECTION, UNPACKED, *ARCHIVES)
_DAMAGE = (EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)

Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]

METADATA_BYTES = 2**30


def split(name: str) -> tuple[str, str]:
    """A name without its SigMF suffix, and that suffix or "". Other dots stay."""
    suffix = next((suffix for suffix in _SUFFIXES if name.endswith(suffix)), "")
    return name.removesuffix(suffix), suffix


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
        return [self.collection] * bool(self.members) + pairs + [*map(self.side, KINDS)]

    @property
    def claimed(self) -> list[Path]:
        """Every name in ``parent`` that the capture may take."""
        return [self.archive, self.folder] if self.archived else self.loose


@contextmanager
def reading(label: PathLike) -> Iterator[None]:
    """Turn a failure to read into an InputError that names the file."""
    try:
        with refusing(f"{label} is truncated or damaged", "copy it again", *_DAMAGE):
            yield
    except OSError as error:
        raise InputError(f"cannot read {label}: {error.strerror or error}") from None


@attrs.frozen
class Stored:
    """One file, on disk or in an archive. Each ``open()`` has a position of its own.

    ``key`` is its path within its ``Store``.
    """

    key: str
    label: str
    size: int
    open: Opener

    @property
    def stem(self) -> str:
        return split(PurePosixPath(self.key).name)[0]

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
            key = path.relative_to(self.path).as_posix()
            return Stored(key, str(path), path.stat().st_size, lambda: _opened(path))
        if near := self.members.get(str(PurePosixPath(beside).parent / name)):
            return near
        if name.endswith(DATA):
            return None  # samples from another folder would be another recording's
        found = [file for key, file in self.members.items() if PurePosixPath(key).name == name]
        return found[0] if len(found) == 1 else None

    def listing(self) -> list[str]:
        """The paths within the store, without hidden files such as those that macOS adds."""
        with reading(self.path):
            keys = [p.name for p in self.path.iterdir()] if self.members is None else self.members
        return sorted(key for key in keys if not PurePosixPath(key).name.startswith("."))


def _members(path: Path) -> Iterator[Stored]:
    """An archive's files, but for a tar's links, which could lead anywhere."""
    zipped = path.name.endswith(".zip")

    @contextmanager
    def opened(member: Any) -> Iterator[Any]:
        archive: Any
        with (zipfile.ZipFile if zipped else tarfile.open)(path) as archive:
            yield archive.open(member) if zipped else archive.extractfile(member)

    note_input(path)
    if zipped:
        with zipfile.ZipFile(path) as archive:
            found: list[Any] = [(m.filename, m.file_size, m) for m in archive.infolist()]
        if any(member.flag_bits & 1 for *_, member in found):
            raise InputError(f"{path} is encrypted; unpack it first")
    elif not tarfile.is_tarfile(path):
        raise InputError(f"{path} is truncated, or is not a SigMF archive (a tar file)")
    else:
        with tarfile.open(path) as tar:
            found = [(member.name, member.size, member) for member in tar if member.isfile()]
    for name, size, member in found:
        yield Stored(
            key := str(PurePosixPath(name)), f"{path}/{key}", size, partial(opened, member)
        )


def pack(files: Iterable[Path], archive: Path) -> None:
    """Write an archive that unpacks to one folder of its name. Equal files give equal bytes."""
    with atomic(archive) as temporary, tarfile.open(temporary, "w") as tar:
        for path in files:
            member = tarfile.TarInfo(f"{split(archive.name)[0]}/{path.name}")
            member.size = path.stat().st_size
            with path.open("rb") as file:
                tar.addfile(member, file)


def _opened(path: Path) -> BinaryIO:
    note_input(path)
    return path.open("rb")


def load_json(stored: Stored, section: str) -> dict[str, Any]:
    """A file's JSON object, which must hold an object called ``section``."""
    if stored.size > METADATA_BYTES:
        raise InputError(f"{stored.label} is over the limit of {METADATA_BYTES:,} bytes of JSON")
    with reading(stored.label), stored.open() as file:
        text = decode(file.read())
    try:
        document = json.loads(text, strict=False, object_pairs_hook=_without_conflicts)
    except json.JSONDecodeError as error:
        ended = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        fault = "is truncated" if ended else "is not valid JSON"
        raise InputError(f"{stored.label} {fault}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{stored.label}: {error}") from None
    if not isinstance(document, dict) or not isinstance(document.get(section), dict):
        raise InputError(f"{stored.label} is not SigMF: it has no {section!r} object")
    return document


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    for key, value in pairs if len(values) < len(pairs) else ():
        if value != values[key] and key.startswith("core:"):
            raise ValueError(f"{key} is both {value!r} and {values[key]!r}; keep one")
    return values


def locate(path: PathLike, name: str | None, *, verify: bool) -> tuple[Store, str, list[Stored]]:
    """Find the store, the name of a collection or "", and each recording's metadata file."""
    with reading(path):
        target = _target(Path(path))
    if (direct := split(target.name)[1] in (META, COLLECTION)) and name is not None:
        raise InputError(f"a name chooses within an archive or folder, and {target} is neither")
    with reading(target):
        members = None if direct or target.is_dir() else {m.key: m for m in _members(target)}
    store = Store(target.parent if direct else target, members)
    entry, found = _file(store, target.name if direct else _choose(store, name)), []
    if not entry.key.endswith(COLLECTION):
        return store, "", [entry]
    for member, expected in _streams(entry):
        if (meta := store.find(f"{member}{META}", beside=entry.key)) is None:
            raise InputError(f"{member}{META} is missing beside {entry.label}, which lists it")
        meta.check_hash(expected if verify else None)
        found.append(meta)
    return store, entry.stem, found


def _target(given: Path) -> Path:
    stem, suffix = split(given.name)
    endings = {"": (META, COLLECTION, UNPACKED, *ARCHIVES), DATA: (META,)}.get(suffix, (suffix,))
    found = [path for end in endings if (path := given.parent / f"{stem}{end}").exists()]
    if len(found) > 1:
        raise InputError(f"{given} may mean {' or '.join(map(str, found))}; give one in full")
    if found:
        return found[0]
    if suffix == ARCHIVE and (unpacked := given.parent / f"{stem}{UNPACKED}").is_dir():
        return unpacked
    if not given.exists() and (inside := given.parent / stem / given.name).is_file():
        return inside  # as an archive of this name unpacks
    return given if given.is_dir() else _described_by(given, stem)


def _described_by(given: Path, stem: str) -> Path:
    """The metadata beside a file of samples such as capture.dat, if it names that file."""
    samples = [path for path in (given, given.parent / f"{stem}{DATA}") if path.exists()]
    if not samples:
        raise InputError(f"{given} does not exist, and names no SigMF recording")
    beside = Store(given.parent).find(f"{given.stem}{META}")
    if beside and load_json(beside, "global")["global"].get("core:dataset") == given.name:
        return given.with_suffix(META)
    raise InputError(
        f"{samples[0]} has no metadata file {stem}{META}. If it is raw IQ, state its datatype, "
        "as in datatype='cf32_le' (--datatype cf32_le)"
    )


def _choose(store: Store, name: str | None) -> str:
    """The collection or recording called ``name``, or the only one outside any collection."""
    keys = [key for key in store.listing() if key.endswith((COLLECTION, META))]
    stems = {key: split(PurePosixPath(key).name)[0] for key in keys}
    if not keys:
        raise InputError(f"{store.path} holds no SigMF recording (no *{META} file)")
    if name is None:
        collections = [key for key in keys if key.endswith(COLLECTION)]
        listed = {member for key in collections for member, _ in _streams(_file(store, key))}
        matches = [key for key in keys if key in collections or stems[key] not in listed]
    else:
        matches = [key for key in keys if name in (key, split(key)[0], stems[key])]
        if not matches:
            raise InputError(f"{store.path} holds no {name!r}; {suggest(name, stems.values())}")
    if len(matches) > 1:
        raise InputError(
            f"{store.path} holds several recordings; choose with name= (--name) from "
            + ", ".join(split(key)[0] for key in matches)
        )
    return matches[0]


def _file(store: Store, key: str) -> Stored:
    if (file := store.find(key)) is None:
        raise InputError(f"{store.path / key} is not a file")
    return file


def _streams(collection: Stored) -> Iterator[tuple[str, object]]:
    """Each recording's name, and the hash of its metadata."""
    streams = load_json(collection, "collection")["collection"].get("core:streams")
    if not isinstance(streams, list) or not streams:
        raise InputError(f"{collection.label} lists no recordings in core:streams")
    for stream in streams:
        # Before SigMF 1.2, each was a pair.
        match [stream.get("name"), stream.get("hash")] if isinstance(stream, dict) else stream:
            case [str(name), expected]:
                yield split(PureWindowsPath(name).name)[0], expected
            case _:
                raise InputError(f"{collection.label}: {stream!r} in core:streams has no name")
