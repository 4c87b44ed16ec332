"""``ofdmfas grc``."""

import argparse
import json
import sys
from pathlib import Path

from ofdmfas.output.files import claimed, write_text

HELP = "write blocks and two examples for GNU Radio Companion"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="where to write them")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier ones in DIR")


def execute(args: argparse.Namespace) -> int:
    folder, files = args.folder.resolve(), sorted(Path(__file__).parents[1].glob("companion/*.*"))
    with claimed([folder / file.name for file in files], overwrite=args.overwrite):
        for file in files:
            text = file.read_text("utf-8").replace("@PYTHON@", json.dumps(sys.executable))
            write_text(folder / file.name, text.replace("@FOLDER@", repr(str(folder))))
    print(f'GRC_BLOCKS_PATH="{folder}" gnuradio-companion "{folder / "loop_qt.grc"}"')
    return 0
