"""Writing results without ever leaving half a file, or losing an old one."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from ofdmfas.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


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


def refuse_existing(paths: Iterable[PathLike]) -> None:
    """Raise if any of the files is there already."""
    for path in paths:
        if os.path.lexists(path):
            raise InputError(
                f"{path} already exists; choose another place, or replace it with --overwrite "
                "(in Python, overwrite=True)"
            )
