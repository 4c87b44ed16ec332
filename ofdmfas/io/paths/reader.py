"""The formats of path files, and the one way to read any of them."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

from ofdmfas.channel.scan import Scan
from ofdmfas.errors import InputError, notify
from ofdmfas.io.paths import scans, simulators, tables
from ofdmfas.io.paths.source import Reading, Source
from ofdmfas.io.tables.cells import namesakes
from ofdmfas.io.tables.table import TABLES
from ofdmfas.model import Numerology, Paths
from ofdmfas.numerics.arrays import ArrayLike
from ofdmfas.output.files import PathLike

# By name, whether a source is of a format, and its reader. The first that claims a file reads it.
FORMATS: Mapping[str, tuple[Callable[[Source], bool], Callable[[Source], Paths | Scan]]] = {
    "Touchstone": (lambda source: scans.is_touchstone(source.path), scans.read_touchstone),
    "Wireless InSite": (lambda source: source.suffix == ".p2m", simulators.read_insite),
    "DeepMIMO": (simulators.is_deepmimo, simulators.read_deepmimo),
    "NIST Q-D": (lambda source: source.suffix in (".json", ".jsonl"), simulators.read_qd),
    "Sionna RT": (simulators.is_sionna, simulators.read_sionna),
    "NYUSIM": (simulators.is_nyusim, simulators.read_nyusim),
    "scan": (scans.is_scan, scans.read_columns),
    "arrays": (lambda source: bool(source.arrays), tables.read_columns),
    "table": (lambda _: True, tables.read_columns),
}
SUFFIXES = (*TABLES, ".dat", ".npz", ".mat", ".p2m", ".json")


def is_whole(path: Path) -> bool:
    """Whether a folder's files make up one channel, or a file is a part of such a folder."""
    return simulators.is_scenario(path) or scans.is_touchstone(path)


def format_of(source: Source) -> str:
    """Name the first of ``FORMATS`` that claims a file."""
    return next(name for name, (claims, _) in FORMATS.items() if claims(source))


def channel_in(source: Source) -> Paths | Scan:
    """Read a channel, and leave the notes and the users' names in its source."""
    channel = FORMATS[format_of(source)][1](source)
    for name in ("node", "step", "facing", "tx_power_dbm", "baseband"):
        idle = (None,) if name == "facing" else (None, 0)
        if getattr(source.reading, name) not in idle and name not in source.used:
            raise InputError(f"{source} has nothing that file.{name} applies to; leave that out")
    if source.carrier:
        object.__setattr__(channel, "stated_carrier_hz", source.carrier)
    source.notes = [*dict.fromkeys(source.notes), *namesakes(source.users)]
    return channel


def read_channel(file: PathLike, reading: Reading, numerology: Numerology | None) -> Paths | Scan:
    """Read whichever the file holds, with the notes as warnings at the caller's caller."""
    channel = channel_in(source := Source(Path(file), reading, numerology or Numerology()))
    for note in source.notes:
        notify(f"{file}: {note}")
    return channel


def read_paths(file: PathLike, *, numerology: Numerology | None = None, **options: Any) -> Paths:
    """Read paths from a table, from arrays, or from a ray tracer's file.

    It knows those of Wireless InSite, NIST Q-D, DeepMIMO, NYUSIM and Sionna. What is assumed or
    left out comes as a warning.

    Args:
        file: The file or folder.
        numerology: The OFDM grid, which turns seconds into samples and hertz into subcarrier
            spacings.
        **options: The picks below, which are a scenario's ``file`` keys too.

    Keyword Args:
        node (int | str): The device that has the array, where several could.
        users (list | str): The users to take, in this order, as the file names or numbers them.
        step (int): The time step, counted from 0.
        facing (float): The azimuth in degrees that the array faces, in place of 90.
        remove_delay (bool | str): "user" or True starts each user's delays at 0; "common" takes the
            same off all.
        normalize (bool | str): "user" or True gives each user a power gain of 1; "common" gives
            their mean that.
        tx_power_dbm (float): The power that was sent, where the file gives the power received.
        baseband (bool): Whether the phases already hold the carrier's turn over each delay.

    Returns:
        The paths.

    Example:
        >>> from ofdmfas.io import read_paths
        >>> read_paths("examples/channels/street_canyon.csv", normalize="user").users
        5
    """
    if isinstance(paths := read_channel(file, Reading(**options), numerology), Scan):
        raise InputError(f"{file} is a scan, which has no paths; use read_scan")
    return paths


