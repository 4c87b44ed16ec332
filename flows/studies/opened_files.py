"""The files that a user's code reads, so that an edit to one is noticed like an edit to code."""

import functools
import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import ofdmfas

INSTALLED = [
    Path(folder).resolve()
    for folder in (
        *site.getsitepackages(),
        site.getusersitepackages(),
        sysconfig.get_path("stdlib"),
    )
]
_NO_DATA = [*INSTALLED, Path(ofdmfas.__file__).parent, Path("/proc"), Path("/sys")]
_CODE = (".py", ".pyc", ".so", ".nbi", ".nbc")  # of which digests of functions tell, or nothing
_OPENED: ContextVar[dict[str, bool] | None] = ContextVar("opened", default=None)


@contextmanager
def noting_files(digests: dict[str, str | None]) -> Iterator[None]:
    """Enter each data file that Python opens meanwhile, and only reads, with its digest."""
    _listen()
    opened: dict[str, bool] = {}
    token = _OPENED.set(opened)
    try:
        yield
    finally:
        _OPENED.reset(token)
    for name in (name for name, written in opened.items() if not (written or name.endswith(_CODE))):
        path = Path(name).resolve()
        if not any(map(path.is_relative_to, _NO_DATA)) and (digest := digest_of_file(name)):
            digests[name] = digest


def digest_of_file(name: str) -> str | None:
    """Of its content, or None if there is no such file."""
    path = Path(name)
    if not path.is_file():
        return None
    state = path.stat()
    return _digest(path.resolve(), state.st_size, state.st_mtime_ns, state.st_ctime_ns)


@functools.lru_cache(maxsize=4096)
def _digest(path: Path, *_: object) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@functools.cache
def _listen() -> None:
    """Python has no way to remove the hook, so only studies of users' code add it."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := _OPENED.get()) is not None:
            name, _, flags = arguments
            if not isinstance(name, int):
                written = bool(flags & (os.O_WRONLY | os.O_RDWR))
                opened[os.fsdecode(name)] = opened.get(os.fsdecode(name), False) or written

    sys.addaudithook(hook)
