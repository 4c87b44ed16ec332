"""``ofdmfas analyze``."""

import argparse

from ofdmfas import flows
from ofdmfas.flows.cli.info import add_capture, add_raw, recording_from
from ofdmfas.flows.cli.options import add_allow_code, add_set, print_result, scenario_from

HELP = "find the first frame in a recording, and each user's SNR, channel and frequency"


def configure(parser: argparse.ArgumentParser) -> None:
    add_capture(parser)
    parser.add_argument("--scenario", metavar="FILE", help="a scenario file")
    add_set(parser)
    add_allow_code(parser)
    add_raw(parser)


def execute(args: argparse.Namespace) -> int:
    print_result(flows.analyze(recording_from(args), scenario_from(args)), args)
    return 0
