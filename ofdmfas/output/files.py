"""Writing results without ever leaving half a file, or losing an old one."""

import hashlib
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from typing_extensions import TypeAliasType

from ofdmfas.errors import InputError

PathLike = TypeAliasType("PathLike", str | os.PathLike[str])
_INPUTS: ContextVar[tuple[set[str], ...]] = ContextVar("inputs", default=())


@contextmanager
def writing(path: PathLike, alias: PathLike | None = None) -> Iterator[None]:
    """Name the file in an error that names none, as a full disk's does, or only its ``alias``."""
    try:
        yield
    except OSError as error:
        unnamed = error.filename is None and " while " not in str(error)
        if error.errno is None or not (unnamed or str(error.filename) == str(alias or path)):
            raise
        raise OSError(error.errno, f"{error.strerror} while writing {path}") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces ``path`` if all goes well."""
    target = Path(path)
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        with writing(target, temporary):
            yield temporary
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


@contextmanager
def guarding_inputs(inputs: set[str] | None = None) -> Iterator[None]:
    """Within it, ``note_input`` adds to these, and none of them can be ``claimed``."""
    token = _INPUTS.set((*_INPUTS.get(), set() if inputs is None else inputs))
    try:
        yield
    finally:
        _INPUTS.reset(token)


def note_input(path: PathLike) -> None:
    for inputs in _INPUTS.get():
        inputs.add(os.fspath(path))


@contextmanager
def claimed(paths: Sequence[PathLike], *, overwrite: bool) -> Iterator[None]:
    """Keep this machine's other writers off these files of one folder, which is made if need be.

    Refuses a file that is an input, and unless ``overwrite`` is set, one that is there already.
    """
    first = Path(paths[0])
    first.parent.mkdir(parents=True, exist_ok=True)
    # Not beside them, where a killed run would leave it.
    place = hashlib.sha256(bytes(Path.home()) + bytes(first.resolve())).hexdigest()[:24]
    held = Path(tempfile.gettempdir(), f"ofdmfas-{place}.lock")
    busy = f"{first} is being written by another run; wait for it, or choose another place"
    with held.open("a+b") as stream:
        lock(stream, busy)
        # The writer before may have removed it between our opening and our locking.
        if not (held.exists() and os.path.samestat(held.stat(), os.fstat(stream.fileno()))):
            raise InputError(busy)
        try:
            for path in filter(os.path.lexists, paths):
                _check_replaceable(path, overwrite)
            yield
        finally:
            with suppress(OSError):
                held.unlink()


def _check_replaceable(path: PathLike, overwrite: bool) -> None:
    for source in set[str]().union(*_INPUTS.get()):
        with suppress(OSError):
            if Path(source).samefile(path):
                raise InputError(f"{path} is an input, and would be lost; write to another place")
    if not overwrite:
        raise InputError(
            f"{path} already exists; choose another place, or replace it with --overwrite "
            "(in Python, overwrite=True)"
        )


def lock(stream: BinaryIO, refusal: str) -> None:
    """Hold an open file alone. The system lifts that however the process ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            stream.seek(0)
            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise InputError(refusal) from None
