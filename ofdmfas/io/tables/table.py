"""Splitting a text table into rows and cells, whichever program saved it."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import attrs

from ofdmfas.errors import InputError, listed, printable, refusing
from ofdmfas.io.tables.cells import EMPTY, is_missing, is_number, is_stamp, is_text, parse_numbers
from ofdmfas.io.text import MIB, check_expanded, library, read_bytes, read_text, unzipped
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.files import PathLike

WORKBOOKS = (".xlsx", ".xlsm")
TABLES = (".csv", ".tsv", ".txt", ".parquet", *WORKBOOKS)

MAX_CELLS = 2**24
MAX_LINES = 2**21

SEPARATORS = "\t;|,"  # of two that fit equally well, the earlier is taken
ONE_COLUMN = "\0"  # a separator that is never in decoded text

_DECLARATION = re.compile(r'\s*?"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
# A spreadsheet's #N/A or #DIV/0! in the first column does not start a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])#*|%+|//|```)")
_UNIT = re.compile(r" {0,9}[\[(](?! *[-+.\d])[^][()]*[])]")  # as in "Phi   [deg.]"
_SHEET = re.compile(r"(.*\.xls[xm])#([^/]+)", re.IGNORECASE)


class Row(NamedTuple):
    """The cells that start on a line, counted from 1, without the empty ones at the end."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """The text in a column, counted from 0."""
        return self.cells[column] if column < len(self.cells) else ""


@attrs.frozen
class Table:
    """The rows of a file that hold anything. ``comments`` are split too: one may be the header."""

    file: str
    rows: list[Row]
    comments: list[Row] = attrs.Factory(list)
    separator: str = "\t"
    guessed: bool = False  # the separator was not stated
    hashed: list[Row] = attrs.Factory(list)  # comments with no space after their #, kept whole
    quoted: bool = False  # the last line starts with a quote

    def numbers(
        self,
        rows: Sequence[Row],
        columns: Sequence[int],
        header: Row | None,
        names: int | None = None,
        gaps: bool = False,
    ) -> Real:
        """The finite numbers in these cells. ``header`` and the ``names`` column serve messages.

        With ``gaps``, a cell that is empty or says so gives NaN, and -inf stays.
        """

        def where(index: int) -> str:
            row, column = divmod(index, len(columns))
            heading = header.cell(columns[column]) if header else ""
            user = "" if names is None else rows[row].cell(names)
            return place(f"{self.file}, line {rows[row].line}", columns[column], heading, user)

        cells = [row.cell(column) for row in rows for column in columns]
        # Semicolons separate where the comma is taken for decimals.
        usual = "," if self.separator == ";" else "."
        gone = {at: cell for at, cell in enumerate(cells) if is_missing(cell)} if gaps else {}
        values = parse_numbers(
            ["0" if at in gone else c for at, c in enumerate(cells)], usual, where
        )
        values[[*gone]] = [-math.inf if c.casefold() == "-inf" else math.nan for c in gone.values()]
        return values.reshape(len(rows), len(columns))

    @property
    def top(self) -> list[Row]:
        """Where a header may be. NumPy's ``savetxt`` writes it as a comment."""
        return [*self.rows[:200], *self.comments[:200][::-1]]

    def under(self, header: Row) -> list[Row]:
        """The rows below a header, without its repeats, which joined files have."""
        repeat = (
            None if any(map(is_number, header.cells)) else header.cells
        )  # or values may equal it
        return [row for row in self.rows if row.line > header.line and row.cells != repeat]

    @staticmethod
    def units_row(rows: Sequence[Row]) -> Row | None:
        """Give the first of the rows under a header if it holds units, and is no user's."""
        if len(rows) < 2 or not any(map(is_number, rows[1].cells[1:])):
            return None
        cells, first = (
            [cell for cell in rows[0].cells[1:] if cell not in ("", "-")],
            rows[0].cell(0),
        )
        unnamed = first.casefold() in ("", "-", "unit", "units") or first[0] in "(["
        named = [is_text(row.cell(0)) and not is_stamp(row.cell(0)) for row in rows[:2]]
        unlike = len(cells) > 1 and named == [True, False]
        # One word all along the row, such as "offline", stands for readings that are missing.
        marks = len(cells) > 1 and len({*cells}) == 1 and len(cells[0]) > 4 and cells[0].isalpha()
        units = all(len(c) < 16 and not (is_missing(c) or is_number(c)) for c in cells)
        return rows[0] if (unnamed or unlike) and units and not marks else None

    def skipped_rows(self, top: Row) -> list[str]:
        """A note, if comments below this row look like rows."""
        like = (r for r in self.hashed if r.line > top.line and len(r.cells) == len(top.cells))
        lines = [row.line for row in like if any(map(is_number, row.cells[1:]))]
        return [f"line {listed(lines)} is left out, as it starts with #"] if lines else []

    def check_widths(self, rows: Sequence[Row], model: Row) -> None:
        """Refuse a row whose cells cannot be matched to those of ``model``."""
        width = len(model.cells)
        for row in rows:
            # Between spaces an empty cell leaves no trace, and shifts the others.
            if len(row.cells) > width or (self.separator == " " and len(row.cells) < width):
                mend = "give every row the same columns"
                if self.separator == ",":
                    mend += ", and separate them with semicolons if numbers have decimal commas"
                raise InputError(
                    f"{self.file}, line {row.line} ends at column {len(row.cells)}, but line "
                    f"{model.line} at column {width}; {mend}"
                )