def read_scan(file: PathLike, *, numerology: Numerology | None = None, **options: Any) -> Scan:
    """Read a channel that was measured at points, flat or across frequency.

    What is assumed or left out comes as a warning.

    Args:
        file: A table, a file of arrays, or a folder of Touchstone files.
        numerology: The OFDM grid, which gives the band, its empty subcarriers, and the carrier
            unless the file does.
        **options: ``users``, ``remove_delay`` and ``normalize``, as in ``read_paths``.

    Returns:
        The scan.

    Example:
        >>> from ofdmfas.io import read_scan
        >>> read_scan("examples/channels/rough_scan.csv", users="0-2").taps.shape
        (169, 3, 1)
    """
    if not isinstance(scan := read_channel(file, Reading(**options), numerology), Scan):
        raise InputError(f"{file} holds paths, and no scan; use read_paths")
    return scan


def paths_from_sionna(
    a: ArrayLike | tuple[ArrayLike, ArrayLike],
    tau: ArrayLike,
    theta_r: ArrayLike,
    phi_r: ArrayLike,
    doppler: ArrayLike | None = None,
    *,
    numerology: Numerology | None = None,
    theta_t: ArrayLike | None = None,
    phi_t: ArrayLike | None = None,
    **options: Any,
) -> Paths:
    """Convert the paths of a scene that Sionna traced into our uplink.

    The array is at the scene's receiver, or by reciprocity at its transmitter. The arguments are
    the attributes of Sionna's ``Paths``, in its shapes and units. Each device's first antenna is
    taken. The array's is the origin of our positions, whose x and y run along the scene's x and z.

    Args:
        a: The gains: complex, or a (real, imaginary) pair. With 5 axes it is ``paths.a``, in
            passband, and is turned by exp(-j 2 pi carrier_hz tau). With 6 it is from
            ``paths.cir()``, in baseband already. With 7 it is Sionna 0.19's ``paths.a``, in
            passband; for its ``cir()``, pass ``baseband=True``.
        tau: The delays, in seconds.
        theta_r: The zenith angles of arrival, in radians.
        phi_r: The azimuths of arrival, in radians.
        doppler: The Doppler shifts, in Hz.
        numerology: The OFDM grid, whose ``carrier_hz`` must be the scene's frequency.
        theta_t: The zenith angles of departure, in radians, for an array at the transmitter.
        phi_t: The azimuths of departure, likewise.
        **options: The keywords of ``read_paths``.

    Returns:
        The paths.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.io import paths_from_sionna
        >>> one = np.ones((1, 2, 3))  # receivers, transmitters, paths
        >>> paths_from_sionna(one.reshape(1, 1, 2, 1, 3) + 0j, 1e-8 * one, one, one).gain.shape
        (2, 3)
    """
    given = {"a": a, "tau": tau, "theta_r": theta_r, "phi_r": phi_r, "doppler": doppler}
    given |= {"theta_t": theta_t, "phi_t": phi_t}
    source = Source(Path("the scene"), Reading(**options), numerology or Numerology())
    source.arrays = {name: cast(Any, array) for name, array in given.items() if array is not None}
    paths = cast(Paths, channel_in(source))
    for note in source.notes:
        plain = note.replace("ofdm.", "the numerology's ").replace("file.", "")
        notify(plain)
    return paths
