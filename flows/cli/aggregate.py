"""``ofdmfas aggregate``."""

import argparse
import re
import sys
import warnings

from ofdmfas.errors import InputError, printable
from ofdmfas.flows.cli.info import add_table, as_flags, table_from
from ofdmfas.flows.cli.options import (
    add_allow_code,
    add_json,
    add_paths,
    add_radio,
    add_set,
    print_result,
    radio_from,
    scenario_from,
)

HELP = "compute a function of the users' own data over the air"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a table, workbook, Parquet or .npy file")
    parser.add_argument(
        "--function",
        default="mean",
        metavar="NAME",
        help="sum, mean (the default), weighted-mean, geometric-mean, norm, majority, max, min, "
        "median, quantile:0.9 or histogram",
    )
    parser.add_argument("--weights", metavar="W1,W2,...", help="one a user, for a mean")
    parser.add_argument(
        "--leave-out",
        default=0,
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar="N",
        help="of a mean, the N weakest users, or auto for as many as pays",
    )
    modem = parser.add_argument_group("the modem")
    modem.add_argument("--modem", help="analog (the default), energy, digital, or MODULE:CLASS")
    modem.add_argument(
        "--bits", type=int, metavar="N", help="of digital values, a quantile or a histogram's bins"
    )
    modem.add_argument(
        "--range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="that all values lie in"
    )
    modem.add_argument("--repeats", type=int, metavar="N", help="send each value so many times")
    modem.add_argument("--error-rate", type=float, metavar="P", help="of exact results; 1e-4")
    parser.add_argument("--scenario", metavar="FILE", help="a scenario file")
    add_set(parser)
    add_allow_code(parser)
    add_paths(parser)
    add_table(parser)
    parser.add_argument("--out", metavar="FILE", help="write the estimate to a .npy or .csv file")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    add_json(parser)
    add_radio(parser)


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.flows.aggregation.link import aggregate
    from ofdmfas.scenario.loading import Importer

    table = table_from(args.data, args)
    print(printable(f"ofdmfas: {args.data}: {table.summary}"), file=sys.stderr)
    for note in (note for note in table.notes if note != table.summary):
        warnings.warn(f"{args.data}: {as_flags(note)}", stacklevel=1)
    scenario = scenario_from(args)
    result = aggregate(
        table,
        args.function,
        scenario=scenario,
        radio=radio_from(args, scenario),
        paths=args.paths,
        weights=None if args.weights is None else _weights(args.weights),
        leave_out=args.leave_out,
        modem=Importer()(args.modem),
        bits=args.bits,
        value_range=args.range,
        repeats=args.repeats,
        error_rate=args.error_rate,
        out=args.out,
        overwrite=args.overwrite,
        progress=True,
    )
    print_result(result, args)
    return int(result.verdict == "failed" or not result.usable)


def _weights(text: str) -> list[float]:
    try:
        return [float(item) for item in re.split(r"\s*[,;]\s*|\s+", text.strip("[] "))]
    except ValueError:
        raise InputError(f"cannot read --weights {text!r}; write them as 1,2,0.5") from None
