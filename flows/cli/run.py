"""``ofdmfas run``."""

import argparse
import contextlib

from ofdmfas import flows
from ofdmfas.errors import InputError
from ofdmfas.flows.cli.options import add_json, add_scenario, pairs, print_json, scenario_from

HELP = "run the closed loop, and check its measured MSE against the formula"


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument("--out", metavar="DIR", help="write the capture, pictures and a report")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    parser.add_argument(
        "--capture",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="the capture's author, hardware, description, start_time (or now), scale (or peak), "
        "datatype, or a key of your own",
    )
    parser.add_argument("--live", action="store_true", help="watch it; closing the window stops it")
    add_json(parser)
    radio = parser.add_argument_group("through another program, over ZeroMQ")
    radio.add_argument("--radio-tx", metavar="ADDRESS", help="to bind, for its PULL source")
    radio.add_argument("--radio-rx", metavar="ADDRESS", help="its PUSH sink, to connect to")
    radio.add_argument(
        "--radio-timeout",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="of a wait (default: 10)",
    )


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.io import ZeroMQRadio

    scenario, radio = scenario_from(args), None
    if bool(args.radio_tx) != bool(args.radio_rx):
        raise InputError("a radio needs both --radio-tx and --radio-rx")
    if args.radio_tx:
        radio = ZeroMQRadio(
            args.radio_tx,
            args.radio_rx,
            antennas=scenario.array.antennas,
            timeout=args.radio_timeout,
        )
    result = flows.run(
        scenario,
        radio=radio,
        paths=args.paths,
        out=args.out,
        capture=_capture(args.capture),
        overwrite=args.overwrite,
        progress=True,
        live=args.live,
    )
    if args.json:
        print_json(result.as_dict())
    else:
        print(result)
    return int(result.verdict == "failed")


def _capture(texts: list[str]) -> dict[str, object]:
    options: dict[str, object] = {**(given := pairs("--capture", texts))}
    with contextlib.suppress(KeyError, ValueError):
        options["scale"] = float(given["scale"])
    return options
