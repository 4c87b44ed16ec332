"""The formats of path files, and the one way to read any of them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ofdmfas.channel.scan import Scan
from ofdmfas.errors import InputError, Notice
from ofdmfas.io.paths import scans, simulators, sionna, tables
from ofdmfas.io.paths.source import Found, Reading, Source, paths_of
from ofdmfas.io.paths.touchstone import is_touchstone, read_touchstone
from ofdmfas.io.tables.cells import namesakes
from ofdmfas.io.tables.table import TABLES
from ofdmfas.model import Numerology, Paths
from ofdmfas.output.files import PathLike

# By name, whether a source is of a format, and its reader. The first that claims a file reads it.
FORMATS: Mapping[str, tuple[Callable[[Source], bool], Callable[[Source], Found | Scan]]] = {
    "Touchstone": (lambda source: is_touchstone(source.path), read_touchstone),
    "Wireless InSite": (lambda source: source.suffix == ".p2m", simulators.read_insite),
    "DeepMIMO": (simulators.is_deepmimo, simulators.read_deepmimo),
    "NIST Q-D": (lambda source: source.suffix in (".json", ".jsonl"), simulators.read_qd),
    "Sionna RT": (sionna.is_sionna, sionna.read_sionna),
    "NYUSIM": (simulators.is_nyusim, simulators.read_nyusim),
    "scan": (scans.is_scan, scans.read_columns),
    "arrays": (lambda source: bool(source.arrays), tables.read_columns),
    "table": (lambda _: True, tables.read_columns),
}
SUFFIXES = (*TABLES, ".dat", ".npz", ".mat", ".p2m", ".json")


def is_whole(path: Path) -> bool:
    """Whether a folder's files make up one channel, or a file is a part of such a folder."""
    return simulators.is_scenario(path) or is_touchstone(path)


def format_of(source: Source) -> str:
    """Name the first of ``FORMATS`` that claims a file."""
    return next(name for name, (claims, _) in FORMATS.items() if claims(source))


def channel_in(source: Source) -> Paths | Scan:
    """Read a channel, and leave the notes and the users' names in its source."""
    found = FORMATS[format_of(source)][1](source)
    channel = found if isinstance(found, Scan) else paths_of(source, found)
    for name in ("node", "step", "facing", "tx_power_dbm", "baseband"):
        idle = (None,) if name == "facing" else (None, 0)
        if getattr(source.reading, name) not in idle and name not in source.used:
            raise InputError(f"{source} has nothing that file.{name} applies to; leave that out")
    if source.carrier:
        object.__setattr__(channel, "stated_carrier_hz", source.carrier)
    source.notes = [*dict.fromkeys(source.notes), *namesakes(source.users)]
    return channel


def read_channel(file: PathLike, reading: Reading, numerology: Numerology) -> Paths | Scan:
    """Read whichever the file holds, with the notes as warnings at the caller's caller."""
    channel = channel_in(source := Source(Path(file), reading, numerology))
    for note in source.notes:
        warnings.warn(f"{file}: {note}", Notice, stacklevel=3)
    return channel


def read_paths(
    file: PathLike,
    *,
    numerology: Numerology | None = None,
    node: int | str | None = None,
    users: Sequence[int | str] | str | None = None,
    step: int | None = None,
    facing: float | None = None,
    remove_delay: bool | str | None = None,
    normalize: bool | str | None = None,
    tx_power_dbm: float | None = None,
    baseband: bool | None = None,
) -> Paths:
    """Read paths from a table, from arrays, or from a ray tracer's file.

    It knows those of Wireless InSite, NIST Q-D, DeepMIMO, NYUSIM and Sionna. What is assumed or
    left out comes as a warning.

    Args:
        file: The file or folder.
        numerology: The OFDM grid, which turns seconds into samples and hertz into subcarrier
            spacings.
        node: The device that has the array, where several could.
        users: The users to take, in this order, as the file names or numbers them.
        step: The time step, counted from 0.
        facing: The azimuth in degrees that the array faces, in place of 90.
        remove_delay: "user" or True starts each user's delays at 0; "common" takes the same off
            all.
        normalize: "user" or True gives each user a power gain of 1; "common" gives their mean that.
        tx_power_dbm: The power that was sent, in dBm, where the file gives the power received.
        baseband: Whether the phases already hold the carrier's turn over each delay.

    Returns:
        The paths.

    Example:
        >>> from ofdmfas.io import read_paths
        >>> read_paths("examples/channels/street_canyon.csv", normalize="user").users
        5
    """
    picks: dict[str, Any] = {"node": node, "users": users, "step": step, "facing": facing}
    picks |= {"remove_delay": remove_delay, "normalize": normalize}
    reading = Reading(**picks, tx_power_dbm=tx_power_dbm, baseband=baseband)
    if isinstance(paths := read_channel(file, reading, numerology or Numerology()), Scan):
        raise InputError(f"{file} is a scan, which has no paths; use read_scan")
    return paths


def read_scan(
    file: PathLike,
    *,
    numerology: Numerology | None = None,
    users: Sequence[int | str] | str | None = None,
    remove_delay: bool | str | None = None,
    normalize: bool | str | None = None,
) -> Scan:
    """Read a channel that was measured at points, flat or across frequency.

    What is assumed or left out comes as a warning.

    Args:
        file: A table, a file of arrays, or a folder of Touchstone files.
        numerology: The OFDM grid, which gives the band, its empty subcarriers, and the carrier
            unless the file does.
        users: The users to take, in this order, as the file names or numbers them.
        remove_delay: As in ``read_paths``.
        normalize: As in ``read_paths``.

    Returns:
        The scan.

    Example:
        >>> from ofdmfas.io import read_scan
        >>> read_scan("examples/channels/rough_scan.csv", users="0-2").taps.shape
        (169, 3, 1)
    """
    picks: dict[str, Any] = {"users": users, "remove_delay": remove_delay, "normalize": normalize}
    scan = read_channel(file, Reading(**picks), numerology or Numerology())
    if not isinstance(scan, Scan):
        raise InputError(f"{file} holds paths, and no scan; use read_paths")
    return scan
