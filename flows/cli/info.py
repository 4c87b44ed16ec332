"""``ofdmfas info``."""

import argparse
from typing import TYPE_CHECKING, Any

from ofdmfas.errors import printable
from ofdmfas.flows.cli.data_tables import add_table, as_flags, states_a_table, table_from
from ofdmfas.flows.cli.options import add_json, add_set, print_json

if TYPE_CHECKING:
    from ofdmfas.io.sigmf.reader import Recording

HELP = "describe a SigMF capture, raw IQ, paths, a scan, a pattern or a data table"


def add_capture(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", metavar="CAPTURE", help="such as out/rx or out/rx.sigmf-meta")
    parser.add_argument("--name", help="which recording, if an archive or folder holds several")
    parser.add_argument(
        "--no-verify",
        action="store_false",
        dest="verify",
        help="skip the hashes, and read a truncated file as far as it goes",
    )
    add_json(parser)


def configure(parser: argparse.ArgumentParser) -> None:
    add_capture(parser)
    add_raw(parser)
    add_set(parser)
    add_table(parser)


def add_raw(parser: argparse.ArgumentParser) -> None:
    raw = parser.add_argument_group("raw IQ without metadata")
    raw.add_argument("--datatype", help="a SigMF datatype, such as cf32_le, ci16_le or cu8")
    raw.add_argument("--channels", type=int, help="interleaved in the file (default: 1)")
    raw.add_argument("--sample-rate", type=float, metavar="HZ")


def recording_from(args: argparse.Namespace) -> "Recording":
    from ofdmfas.io.sigmf.reader import Recording

    options = vars(args).keys() & {"name", "datatype", "channels", "sample_rate", "verify"}
    return Recording(args.capture, **{key: getattr(args, key) for key in options})


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.flows.inspection import info, kind_of
    from ofdmfas.scenario.loading import parse_settings

    given = args.capture if args.sheet is None else f"{args.capture}#{args.sheet}"
    kind = "data" if states_a_table(args) else "capture" if args.datatype else kind_of(given)
    if kind == "data":
        description = info(table_from(args.capture, args))
        description["notes"] = [*map(as_flags, description["notes"])]
    else:
        given = recording_from(args) if kind == "capture" else given
        description = info(given, scenario=parse_settings(args.settings), progress=True)
    if args.json:
        print_json(description)
        return 0
    notes = description.pop("notes")
    width = max(map(len, description)) + 2
    for key, value in [*description.items(), *(("note", note) for note in notes)]:
        if value not in (None, [], {}):
            print(f"{key.replace('_', ' '):<{width}}{_shown(value)}")
    return 0


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return _shown([f"{key} {_shown(item)}" for key, item in value.items()])
    if isinstance(value, list):
        more = f" and {len(value) - 16:,} more" if len(value) > 16 else ""
        return ", ".join(map(_shown, value[:16])) + more
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e3 and value.is_integer() else f"{value:.6g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "none" if value is None else printable(value).replace("\n", " ")
