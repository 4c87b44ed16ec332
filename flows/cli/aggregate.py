"""``ofdmfas aggregate``."""

import argparse
import re

from ofdmfas.errors import InputError
from ofdmfas.flows.cli.options import (
    add_allow_code,
    add_json,
    add_paths,
    add_set,
    print_json,
    scenario_from,
)

HELP = "compute a function of the users' own data over the air"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a table or .npy file with one row a user")
    parser.add_argument(
        "--function",
        default="mean",
        metavar="NAME",
        help="sum, mean (the default), weighted-mean, geometric-mean, norm or majority",
    )
    parser.add_argument("--weights", metavar="W1,W2,...", help="one a user, for a mean")
    parser.add_argument("--scenario", metavar="FILE", help="a scenario file")
    add_set(parser)
    add_allow_code(parser)
    add_paths(parser)
    for flag, question in (
        ("--header", "the first row holds headings"),
        ("--names", "the first column names the users"),
    ):
        parser.add_argument(
            flag,
            action=argparse.BooleanOptionalAction,
            help=f"whether {question}, where the table leaves it in doubt",
        )
    parser.add_argument("--out", metavar="FILE", help="write the estimate to a .npy or .csv file")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    add_json(parser)


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.flows.aggregation.link import aggregate
    from ofdmfas.io import read_data

    try:
        table = read_data(args.data, header=args.header, names=args.names)
    except InputError as error:
        flags = re.sub(
            r"in Python, pass (\w+)=True or False", r"or pass --\1 or --no-\1", str(error)
        )
        raise InputError(flags) from None
    result = aggregate(
        table,
        args.function,
        scenario=scenario_from(args),
        paths=args.paths,
        weights=None if args.weights is None else _weights(args.weights),
        out=args.out,
        overwrite=args.overwrite,
        progress=True,
    )
    if args.json:
        print_json(result.as_dict())
    else:
        print(result)
    return int(result.verdict == "failed")


def _weights(text: str) -> list[float]:
    try:
        return [float(item) for item in re.split(r"\s*[,;]\s*|\s+", text.strip("[] "))]
    except ValueError:
        raise InputError(f"cannot read --weights {text!r}; write them as 1,2,0.5") from None
