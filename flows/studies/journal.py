"""The file that keeps finished trials: a line of JSON for the study, then one a trial."""

import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ofdmfas.checks import check_number, check_whole
from ofdmfas.errors import InputError
from ofdmfas.files import writing
from ofdmfas.flows.studies.identity import difference, identity_of
from ofdmfas.flows.studies.plan import Plan
from ofdmfas.flows.studies.trial import Measures
from ofdmfas.version import __version__

FORMAT_VERSION = 1
NAME = "journal.jsonl"
OPENING = b'{"ofdmfas_journal": '
LONGEST_LINE = 2**24


class Journal:
    """An open journal that no other sweep can hold. Read it to the end before adding to it."""

    def __init__(self, path: Path, stream: BinaryIO, plan: Plan) -> None:
        self._path, self._stream, self._cases = path, stream, len(plan.cases)
        stream.seek(0)
        line = stream.readline(LONGEST_LINE)
        if not OPENING.startswith(line[: len(OPENING)]):
            raise InputError(f"{path} is not a study's journal; choose another folder")
        # One with no trials binds nobody, so a scheme that always failed can be mended in place.
        if line.endswith(b"\n") and path.stat().st_size > len(line):
            self._check_header(line, identity_of(plan))
        else:
            stream.truncate(0)
            header = {"ofdmfas_journal": FORMAT_VERSION, "version": __version__}
            self._write([header | {"study": identity_of(plan)}])

    def read(self) -> Iterator[tuple[int, int, Measures]]:
        """The saved (case, trial, measures). A last line that was cut short is dropped."""
        for number, line in enumerate(self._stream, start=2):
            if not line.endswith(b"\n"):
                self._stream.truncate(self._stream.tell() - len(line))
                return
            try:
                case, trial, mse, *others = json.loads(line)
                check_whole("case", case, 0, self._cases - 1)
                check_whole("trial", trial, 0)
                for value in [mse, *(other for other in others if other is not None)]:
                    check_number("value", value)
                measures = Measures(mse, *others)
            except (ValueError, TypeError, RecursionError):
                raise InputError(
                    f"{self._path}, line {number} is damaged; delete that line, and its trial "
                    "will run again"
                ) from None
            yield case, trial, measures

    def add(self, trials: Iterable[tuple[int, int, Measures]]) -> None:
        self._write([case, trial, *measures] for case, trial, measures in trials)

    def _write(self, records: Iterable[Any]) -> None:
        with writing(self._path):
            self._stream.write("".join(f"{json.dumps(record)}\n" for record in records).encode())
            self._stream.flush()

    def _check_header(self, line: bytes, identity: dict[str, Any]) -> None:
        try:
            header = json.loads(line)
            newer = header["ofdmfas_journal"] > FORMAT_VERSION
            differs = None if newer else difference(dict(header["study"]), identity)
        except (ValueError, TypeError, KeyError, RecursionError):
            raise InputError(f"{self._path}, line 1 is damaged; choose another folder") from None
        if newer:
            raise InputError(
                f"{self._path} has format version {header['ofdmfas_journal']}, over "
                f"{FORMAT_VERSION}; upgrade ofdmfas"
            )
        if differs:
            raise InputError(
                f"{self._path.parent} holds a different study: {differs}; choose another folder"
            )
        if header.get("version") != __version__:
            warnings.warn(
                f"{self._path} was begun by ofdmfas {header.get('version')}, whose trials may "
                f"differ from those of {__version__}",
                stacklevel=2,
            )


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
