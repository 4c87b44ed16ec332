"""DeepMIMO v4: arrays of (receivers, paths), a file each or all in one. Receivers are the users."""

import re
from pathlib import Path

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.source import Format, Found, Source, amplitude, read_arrays
from ofdmfas.numerics.arrays import Array

KEYS = ("power", "phase", "delay", "aod_el", "aod_az")
_NAME = re.compile(r"(?P<key>[a-z_]+)_(?P<link>t\d+_tx(?P<tx>\d+)_r\d+)\.(npz|mat)")


def is_scenario(folder: Path) -> bool:
    return folder.is_dir() and any(_NAME.fullmatch(file.name) for file in folder.iterdir())


def _folder(source: Source) -> Path | None:
    """The scenario's, if the source is that or one of its files."""
    path = source.path
    beside = path.suffix == ".json" and path.name != "qdOutput.json" and is_scenario(path.parent)
    return (
        path if is_scenario(path) else path.parent if beside or _NAME.fullmatch(path.name) else None
    )


def _claims(source: Source) -> bool:
    if _folder(source):
        return True
    return {"power", "aod_el", "aod_az"} <= _plain(source.arrays).keys()


def _read(source: Source) -> Found:
    together = source.path.is_file() and {*KEYS} & _plain(source.arrays).keys() > {"power"}
    folder = None if together else _folder(source)
    arrays = _gathered(source, folder) if folder else _plain(source.arrays)
    if missing := [key for key in KEYS if key not in arrays]:
        raise InputError(
            f"{source} has no {' or '.join(missing)}; DeepMIMO's {listed(KEYS)} are needed"
        )
    shape = arrays["power"].shape
    for key in KEYS:
        if arrays[key].shape != shape or len(shape) != 2 or arrays[key].dtype.kind not in "fiu":
            raise InputError(f"{source}: {key} must be real numbers (receivers, paths), like power")
    there = ~np.isnan(arrays["power"]) & ~source.padding([arrays[key] for key in KEYS])
    dbw, phase, seconds, zenith, azimuth = (arrays[key][there].astype(float) for key in KEYS)
    if zenith.min(initial=0) < -1 and zenith.max() <= 90:
        zenith = 90 - zenith
        source.notes.append("aod_el is negative in places, so it is taken from the horizon")
    gain = source.at_baseband(
        amplitude(dbw) * np.exp(1j * np.radians(phase)), seconds, usually=True
    )
    users, owner = [str(row) for row in range(shape[0])], np.nonzero(there)[0]
    found = source.traced(users, owner, gain=gain, seconds=seconds, zenith=zenith, azimuth=azimuth)
    if "doppler" in arrays:
        source.notes.append("its doppler is left out, since the format does not fix the unit")
    return found


def _plain(arrays: dict[str, Array]) -> dict[str, Array]:
    """Without the struct that they may stand in."""
    return {name.rpartition(".")[2].lower(): array for name, array in arrays.items()}


def _gathered(source: Source, folder: Path) -> dict[str, Array]:
    """The files of one transmitter and one set of receivers."""
    given, node = _NAME.fullmatch(source.path.name), source.node()
    if not source.path.exists():
        raise InputError(f"{source} does not exist; check its name and folder")
    named = [name for file in sorted(folder.iterdir()) if (name := _NAME.fullmatch(file.name))]
    links = {name["link"]: int(name["tx"]) for name in named if name["key"] in KEYS}
    node = node or ""
    fits = [k for k, tx in links.items() if (tx == int(node) if node.isdigit() else node in k)]
    if given and given["link"] not in fits:
        raise InputError(
            f"{source} is of transmitter {int(given['tx'])}, and file.node says {node}; leave that "
            f"out, or give the folder, which holds the links {listed(links)}"
        )
    fits = [given["link"]] if given else fits
    if len(fits) != 1:
        raise InputError(
            f"{source} holds the links {listed(links)}; name one with file.node (in Python, node=)"
        )
    arrays: dict[str, Array] = {}
    for name in named:
        if name["link"] == fits[0] and name["key"] in (*KEYS, "doppler"):
            arrays |= _plain(read_arrays(folder / name[0]))
    return arrays


FORMAT = Format("DeepMIMO", _claims, _read)
