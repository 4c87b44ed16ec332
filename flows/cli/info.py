"""``ofdmfas info``."""

import argparse
from typing import TYPE_CHECKING, Any

from ofdmfas.flows.cli.options import add_json, print_json

if TYPE_CHECKING:
    from ofdmfas.io.sigmf.reader import Recording

HELP = "describe a SigMF recording, collection or archive, or raw IQ"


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


def add_raw(parser: argparse.ArgumentParser) -> None:
    raw = parser.add_argument_group("raw IQ without metadata")
    raw.add_argument("--datatype", help="a SigMF datatype, such as cf32_le, ci16_le or cu8")
    raw.add_argument("--channels", type=int, help="interleaved in the file (default: 1)")
    raw.add_argument("--sample-rate", type=float, metavar="HZ")


def recording_from(args: argparse.Namespace) -> "Recording":
    from ofdmfas.io.sigmf.reader import Recording

    options = ("name", "datatype", "channels", "sample_rate", "verify")
    return Recording(args.capture, **{key: getattr(args, key) for key in options})


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.flows.inspecting import info

    facts = info(recording_from(args), progress=True)
    if args.json:
        print_json(facts)
        return 0
    notes = facts.pop("notes")
    for key, value in [*facts.items(), *(("note", note) for note in notes)]:
        if value not in (None, [], {}):
            print(f"{key.replace('_', ' '):<16}{_shown(value)}")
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
    # Text from the file must not drive the terminal.
    return "".join(character if character.isprintable() else " " for character in str(value))
