"""A sheet of an Excel workbook, as the text of its cells."""

import datetime
import io
import warnings
import zipfile
from typing import Any

from ofdmfas.errors import InputError, listed
from ofdmfas.io.text import MIB, read_bytes
from ofdmfas.output.files import PathLike

WORKBOOKS = (".xlsx", ".xlsm")


def read_sheet(file: PathLike, sheet: str | int | None, size: int, cells: int) -> list[list[str]]:
    """The sheet of that name or number, or the only one in use, within so many bytes and cells."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"{file} is an Excel workbook; pip install 'ofdmfas[excel]'") from None
    data = io.BytesIO(read_bytes(file, size))
    try:
        if sum(member.file_size for member in zipfile.ZipFile(data).infolist()) > size:
            raise InputError(f"{file} expands past the limit of {size // MIB} MiB; save it as CSV")
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = openpyxl.load_workbook(data, read_only=True, data_only=True)
            return _cells(file, _chosen(file, book.worksheets, sheet), cells)
    except InputError:
        raise
    except Exception as error:  # a damaged file raises many kinds
        raise InputError(
            f"{file} is damaged, or is no Excel workbook ({error}); save it again"
        ) from None


def _chosen(file: PathLike, sheets: list[Any], wanted: str | int | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    used = [s for s in sheets if any(any(c is not None for c in row) for row in s.values)]
    if not used:
        raise InputError(f"{file} is empty")
    named = [sheet for sheet in used if sheet.title.casefold() == str(wanted).casefold()]
    numbered = [s for n, s in enumerate(sheets, 1) if str(n) == str(wanted) and s in used]
    if len(fits := used if wanted is None else named or numbered) != 1:
        raise InputError(
            f"{file} has the sheets {listed(sheet.title for sheet in used)}; name one with --sheet "
            "(in Python, sheet=), or keep only one"
        )
    return fits[0]


def _cells(file: PathLike, sheet: Any, most: int) -> list[list[str]]:
    rows, count = [], 0
    for row in sheet.values:
        if (count := count + max(len(row), 1)) > most:
            raise InputError(f"{file} is over the limit of {most:,} cells; use a NumPy file")
        rows.append([_text(cell) for cell in row])
    return rows


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    return "" if cell is None else str(cell)
