"""``ofdmfas run``."""

import argparse
import contextlib
import sys

from ofdmfas import flows
from ofdmfas.flows.cli.options import (
    add_json,
    add_radio,
    add_scenario,
    pairs,
    print_result,
    radio_from,
    scenario_from,
)

HELP = "run the closed loop, and check its measured MSE against the formula"


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument("--out", metavar="DIR", help="write the capture, pictures and a report")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    capture = parser.add_mutually_exclusive_group()
    capture.add_argument(
        "--no-capture", action="store_true", help="write the result, pictures and report alone"
    )
    capture.add_argument(
        "--capture",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="the capture's author, hardware, description, start_time (or now), scale (or peak), "
        "datatype, layout (collection for a file a channel), transmitted (true for the users' "
        "samples too), or a key of your own",
    )
    parser.add_argument("--live", action="store_true", help="watch it, until the window is closed")
    add_json(parser)
    add_radio(parser)


def execute(args: argparse.Namespace) -> int:
    scenario = scenario_from(args)
    try:
        result = flows.run(
            scenario,
            radio=radio_from(args, scenario),
            paths=args.paths,
            out=args.out,
            capture=False if args.no_capture else _capture(args.capture),
            overwrite=args.overwrite,
            progress=True,
            live=args.live,
        )
    except KeyboardInterrupt as stop:
        if hasattr(stop, "result"):
            print_result(stop.result, args)
        raise
    print_result(result, args)
    if args.live:
        from matplotlib import pyplot  # slow to import

        sys.stdout.flush()
        with contextlib.suppress(KeyboardInterrupt):
            pyplot.show()  # until the window is closed
    return int(result.verdict == "failed" or bool(result.radio and not result.usable))


def _capture(texts: list[str]) -> dict[str, object]:
    options: dict[str, object] = {**(given := pairs("--capture", texts))}
    with contextlib.suppress(KeyError, ValueError):
        options["scale"] = float(given["scale"])
    return options
