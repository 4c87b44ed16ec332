"""``ofdmfas info``, and the flags by which every command reads a capture or a data table."""

import argparse
import ast
import csv
import re
import shlex
from typing import TYPE_CHECKING, Any

from ofdmfas.errors import InputError, printable, quietly
from ofdmfas.flows.cli.options import add_json, add_set, print_json

if TYPE_CHECKING:
    from ofdmfas.io import DataTable, Recording

OPTIONS = ("header", "names", "layout", "user", "time", "values", "missing")
HELP = "describe a SigMF capture, raw IQ, paths, a scan, a pattern or a data table"


def add_capture(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", metavar="CAPTURE", help="such as out/rx or out/rx.sigmf-meta")
    parser.add_argument("--name", help="which recording, if an archive or folder holds several")
    parser.add_argument(
        "--no-verify",
        action="store_false",
        dest="verify",
        help="skip the hashes, and read a truncated file as far as it goes",
    )
    add_json(parser)


def configure(parser: argparse.ArgumentParser) -> None:
    add_capture(parser)
    add_raw(parser)
    add_set(parser)
    add_table(parser)


def add_raw(parser: argparse.ArgumentParser) -> None:
    raw = parser.add_argument_group("raw IQ without metadata")
    raw.add_argument("--datatype", help="a SigMF datatype, such as cf32_le, ci16_le or cu8")
    raw.add_argument("--channels", type=int, help="interleaved in the file (default: 1)")
    raw.add_argument("--sample-rate", type=float, metavar="HZ")


def recording_from(args: argparse.Namespace) -> "Recording":
    from ofdmfas.io.sigmf.reader import Recording

    options = vars(args).keys() & {"name", "datatype", "channels", "sample_rate", "verify"}
    return Recording(args.capture, **{key: getattr(args, key) for key in options})


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.flows.inspection import info, kind_of
    from ofdmfas.scenario.loading import parse_settings

    given = args.capture if args.sheet is None else f"{args.capture}#{args.sheet}"
    stated = args.totals is not True or any(getattr(args, name) is not None for name in OPTIONS)
    kind = "data" if stated else "capture" if args.datatype else kind_of(given)
    if kind == "data":
        description = info(table_from(args.capture, args))
        description["notes"] = [*map(as_flags, description["notes"])]
    else:
        given = recording_from(args) if kind == "capture" else given
        description = info(given, scenario=parse_settings(args.settings), progress=True)
    if args.json:
        print_json(description)
        return 0
    notes = description.pop("notes")
    width = max(map(len, description)) + 2
    for key, value in [*description.items(), *(("note", note) for note in notes)]:
        if value not in (None, [], {}):
            print(f"{key.replace('_', ' '):<{width}}{_shown(value)}")
    return 0


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return _shown([f"{key} {_shown(item)}" for key, item in value.items()])
    if isinstance(value, list):
        more = f" and {len(value) - 16:,} more" if len(value) > 16 else ""
        return ", ".join(map(_shown, value[:16])) + more
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e3 and value.is_integer() else f"{value:.6g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "none" if value is None else printable(value).replace("\n", " ")


def add_table(parser: argparse.ArgumentParser) -> None:
    table = parser.add_argument_group("if a table is in doubt (columns by heading, or from 1)")
    switch = argparse.BooleanOptionalAction
    table.add_argument("--header", action=switch, help="whether the first row holds headings")
    table.add_argument("--names", action=switch, help="whether the first column names the users")
    table.add_argument("--layout", help="rows: a row a user; long: a user and time; wide: a time")
    table.add_argument("--user", metavar="COLUMN", help="the one that names the users")
    table.add_argument("--time", metavar="COLUMN,...", type=_listed, help="those of the time")
    table.add_argument("--values", metavar="COLUMN,...", type=_listed, help="those to take")
    table.add_argument("--missing", action="append", metavar="MARK", help="such as -200 or NaN")
    table.add_argument("--no-totals", action="store_false", dest="totals", help="no row is a total")
    table.add_argument("--totals", action="store_const", const="always", help="any sum of rows is")
    table.add_argument("--sheet", help="of a workbook, by name or number")


def table_from(file: str, args: argparse.Namespace) -> "DataTable":
    """Its notes are left to the caller."""
    from ofdmfas.io import read_data

    options = {name: getattr(args, name) for name in OPTIONS}
    try:
        with quietly():
            return read_data(file, totals=args.totals, sheet=args.sheet, **options)
    except InputError as error:
        raise InputError(as_flags(error)) from None


def as_flags(message: object) -> str:
    """With the options of ``read_data`` as the commands spell them."""
    text = re.sub(r"\(in Python, pass (\w+)=True or False\)", r"with --\1 or --no-\1", str(message))
    text = text.replace("totals=False", "--no-totals").replace("totals='always'", "--totals")
    text = re.sub(r"(?<=pass )missing=(\[.*\])$", _markers, text)
    options = r"(?<= )(layout|user|time|values|missing)='?([-+\w]*(\.\d+)?)'?"
    return re.sub(options, lambda match: f"--{match[1]} {match[2]}".strip(), text)


def _markers(match: re.Match[str]) -> str:
    markers = map(shlex.quote, ast.literal_eval(match[1]))
    return " ".join(f"--missing{'=' if re.match(r'.?-', mark) else ' '}{mark}" for mark in markers)


def _listed(text: str) -> list[str]:
    return [item.strip() for item in next(csv.reader([text]))]
