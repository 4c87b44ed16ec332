"""``ofdmfas plot``."""

import argparse
from pathlib import Path

from ofdmfas.flows.cli.options import pairs

HELP = "draw a stored study, without running it"
PAIRS = {
    "where": ("KEY=VALUE", "keep only these points or schemes, such as snr_db=10"),
    "label": ("NAME=TEXT", "what to call a scheme, a key or the metric; takes mathtext"),
    "colour": ("SCHEME=COLOUR", "in matplotlib's words"),
    "marker": ("SCHEME=MARKER", "likewise"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the folder of a sweep")
    parser.add_argument("--kind", help="mean (the default), gain, cdf, outage or convergence")
    parser.add_argument(
        "--metric", metavar="NAME", help="a column of results.csv, seconds or travel"
    )
    parser.add_argument(
        "--threshold",
        type=float,
        metavar="X",
        help="of an outage, to draw it against the swept key",
    )
    for name, (shape, meaning) in PAIRS.items():
        parser.add_argument(f"--{name}", action="append", default=[], metavar=shape, help=meaning)
    parser.add_argument(
        "--out", metavar="FILE", help="png, pdf, svg, eps or pgf; by default DIR/METRIC-KIND.png"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.flows import plots
    from ofdmfas.flows.plots.studies.figure import DPI, options_for

    where, labels, colours, markers = (pairs(f"--{name}", getattr(args, name)) for name in PAIRS)
    stated = {name: getattr(args, name) for name in ("kind", "metric", "threshold")}
    stated |= {"where": {key: _listed(text) for key, text in where.items()}, "labels": labels}
    options = options_for(folder := Path(args.folder), stated)
    figure = plots.study(folder, colours=colours, markers=markers, **options)
    name = "".join(letter if letter.isalnum() else "_" for letter in options["metric"])
    out = args.out or folder / f"{name}-{options['kind']}.png"
    plots.save_figure(figure, out, dpi=DPI, overwrite=args.overwrite)
    print(out)
    return 0


def _listed(text: str) -> str | list[str]:
    is_list = text.startswith("[") and text.endswith("]")
    return [item.strip() for item in text[1:-1].split(",")] if is_list else text
