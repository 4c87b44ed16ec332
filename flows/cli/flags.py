"""Each command and its flags. Nothing heavy is imported, so that help and refusals come at once."""

import csv
from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Callable
from pathlib import Path
from typing import Any

PAIRS = {
    "where": ("KEY=VALUE", "keep only these points or schemes, such as snr_db=10"),
    "label": ("NAME=TEXT", "what to call a scheme, a key or the metric; takes mathtext"),
    "colour": ("SCHEME=COLOUR", "in matplotlib's words"),
    "marker": ("SCHEME=MARKER", "likewise"),
}
Flags = Callable[[ArgumentParser], None]
COMMANDS: dict[str, tuple[str, Flags]] = {}  # by name: what it does, and what adds its flags


def _command(does: str) -> Callable[[Flags], object]:
    return lambda flags: COMMANDS.setdefault(flags.__name__, (does, flags))


@_command("run the closed loop, and check its measured MSE against the formula")
def run(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_out(parser, "DIR", "write the capture, pictures and a report")
    capture = parser.add_mutually_exclusive_group()
    capture.add_argument(
        "--no-capture", action="store_true", help="write the result, pictures and report alone"
    )
    add_repeated(
        capture,
        "--capture",
        "KEY=VALUE",
        "the capture's author, hardware, description, start_time (or now), scale (or peak), "
        "datatype, layout (collection for a file a channel), transmitted (true for the users' "
        "samples too), or a key of your own",
    )
    parser.add_argument("--live", action="store_true", help="watch it, until the window is closed")
    add_json(parser)
    add_radio(parser)


@_command("optimize b, w and the antenna positions on the true paths")
def optimize(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_scenario(parser)
    add("--certify", action="store_true", help="bound the MSE of every layout of array.ports")
    add("--budget", type=float, metavar="SECONDS", help="that --certify may take; 180 by default")
    add_json(parser)


@_command("run a Monte Carlo study, and write its tables and figure")
def sweep(parser: ArgumentParser) -> None:
    add = parser.add_argument
    ours = ", ".join(sorted(file.stem for file in Path(__file__).parents[1].glob("studies/*.toml")))
    add_toml(parser, "study", metavar="STUDY", help=f"a study's TOML file, or one of {ours}")
    add("--paths", metavar="PLACE", help="a folder of path files, one a trial; or one file for all")
    add_repeated(parser, "--metric", "MODULE:FUNCTION", "add a column: a function of the trial")
    add_repeated(
        parser,
        "--curve",
        "NAME",
        "add lower_bound, global_bound, or the MODULE:FUNCTION of a formula of the problem",
    )
    add("--hook", metavar="MODULE:FUNCTION", help="a function that changes each closed loop")
    add("--out", required=True, metavar="DIR", help="the folder for results; run again to resume")
    add("--trials", type=int, metavar="N", help="channel draws a point")
    add(
        "--precision",
        type=float,
        metavar="SHARE",
        help="stop a point once its 95%% intervals are within this share of the mean, such as 0.05",
    )
    add("--jobs", type=int, metavar="N", help="processes; by default one a core")
    add("--dask", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add_radio(parser)
    parser.epilog = "The exit status is 1 if any trial failed."


@_command("draw a stored study, without running it")
def plot(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="the folder of a sweep")
    add("--kind", help="mean (the default), gain, cdf, outage or convergence")
    add("--metric", metavar="NAME", help="a column of results.csv, seconds or travel")
    add("--threshold", type=float, metavar="X", help="of an outage, drawn against the swept key")
    for name, (shape, meaning) in PAIRS.items():
        add_repeated(parser, f"--{name}", shape, meaning)
    add_out(parser, "FILE", "png, pdf, svg, eps or pgf; by default DIR/METRIC-KIND.png")


@_command("compute a function of the users' own data over the air")
def aggregate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help="a table, workbook, Parquet or .npy file")
    add(
        "--function",
        default="mean",
        metavar="NAME",
        help="sum, mean (the default), weighted-mean, geometric-mean, norm, majority, max, min, "
        "median, quantile:0.9 or histogram",
    )
    add("--weights", metavar="W1,W2,...", help="one a user, for a mean")
    add(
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
    add_toml(parser, "--scenario")
    add_paths(parser)
    add_table(parser)
    add_out(parser, "FILE", "write the estimate to a .npy or .csv file")
    add_json(parser)
    add_radio(parser)


@_command("run the receiver on a capture, and measure its MSE again")
def replay(parser: ArgumentParser) -> None:
    add_capture(parser)


@_command("find the first frame in a recording, and each user's SNR, channel and frequency")
def analyze(parser: ArgumentParser) -> None:
    add_capture(parser)
    add_toml(parser, "--scenario")
    add_raw(parser)


@_command("describe a SigMF capture, raw IQ, paths, a scan, a pattern or a data table")
def info(parser: ArgumentParser) -> None:
    add_capture(parser)
    add_raw(parser)
    add_set(parser)
    add_table(parser)


@_command("write blocks and two examples for GNU Radio Companion")
def grc(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="where to write them")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier ones in DIR")


def add_capture(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("capture", metavar="CAPTURE", help="such as out/rx or out/rx.sigmf-meta")
    add("--name", help="which recording, if an archive or folder holds several")
    add(
        "--no-verify",
        action="store_false",
        dest="verify",
        help="skip the hashes, and read a truncated file as far as it goes",
    )
    add_json(parser)


def add_raw(parser: ArgumentParser) -> None:
    raw = parser.add_argument_group("raw IQ without metadata")
    raw.add_argument("--datatype", help="a SigMF datatype, such as cf32_le, ci16_le or cu8")
    raw.add_argument("--channels", type=int, help="interleaved in the file (default: 1)")
    raw.add_argument("--sample-rate", type=float, metavar="HZ")


def add_table(parser: ArgumentParser) -> None:
    table = parser.add_argument_group("if a table is in doubt (columns by heading, or from 1)")
    switch = BooleanOptionalAction
    table.add_argument("--header", action=switch, help="whether the first row holds headings")
    table.add_argument("--names", action=switch, help="whether the first column names the users")
    table.add_argument("--layout", help="rows: a row a user; long: a user and time; wide: a time")
    table.add_argument("--user", metavar="COLUMN", help="the one that names the users")
    table.add_argument("--time", metavar="COLUMN,...", type=_columns, help="those of the time")
    table.add_argument("--values", metavar="COLUMN,...", type=_columns, help="those to take")
    table.add_argument("--missing", action="append", metavar="MARK", help="such as -200 or NaN")
    table.add_argument("--no-totals", action="store_false", dest="totals", help="no row is a total")
    table.add_argument("--totals", action="store_const", const="always", help="any sum of rows is")
    table.add_argument("--sheet", help="of a workbook, by name or number")


def _columns(text: str) -> list[str]:
    return [item.strip() for item in next(csv.reader([text]))]


def add_repeated(parser: Any, flag: str, shape: str, meaning: str, dest: str | None = None) -> None:
    parser.add_argument(flag, action="append", default=[], dest=dest, metavar=shape, help=meaning)


def add_set(parser: ArgumentParser) -> None:
    meaning = "change a scenario key, such as snr_db=20 or control.scheme=module:function"
    add_repeated(parser, "--set", "KEY=VALUE", meaning, dest="settings")


def add_toml(parser: ArgumentParser, name: str, **options: Any) -> None:
    """A file of keys, with the flags that go with any."""
    options = {"metavar": "FILE", "help": "a scenario file"} | options
    parser.add_argument(name, **options)
    add_set(parser)
    parser.add_argument(
        "--allow-code", action="store_true", help="let the TOML file name module:function"
    )


def add_out(parser: ArgumentParser, shape: str, meaning: str) -> None:
    parser.add_argument("--out", metavar=shape, help=meaning)
    earlier = "an earlier run in DIR" if shape == "DIR" else "that file if it exists"
    parser.add_argument("--overwrite", action="store_true", help=f"replace {earlier}")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_scenario(parser: ArgumentParser) -> None:
    add_toml(parser, "scenario", nargs="?", metavar="SCENARIO.toml")
    add_paths(parser)


def add_paths(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--paths",
        metavar="FILE",
        help="in place of channel.model: paths or a scan as a table, .npz or .mat, a folder of "
        "Touchstone files, or a file of Wireless InSite, NIST Q-D, DeepMIMO, NYUSIM or Sionna. "
        "--set takes file.node, file.users, file.step, file.facing, file.remove_delay and "
        "file.normalize for it",
    )


def add_radio(parser: ArgumentParser) -> None:
    radio = parser.add_argument_group("through a device, or another program over ZeroMQ")
    radio.add_argument(
        "--radio",
        metavar="soapy:driver=NAME,...",
        help="SoapySDR devices, with ; between them, or module:Class for a radio of your own",
    )
    radio.add_argument("--radio-tx", metavar="ADDRESS", help="to bind, for its PULL source")
    radio.add_argument("--radio-rx", metavar="ADDRESS", help="its PUSH sink, to connect to")
    radio.add_argument(
        "--radio-timeout",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="of a wait (default: 10)",
    )
