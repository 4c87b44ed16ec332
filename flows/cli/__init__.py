"""The ``ofdmfas`` command."""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from ofdmfas.errors import BlockError, InputError, printable
from ofdmfas.flows.cli.flags import COMMANDS
from ofdmfas.numerics.compiled import COMPILING
from ofdmfas.output.files import guarding_inputs
from ofdmfas.version import __version__

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names may not fit its encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(
        prog="ofdmfas",
        description="OFDM over-the-air computation with a 2-D fluid antenna array.",
        epilog="Exit status: 0 done, 1 the check, a trial or the link failed, or an aggregation "
        "or a radio's run is not usable, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"ofdmfas {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (does, add_flags) in COMMANDS.items():
        # An abbreviation would stop working when a later flag began alike.
        command = commands.add_parser(name, help=does, description=does, allow_abbrev=False)
        add_flags(command)
        command.set_defaults(command=name)
    args = parser.parse_args(arguments)
    COMPILING.announced = True
    atexit.register(gc.freeze)  # or leaving takes up to half a second, to sort numba's objects
    try:
        with warnings.catch_warnings(), guarding_inputs():
            warnings.showwarning = _show_warning
            execute = getattr(import_module(f"{__name__}.commands"), args.command)
            status = int(execute(args))
            sys.stdout.flush()
            return status
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError, BlockError) as error:
        if isinstance(error, BlockError) and not isinstance(error.__cause__, InputError | OSError):
            raise
        words = "; ".join([str(error), *getattr(error, "__notes__", ())])
        print(printable(f"ofdmfas: {words}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print("ofdmfas: interrupted", *getattr(stop, "__notes__", ()), sep="; ", file=sys.stderr)
        return 130


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(printable(f"ofdmfas: warning: {message}"), file=sys.stderr)