def place(line: str, column: int, heading: str = "", user: str = "") -> str:
    """Name a cell of a ``line`` such as "a.csv, line 3". ``column`` counts from 0."""
    named = [f" ({printable(name[:40])})" if name else "" for name in (user, heading)]
    return f"{line}{named[0]}, column {column + 1}{named[1]}"


def plain_name(heading: str) -> str:
    """A heading without case, spaces or punctuation: 'Delay (ns)' and 'delay_ns' agree."""
    spelt = heading.casefold().replace("\u03bc", "u").replace("\u00b0", "deg")
    return re.sub(r"[\W_]", "", spelt)


def suffix_of(file: PathLike) -> str:
    """Give a file's suffix in lower case, without the sheet in book.xlsx#sheet."""
    return Path(_SHEET.sub(r"\1", str(file))).suffix.lower()


def read_table(file: PathLike) -> Table:
    """Split a workbook's sheet, a Parquet file, or text, whose separator is declared or guessed."""
    if suffix_of(file) == ".parquet":
        return Table(str(file), _read_parquet(file))
    if suffix_of(file) in WORKBOOKS:
        named = _SHEET.fullmatch(str(file))
        rows = _read_sheet(named[1], named[2]) if named else _read_sheet(file, None)
        return Table(str(file), _without_footnotes(rows))
    text = read_text(file)
    if declared := _DECLARATION.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    _check_size(file, 0, text.count("\n"))
    remarks = {n: line for n, line in enumerate(text.split("\n"), 1) if _COMMENT.match(line)}
    lines = ["" if n in remarks else line for n, line in enumerate(text.split("\n"), 1)]
    chosen = declared[1] if declared else _guess_separator(lines)
    words = (len(text[start : start + MIB].split()) for start in range(0, len(text), MIB))
    _check_size(file, len(lines) + (text.count(chosen) if chosen != " " else sum(words)))
    if not (rows := _without_footnotes(list(_rows(str(file), lines, chosen)))):
        raise InputError(f"{file} is empty, or holds only comments")
    quoted = lines[rows[-1].line - 1].startswith('"')
    hashed = [
        Row(n, _split(line, chosen)) for n, line in remarks.items() if re.match(r"\s*#\w", line)
    ]
    if not any(is_number(row.cells[0]) for row in rows):  # then "#2,19,51" is a row with a name
        fitting = (row for row in hashed if 1 < len(row.cells) <= len(rows[-1].cells))
        named = {row.line: row for row in fitting if re.fullmatch(r"#\d+", row.cells[0])}
        rows, hashed = sorted([*rows, *named.values()]), [r for r in hashed if r.line not in named]
        remarks = {n: line for n, line in remarks.items() if n not in named}
    comments = [Row(n, _split(_COMMENT.sub("", line, 1), chosen)) for n, line in remarks.items()]
    return Table(str(file), rows, comments, chosen, not declared, hashed, quoted)


def _guess_separator(lines: list[str]) -> str:
    """The separator that leaves the most digits in cells that are numbers."""
    sample = [line[:2000].strip() for line in lines if line.strip(" \t,;|")][-30:]

    def score(separator: str) -> int:
        cells = (cell for line in sample for cell in _split(line, separator))
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))

    present = [mark for mark in SEPARATORS if any(mark in line for line in sample)]
    best = max([*present, ONE_COLUMN], key=score)
    if best in (",", ONE_COLUMN) and _is_spaced(sample):
        return " "
    if best == ONE_COLUMN and any("," in line and is_number(line) for line in sample):
        return ","  # and the caller decides whether 1,5 is in doubt
    return best


def _is_spaced(sample: list[str]) -> bool:
    """Whether spaces separate the last row of numbers. Names and titles hold spaces too."""
    for line in reversed(sample):
        cells = _split(line, " ")
        numbers = [is_number(cell) and not cell.endswith(",") for cell in cells]
        if "," not in line and any(numbers):
            return len(cells) > 1 and (sum(numbers) > 1 or not any("," in s for s in sample[-2:]))
        if any(map(is_number, _split(line, ","))):
            # They do in "1,5 2,5", but not in "room 1,25", "1, 5" or "1 234,5".
            rest = all(numbers[1:]) and (numbers[0] or "," not in cells[0])
            return sum(numbers) > 1 and rest and not is_number(line)
    return False


def _tidy(line: str, separator: str) -> str:
    if separator != " ":
        return line
    line = line.replace("\t", " ").strip(" ")
    return line if '"' in line else _UNIT.sub(lambda unit: unit[0].replace(" ", ""), line)


