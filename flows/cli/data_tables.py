"""The flags that say how to read a data table, and its messages in their spelling."""

import argparse
import ast
import csv
import re
import shlex
import warnings
from typing import TYPE_CHECKING

from ofdmfas.errors import InputError

if TYPE_CHECKING:
    from ofdmfas.io import DataTable

OPTIONS = ("header", "names", "layout", "user", "time", "values", "missing", "totals", "sheet")


def add_table(parser: argparse.ArgumentParser) -> None:
    table = parser.add_argument_group(
        "where the table leaves it in doubt (columns by heading, or from 1)"
    )
    switch = argparse.BooleanOptionalAction
    table.add_argument("--header", action=switch, help="whether the first row holds headings")
    table.add_argument("--names", action=switch, help="whether the first column names the users")
    table.add_argument("--layout", help="rows: a row a user; long: a user and time; wide: a time")
    table.add_argument("--user", metavar="COLUMN", help="the one that names the users")
    table.add_argument("--time", metavar="COLUMN,...", type=_listed, help="those of the time")
    table.add_argument("--values", metavar="COLUMN,...", type=_listed, help="those to take")
    table.add_argument("--missing", action="append", metavar="MARK", help="such as -200 or NaN")
    table.add_argument("--no-totals", action="store_false", dest="totals", help="no row is a total")
    table.add_argument(
        "--totals",
        action="store_const",
        const="always",
        default=True,
        help="any row that adds up others is",
    )
    table.add_argument("--sheet", help="of a workbook, by name or number")


def states_a_table(args: argparse.Namespace) -> bool:
    unstated = dict.fromkeys(OPTIONS[:-1]) | {"totals": True}
    return any(getattr(args, name) is not default for name, default in unstated.items())


def table_from(file: str, args: argparse.Namespace) -> "DataTable":
    """Its notes are left to the caller."""
    from ofdmfas.io import read_data

    try:
        with warnings.catch_warnings(action="ignore"):
            return read_data(file, **{name: getattr(args, name) for name in OPTIONS})
    except InputError as error:
        raise InputError(as_flags(error)) from None


def as_flags(message: object) -> str:
    """With the options of ``read_data`` as the commands spell them."""
    text = re.sub(r"\(in Python, pass (\w+)=True or False\)", r"with --\1 or --no-\1", str(message))
    text = text.replace("totals=False", "--no-totals")
    text = re.sub(
        r"(?<=pass )missing=(\[.*\])$", _markers, text.replace("totals='always'", "--totals")
    )
    options = r"(?<= )(layout|user|time|values|missing)='?([-+\w]*(\.\d+)?)'?"
    return re.sub(options, lambda match: f"--{match[1]} {match[2]}".strip(), text)


def _markers(match: re.Match[str]) -> str:
    markers = map(shlex.quote, ast.literal_eval(match[1]))
    return " ".join(f"--missing{'=' if re.match(r'.?-', mark) else ' '}{mark}" for mark in markers)


def _listed(text: str) -> list[str]:
    return [item.strip() for item in next(csv.reader([text]))]
