"""What the commands share. They import nothing heavy until they run."""

import argparse
import json
from collections.abc import Mapping
from typing import Any


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="KEY=VALUE",
        help="change a scenario key, such as snr_db=20 or control.scheme=mm",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def print_json(values: Mapping[str, Any]) -> None:
    print(json.dumps(values, allow_nan=False))
