"""Opening users' files, and decoding text however it was saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ofdmfas.errors import InputError
from ofdmfas.output.files import PathLike

MIB = 2**20

ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SIGNATURES = {
    b"PK\x03\x04": "an Excel workbook or another zip archive; name it .xlsx, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an old Excel or Word document; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x93NUMPY": "a NumPy array, not text; only data is read from one, if its name ends in .npy",
    b"MATLAB 5.0": "a MATLAB file, not text; only paths are read from one, if it is named .mat",
    b"{\\rtf": "rich text; save it as plain text",
}
_CONTROLS = [chr(code) for code in (*range(9), *range(14, 26))]


@contextmanager
def opened(file: PathLike) -> Iterator[BinaryIO]:
    """The file, open for reading. What the system refuses becomes an ``InputError``."""
    path = Path(file)
    try:
        if path.is_dir():
            raise InputError(f"{file} is a folder; name a file in it")
        with path.open("rb") as stream:
            yield stream
    except FileNotFoundError:
        raise InputError(f"{file} does not exist; check its name and folder") from None
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror or error}") from None


def read_bytes(file: PathLike, limit: int) -> bytes:
    """All of a file or pipe of at most ``limit`` bytes."""
    with opened(file) as stream:
        if Path(file).stat().st_size <= limit and len(data := stream.read(limit + 1)) <= limit:
            return data
    raise InputError(f"{file} is over the limit of {limit // MIB} MiB for this kind of file")


def read_text(file: PathLike, limit: int) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, its lines ending in LF."""
    data = read_bytes(file, limit)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{file} is {kind}")
    text = decode(data)
    if any(control in text for control in _CONTROLS):
        raise InputError(f"{file} is binary or damaged, not text; save it as UTF-8 text")
    # Joined files keep their marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes) -> str:
    """A byte that fits no character becomes a replacement mark."""
    import chardet

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=ENCODINGS)
    return data.decode(found["encoding"] or "utf-8", "replace")
