"""``ofdmfas replay``."""

import argparse
import math

from ofdmfas import flows
from ofdmfas.flows.cli.info import add_capture, recording_from
from ofdmfas.flows.cli.options import print_json

HELP = "run the receiver on a capture, and measure its MSE again"


def configure(parser: argparse.ArgumentParser) -> None:
    add_capture(parser)


def execute(args: argparse.Namespace) -> int:
    measured = flows.replay(recording_from(args), progress=True)
    error = measured.standard_error if math.isfinite(measured.standard_error) else None
    if args.json:
        print_json(
            {
                "mse_measured": measured.mse,
                "standard_error": error,
                "data_symbols": measured.symbols,
            }
        )
    else:
        spread = "" if error is None else f" +/- {error:.2g}"
        print(f"measured MSE  {measured.mse:.6g}{spread} over {measured.symbols:,} data symbols")
    return 0
