"""Opening users' text files however they were saved, and TOML as people type it."""

import importlib
import io
import re
import tomllib
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ofdmfas.errors import InputError, listed, notify, refusing
from ofdmfas.io.tables.cells import is_ambiguous
from ofdmfas.output.files import PathLike, note_input

MIB = 2**20
MAX_BYTES = 256 * MIB  # of a table or of arrays, on disk and expanded

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
ENCODINGS += ["cp1250", "cp1251", "gb18030", "cp932"]  # the last two hold GBK and Shift-JIS
# The characters that western and central Europe's code pages write alike, so that none is in doubt.
_PAGES = (bytes(range(256)).decode(page, "replace") for page in ("cp1252", "cp1250"))
_ALIKE = {one for one, other in zip(*_PAGES, strict=True) if one == other}
_SIGNATURES = {
    b"PK\x03\x04": "an Excel workbook or another zip archive; name it .xlsx, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an old Excel or Word document; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x93NUMPY": "a NumPy array, not text; only data is read from one, if its name ends in .npy",
    b"MATLAB 5.0": "a MATLAB file, not text; only channels are read from one, if it is named .mat",
    b"PAR1\x15": "a Parquet file; name it .parquet",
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
        note_input(path)
        with path.open("rb") as stream:
            yield stream
    except FileNotFoundError:
        raise InputError(f"{file} does not exist; check its name and folder") from None
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror or error}") from None


def read_bytes(file: PathLike, limit: int | None = None) -> bytes:
    """Read all of a file or pipe of at most ``limit`` bytes, or else ``MAX_BYTES``."""
    limit = limit or MAX_BYTES
    with opened(file) as stream:
        if Path(file).stat().st_size <= limit and len(data := stream.read(limit + 1)) <= limit:
            return data
    raise InputError(f"{file} is over the limit of {limit // MIB} MiB for this kind of file")


def check_expanded(file: object, size: int) -> None:
    """Refuse a file whose content would take more than ``MAX_BYTES``."""
    if size > MAX_BYTES:
        raise InputError(f"{file} expands past the limit of {MAX_BYTES // MIB} MiB; cut it down")


def unzipped(file: PathLike, data: bytes) -> zipfile.ZipFile:
    """Open the archive that a file's bytes hold, unless it would expand too far."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_expanded(file, sum(member.file_size for member in archive.infolist()))
    return archive


def library(module: str, extra: str, file: PathLike) -> Any:
    """Import the module that reads a file's format, or name the extra that brings it."""
    with refusing(f"{file} needs {module}", f"pip install 'ofdmfas[{extra}]'", ImportError):
        return importlib.import_module(module)


def read_text(file: PathLike, limit: int | None = None) -> str:
    """Read a file in any of ``ENCODINGS``, with its lines ending in LF."""
    data = read_bytes(file, limit)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{file} is {kind}")
    text = decode(data, file)
    if any(control in text for control in _CONTROLS):
        raise InputError(f"{file} is binary or damaged, not text; save it as UTF-8 text")
    # Joined files keep their marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes, file: object = "the text") -> str:
    """A byte that fits no character becomes a replacement mark. Letters in doubt get a warning."""
    import chardet

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=ENCODINGS)
    text = data.decode(encoding := found["encoding"] or "utf-8", "replace")
    if not encoding.lower().startswith("utf") and (letters := sorted({*text} - _ALIKE)):
        taken = f"it names no encoding, and is read as {encoding}, with {listed(letters)}"
        notify(f"{file}: {taken}; if those are not its letters, save it as UTF-8")
    return text


# Strings and comments are matched first, so that nothing inside them is mended.
_TOKEN = re.compile(
    r"""
      (?P<kept> "{3}(?:\\.|[^\\])*?"{3,5} | '{3}.*?'{3,5}
              | "(?:\\.|[^"\\\n])*"? | '[^'\n]*' | \#[^\n]* )
    | [\u201c\u201e] (?P<curly> [^"\n\u201c\u201d\u201e]* ) [\u201c\u201d]
    | (?P<truth> \b(?:true|false)\b (?![ \t]*=) )
    | (?P<blank> [\u00a0\u202f] | ```\w* )
    | = [ \t\u00a0]* (?P<comma> [-+\u2212]?\d+,\d+(?:e[-+]?\d+)? ) (?= [ \t]* (?:\#|\n|\Z) )
    | \u2212
    """,
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_HINTS = {
    r'"[^"]*\\': "write a Windows path in 'single quotes', or with /",
    r"=\s*[-+]?\.\d": "write a digit before the decimal point",
    r"=\s*[-+]?\d[\d.]*\s*[,;]": "write a list as [1, 2.5], and one number as 1234.5",
    r"=\s*[-+]?\d[\d.]*\s*[^\W\deE]": "write the number without a unit",
    r"=\s*[^\W\d]": 'write text in "quotes", and a switch as true or false',
    r"^[^=\[]*$": "write each setting as key = value, and start a comment with #",
}


def read_toml(file: PathLike, *, labelled: Collection[str] = ()) -> dict[str, Any]:
    """The file's settings, with keys in lower case, but for the labels in the ``labelled`` tables.

    Beyond TOML, it takes any common encoding, True and FALSE, curly quotes, and a decimal
    comma in a value that stands alone. In a list, a comma always separates.
    """
    text = read_text(file, MIB)
    try:
        settings = tomllib.loads(_TOKEN.sub(lambda token: _mend(file, token), text))
        return dict(_lowered(settings, file, "", labelled))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(file, text, str(error)) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{file} nests too deeply, or holds too long a number") from None


def _mend(file: PathLike, token: re.Match[str]) -> str:
    if number := (token["comma"] or "").replace("\u2212", "-"):
        if is_ambiguous(number):
            line = token.string.count("\n", 0, token.start()) + 1
            raise InputError(
                f"{file}, line {line}: the comma in {number} may mark thousands or decimals; "
                f"write {number.replace(',', '')} or {number.replace(',', '.')}"
            )
        return f"= {number.replace(',', '.')}"
    mended = {"kept": token[0], "curly": f'"{token["curly"]}"', "truth": token[0].lower()}
    return (mended | {"blank": " "}).get(token.lastgroup or "", "-")


def _syntax_error(file: PathLike, text: str, message: str) -> InputError:
    lines = text.rstrip().split("\n")
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()[:80]
    hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
    hint = next(hints, "check its quotes, commas and brackets")
    hint = "give each key and [section] once" if re.search("overw|twice|Duplic", cause) else hint
    return InputError(f"{file}, line {number}: {line!r} is not valid TOML ({cause}); {hint}")


def _lowered(value: Any, file: PathLike, prefix: str, labelled: Collection[str]) -> Any:
    if isinstance(value, list):
        return [_lowered(item, file, prefix, labelled) for item in value]
    if not isinstance(value, dict) or prefix[:-1] in labelled:
        return value
    spelt: dict[str, str] = {}
    for key in value:
        if (first := spelt.setdefault(key.lower(), key)) != key:
            raise InputError(
                f"{file}: {prefix}{first} and {prefix}{key} differ only in letter case; keep one"
            )
    return {low: _lowered(value[k], file, f"{prefix}{low}.", labelled) for low, k in spelt.items()}
