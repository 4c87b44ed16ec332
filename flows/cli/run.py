"""``ofdmfas run``."""

import argparse

from ofdmfas import flows
from ofdmfas.flows.cli.options import add_json, add_scenario, print_json, scenario_from

HELP = "run the closed loop, and check its measured MSE against the formula"


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument("--out", metavar="DIR", help="write the capture, pictures and a report")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    add_json(parser)


def execute(args: argparse.Namespace) -> int:
    result = flows.run(
        scenario_from(args), paths=args.paths, out=args.out, overwrite=args.overwrite, progress=True
    )
    if args.json:
        print_json(result.as_dict())
    else:
        print(result)
    return int(result.verdict == "failed")
