"""Splitting a text table into rows and cells, whichever program saved it."""

import csv
import functools
import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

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

    @property
    def indent(self) -> int:
        """The first column that holds anything."""
        return next((column for column, cell in enumerate(self.cells) if cell), 0)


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
    header: Row | None = None  # once it is found; the rows are then those under it

    @property
    def top(self) -> list[Row]:
        """Where a header may be. NumPy's ``savetxt`` writes it as a comment."""
        return [*self.rows[:200], *self.comments[:200][::-1]]

    @functools.cached_property
    def used(self) -> range:
        """The columns, without empty ones on the left."""
        rows = [self.header, *self.rows] if self.header else self.rows
        return range(min(row.indent for row in rows), max(len(row.cells) for row in rows))

    def heading(self, column: int) -> str:
        return self.header.cell(column) if self.header else ""

    def name(self, column: int) -> str:
        """Name a column in a message."""
        return repr(self.heading(column)[:40]) if self.heading(column) else f"column {column + 1}"

    def cells(self, *columns: int) -> list[str]:
        """Give each row's text in a column, or in several with spaces between."""
        parts = ([row.cell(column) for row in self.rows] for column in columns)
        return [*map(" ".join, zip(*parts, strict=True))]

    def numbers(self, columns: Sequence[int], names: int | None = None, gaps: bool = False) -> Real:
        """Parse the finite numbers in these columns. That of the ``names`` serves messages.

        With ``gaps``, a cell that is empty or says so gives NaN, and -inf stays.
        """

        def where(index: int) -> str:
            row, column = self.rows[index // len(columns)], columns[index % len(columns)]
            user = "" if names is None else row.cell(names)
            return place(f"{self.file}, line {row.line}", column, self.heading(column), user)

        cells = [row.cell(column) for row in self.rows for column in columns]
        gone = {at: cell for at, cell in enumerate(cells) if is_missing(cell)} if gaps else {}
        cells = ["0" if at in gone else cell for at, cell in enumerate(cells)]
        # Semicolons separate where the comma is taken for decimals.
        values = parse_numbers(cells, "," if self.separator == ";" else ".", where)
        values[[*gone]] = [-math.inf if c.casefold() == "-inf" else math.nan for c in gone.values()]
        return values.reshape(len(self.rows), len(columns))

    def under(self, header: Row) -> list[Row]:
        """Give the rows below a header, without its repeats. Values may equal a numeric one."""
        repeat = None if any(map(is_number, header.cells)) else header.cells
        return [row for row in self.rows if row.line > header.line and row.cells != repeat]

    def body(self, header: Row | None, rows: list[Row]) -> Self:
        """Keep only these rows, under this header."""
        if header and not rows:
            raise InputError(f"{self.file}: no row of numbers follows line {header.line}")
        return attrs.evolve(self, header=header, rows=rows)

    def check_rows(self, notes: list[str]) -> None:
        """Refuse a row that does not match the columns, and note comments that look like rows."""
        model = self.header or max(self.rows, key=lambda row: len(row.cells))
        width = len(model.cells)
        for line, cells in self.rows:
            # Between spaces an empty cell leaves no trace, and shifts the others.
            if len(cells) > width or (self.separator == " " and len(cells) < width):
                commas = ", and separate them with semicolons if numbers have decimal commas"
                raise InputError(
                    f"{self.file}, line {line} ends at column {len(cells)}, but line {model.line} "
                    f"at {width}; give every row the same columns{commas * (self.separator == ',')}"
                )
        like = (row for row in self.hashed if row.line > model.line and len(row.cells) == width)
        if lines := listed(row.line for row in like if any(map(is_number, row.cells[1:]))):
            notes.append(f"line {lines} is left out, as it starts with #")


def starts_with_units(rows: Sequence[Row]) -> bool:
    """Whether the first of the rows under a header holds units, and is no user's."""
    if len(rows) < 2 or not any(map(is_number, rows[1].cells[1:])):
        return False
    cells, first = [c for c in rows[0].cells[1:] if c not in ("", "-")], rows[0].cell(0).casefold()
    unnamed = first in ("", "-", "unit", "units") or first[0] in "(["
    named = [is_text(row.cell(0)) and not is_stamp(row.cell(0)) for row in rows[:2]]
    # One word all along the row, such as "offline", stands for readings that are missing.
    marks = len(cells) > 1 and len({*cells}) == 1 and len(cells[0]) > 4 and cells[0].isalpha()
    units = all(len(cell) < 16 and not (is_missing(cell) or is_number(cell)) for cell in cells)
    return (unnamed or (len(cells) > 1 and named == [True, False])) and units and not marks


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
    if suffix_of(file) in (".parquet", *WORKBOOKS):
        rows = _read_parquet(file) if suffix_of(file) == ".parquet" else _read_sheet(file)
        return Table(str(file), _without_footnotes(file, rows))
    text = read_text(file)
    if declared := _DECLARATION.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    _check_size(file, 0, text.count("\n"))
    remarks = {n: line for n, line in enumerate(text.split("\n"), 1) if _COMMENT.match(line)}
    lines = ["" if n in remarks else line for n, line in enumerate(text.split("\n"), 1)]
    chosen = declared[1] if declared else _guess_separator(lines)
    words = (len(text[start : start + MIB].split()) for start in range(0, len(text), MIB))
    _check_size(file, len(lines) + (text.count(chosen) if chosen != " " else sum(words)))
    rows = _without_footnotes(file, list(_rows(str(file), lines, chosen)))
    quoted = lines[rows[-1].line - 1].startswith('"')
    hashed = [Row(n, _split(t, chosen)) for n, t in remarks.items() if re.match(r"\s*#\w", t)]
    if not any(is_number(row.cells[0]) for row in rows):  # then "#2,19,51" is a row with a name
        fitting = (row for row in hashed if 1 < len(row.cells) <= len(rows[-1].cells))
        rows = sorted([*rows, *(row for row in fitting if re.fullmatch(r"#\d+", row.cells[0]))])
    remarks = {n: remarks[n] for n in sorted(remarks.keys() - {row.line for row in rows})}
    comments = [Row(n, _split(_COMMENT.sub("", line, 1), chosen)) for n, line in remarks.items()]
    hashed = [row for row in hashed if row.line in remarks]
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
        mend = "close its quote, and separate cells with commas, semicolons or tabs"
        raise InputError(f"{file}, line {start}: a cell does not end; {mend}") from None


def _without_footnotes(file: PathLike, rows: list[Row]) -> list[Row]:
    """Drop the lines of prose that follow the numbers after a gap."""
    if not (end := len(rows)):
        raise InputError(f"{file} is empty, or holds only comments")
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
    with refusing(f"{file} is no flat Parquet table", "save it with one value a cell", Exception):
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
    return list(_records(file, zip(*columns, strict=True)))


def _read_sheet(given: PathLike) -> list[Row]:
    """Give the rows of the sheet that is named or numbered after a #, or of the only one in use."""
    file, wanted = named.groups() if (named := _SHEET.fullmatch(str(given))) else (str(given), "")
    openpyxl, data = library("openpyxl", "excel", file), read_bytes(file)
    with (
        refusing(f"{file} is damaged, or is no Excel workbook", "save it again", Exception),
        warnings.catch_warnings(action="ignore"),  # about styles and the like
    ):
        book = openpyxl.load_workbook(unzipped(file, data).fp, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        used = {n: s for n, s in enumerate(book.worksheets, 1) if any(_records(file, s.values))}
        fits = [s for s in used.values() if wanted.casefold() in ("", s.title.casefold())]
        if len(fits := fits or [used[n] for n in used if str(n) == wanted]) != 1 and used:
            titles = [printable(sheet.title) for sheet in used.values()]
            mend = f"name one, as in '{file}#{titles[-1]}', or keep only one"
            raise InputError(f"{file} has the sheets {listed(titles)}; {mend}")
        return [row for sheet in fits for row in _records(file, sheet.values)]


def _records(file: PathLike, records: Iterable[Sequence[object]]) -> Iterator[Row]:
    count = 0
    for line, record in enumerate(records, 1):
        _check_size(file, count := count + max(len(record), 1))
        if cells := _trim(record):
            yield Row(line, cells)


def _check_size(file: PathLike, cells: int, lines: int = 0) -> None:
    if cells > MAX_CELLS or lines > MAX_LINES:
        limit = f"{MAX_CELLS:,} cells or {MAX_LINES:,} lines"
        raise InputError(f"{file} is over the limit of {limit}; use a NumPy file")
