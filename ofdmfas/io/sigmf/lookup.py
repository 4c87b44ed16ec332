"""From a path as a user gives it to the metadata files that it stands for."""

from pathlib import Path, PurePosixPath, PureWindowsPath

from ofdmfas.errors import InputError, suggest
from ofdmfas.io.sigmf.metadata import load_json
from ofdmfas.io.sigmf.storage import (
    ARCHIVE,
    ARCHIVES,
    COLLECTION,
    DATA,
    META,
    UNPACKED,
    Store,
    Stored,
    reading,
    split,
)
from ofdmfas.output.files import PathLike


def locate(path: PathLike, name: str | None) -> tuple[Store, Stored]:
    """The store, and the collection or metadata file in it."""
    with reading(path):
        target = _target(Path(path))
    if split(target.name)[1] in (META, COLLECTION):
        store = Store(target.parent)
        if name is not None:
            raise InputError(f"a name chooses within an archive or folder, and {target} is neither")
        return store, _file(store, target.name)
    store = Store.at(target)
    return store, _file(store, _choose(store, name))


def members(store: Store, collection: Stored, *, verify: bool) -> list[Stored]:
    """The metadata files of a collection, in the order of its streams."""
    found = []
    for name, expected in _streams(collection):
        meta = store.find(f"{name}{META}", beside=store.key(collection))
        if meta is None:
            raise InputError(f"{name}{META} is missing beside {collection.label}, which lists it")
        meta.check_hash(expected if verify else None)
        found.append(meta)
    return found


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


def _streams(collection: Stored) -> list[tuple[str, object]]:
    """Each recording's name, and the hash of its metadata."""
    streams = load_json(collection, "collection")["collection"].get("core:streams")
    if not isinstance(streams, list) or not streams:
        raise InputError(f"{collection.label} lists no recordings in core:streams")
    found = []
    for stream in streams:
        match stream:
            case {"name": str(name)}:
                expected = stream.get("hash")
            case [str(name), expected]:  # the form before SigMF 1.2
                pass
            case _:
                raise InputError(f"{collection.label}: {stream!r} in core:streams has no name")
        found.append((split(PureWindowsPath(name).name)[0], expected))
    return found
