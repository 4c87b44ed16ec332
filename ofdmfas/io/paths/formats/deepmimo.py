"""DeepMIMO v4: arrays of (receivers, paths), a file each or all in one. Receivers are the users."""

import re
from pathlib import Path

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.array_files import read_arrays
from ofdmfas.io.paths.source import Format, Found, Source, amplitude
from ofdmfas.numerics.arrays import Array

KEYS = ("power", "phase", "delay", "aod_el", "aod_az")
_NAME = re.compile(r"(?P<key>[a-z_]+)_(?P<link>t\d+_tx(?P<tx>\d+)_r\d+)\.(npz|mat)")


def is_scenario(folder: Path) -> bool:
    return folder.is_dir() and any(_NAME.fullmatch(file.name) for file in folder.iterdir())


def _claims(source: Source) -> bool:
    if is_scenario(source.path) or _NAME.fullmatch(source.path.name):
        return True
    return {"power", "aod_el", "aod_az"} <= _plain(source.arrays).keys()


def _read(source: Source) -> Found:
    together = source.path.is_file() and {*KEYS} & _plain(source.arrays).keys() > {"power"}
    apart = not together and (source.path.is_dir() or _NAME.fullmatch(source.path.name))
    arrays = _gathered(source) if apart else _plain(source.arrays)
    if missing := [key for key in KEYS if key not in arrays]:
        raise InputError(
            f"{source} has no {' or '.join(missing)}; DeepMIMO's {listed(KEYS)} are needed"
        )
    shape = arrays["power"].shape
    for key in KEYS:
        if arrays[key].shape != shape or len(shape) != 2 or arrays[key].dtype.kind not in "fiu":
            raise InputError(f"{source}: {key} must be real numbers (receivers, paths), like power")
    there = ~np.isnan(arrays["power"])
    dbw, phase, seconds, zenith, azimuth = (arrays[key][there].astype(float) for key in KEYS)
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


def _gathered(source: Source) -> dict[str, Array]:
    """The files of one transmitter and one set of receivers."""
    given, node = _NAME.fullmatch(source.path.name), source.node()
    if given and not source.path.exists():
        raise InputError(f"{source} does not exist; check its name and folder")
    folder = source.path.parent if given else source.path
    named = [name for file in sorted(folder.iterdir()) if (name := _NAME.fullmatch(file.name))]
    links = {name["link"]: int(name["tx"]) for name in named if name["key"] in KEYS}
    wanted = given["link"] if given else node or ""
    fits = [
        k for k, tx in links.items() if (tx == int(wanted) if wanted.isdigit() else wanted in k)
    ]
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
