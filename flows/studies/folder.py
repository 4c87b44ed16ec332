"""Claiming a folder for one sweep at a time."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from ofdmfas.errors import InputError
from ofdmfas.flows.studies.journal import NAME, Journal
from ofdmfas.flows.studies.plan import Plan
from ofdmfas.output.files import writing


@contextmanager
def open_journal(folder: Path, plan: Plan, outputs: Iterable[str]) -> Iterator[Journal]:
    """Claim a folder for a study, unless it holds ``outputs`` that no journal accounts for."""
    path = folder / NAME
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder for the results")
    if not _has_content(path):
        for name in outputs:
            if _has_content(folder / name):
                raise InputError(
                    f"{folder / name} already exists, with no journal beside it; move it, or "
                    "choose another folder"
                )
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as closing:
        stream = path.open("a+b")
        closing.callback(_close, stream, path)
        try:
            _lock(stream)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"another sweep is running in {folder}; wait for it, or choose another folder"
            ) from None
        yield Journal(path, stream, plan)
        with writing(path):
            os.fsync(stream.fileno())


def _close(stream: BinaryIO, path: Path) -> None:
    with writing(path):  # closing tries once more to write what did not fit
        stream.close()


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _lock(stream: BinaryIO) -> None:
    """The system lifts this lock however the process ends, so none is ever stale."""
    if sys.platform == "win32":
        import msvcrt

        stream.seek(0)
        msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