def _trim(given: Sequence[object]) -> list[str]:
    cells = ["" if cell is None else str(cell).strip() for cell in given]
    while cells and not cells[-1].strip(",;"):  # what is left of another program's separators
        cells.pop()
    return cells


def _split(line: str, separator: str) -> list[str]:
    """The cells of a line on its own."""
    try:
        reader = csv.reader([_tidy(line, separator)], delimiter=separator, skipinitialspace=True)
        return _trim(next(reader))
    except csv.Error:
        return []


def _rows(file: str, lines: list[str], separator: str) -> Iterator[Row]:
    # A last line of our own shows whether an open quote has swallowed the end of the file.
    tidied = [*(_tidy(line, separator) for line in lines), ""]
    reader = csv.reader(tidied, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > len(lines) and start <= len(lines):
                raise csv.Error
            # pandas writes a lone NaN as "", and spreadsheets the gap above a header.
            lone = separator == ONE_COLUMN and tidied[start - 1] == '""'
            if lone and not tidied[start].lstrip('"')[:1].isalpha():
                raise InputError(f"{file}, line {start}, column 1: {EMPTY}")
            if cells := _trim(cells):
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{file}, line {start}: a cell does not end; close its quote, and separate cells "
            "with commas, semicolons or tabs"
        ) from None


def _without_footnotes(rows: list[Row]) -> list[Row]:
    """Without the lines of prose that follow the numbers after a gap."""
    end = len(rows)
    for at in range(len(rows) - 1, -1, -1):
        cells = rows[at].cells
        valued = any(is_number(cell) or (len(cell) > 1 and is_missing(cell)) for cell in cells)
        if valued or len(" ".join(cells).split()) < 3:
            return rows[:end]
        end = at if at and rows[at].line > rows[at - 1].line + 1 else end
    return rows


def _read_parquet(file: PathLike) -> list[Row]:
    """Give the names as line 1, and each record as a line. pandas' own index comes first."""
    parquet, data = library("pyarrow.parquet", "parquet", file), io.BytesIO(read_bytes(file))
    with refusing(f"{file} is damaged, or is no flat Parquet table", "save it again", Exception):
        facts = parquet.read_metadata(data)
        groups = [facts.row_group(group) for group in range(facts.num_row_groups)]
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        check_expanded(file, sum(chunk.total_uncompressed_size for chunk in chunks))
        _check_size(file, sum(chunk.num_values for chunk in chunks), facts.num_rows)
        # A text that is stored once for many rows stays so.
        table = parquet.ParquetFile(data, read_dictionary=facts.schema.names).read()
        names, columns = [re.sub(r"__index_level_\d+__", "", n) for n in table.column_names], []
        for name, column in sorted(zip(names, table.columns, strict=True), key=lambda c: c[0] > ""):
            coded = column.combine_chunks().dictionary_encode()
            texts = dict(enumerate(coded.dictionary.cast("string").to_pylist()))
            columns.append([name, *map(texts.get, coded.indices.to_pylist())])
    rows = [Row(line, _trim(cells)) for line, cells in enumerate(zip(*columns, strict=True), 1)]
    return [row for row in rows if row.cells] or [Row(1, ["no columns"])]


def _read_sheet(file: PathLike, sheet: str | None) -> list[Row]:
    """Give the rows of the sheet of that name or number, or of the only one in use."""
    openpyxl, data, rows, count = library("openpyxl", "excel", file), read_bytes(file), [], 0
    with (
        refusing(f"{file} is damaged, or is no Excel workbook", "save it again", Exception),
        warnings.catch_warnings(action="ignore"),  # about styles and the like
    ):
        book = openpyxl.load_workbook(unzipped(file, data).fp, read_only=True, data_only=True)
        for line, cells in enumerate(_chosen(file, book.worksheets, sheet).values, 1):
            _check_size(file, count := count + max(len(cells), 1))
            if kept := _trim(cells):
                rows.append(Row(line, kept))
    return rows


def _chosen(file: PathLike, sheets: list[Any], wanted: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    used = [s for s in sheets if any(map(_trim, s.values))]
    if not used:
        raise InputError(f"{file} is empty")
    named = [sheet for sheet in used if sheet.title.casefold() == str(wanted).casefold()]
    numbered = [s for n, s in enumerate(sheets, 1) if str(n) == str(wanted) and s in used]
    if len(fits := used if wanted is None else named or numbered) != 1:
        raise InputError(
            f"{file} has the sheets {listed(sheet.title for sheet in used)}; name one, as in "
            f"'{file}#{printable(used[-1].title)}', or keep only one"
        )
    return fits[0]


def _check_size(file: PathLike, cells: int, lines: int = 0) -> None:
    if cells > MAX_CELLS or lines > MAX_LINES:
        limit = f"{MAX_CELLS:,} cells or {MAX_LINES:,} lines"
        raise InputError(f"{file} is over the limit of {limit}; use a NumPy file")
