"""Paths from the files of Wireless InSite, NIST Q-D, DeepMIMO, NYUSIM and Sionna RT."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import MALFORMED, InputError, listed, refusing
from ofdmfas.io.paths.source import Source, amplitude, like_radians, paths_of
from ofdmfas.io.tables.cells import is_number
from ofdmfas.io.tables.columns import Fields, Schema, unit_factor
from ofdmfas.io.tables.table import Row
from ofdmfas.io.text import read_text
from ofdmfas.model import Paths
from ofdmfas.numerics.arrays import Array, Complex, Integers, Real
from ofdmfas.validation.checks import check_number, finite_array

DEEPMIMO_KEYS = ("power", "phase", "delay", "aod_el", "aod_az")
_DEEPMIMO_FILE = re.compile(r"(?P<key>[a-z_]+)_(?P<link>t\d+_tx(?P<tx>\d+)_r\d+)\.(npz|mat)")

_PARTS = {"a_real": "a_imag", "a_re": "a_im"}  # of Sionna's a
_NYUSIM_HEADER = (
    "simulationrunnumber - timedelayns receivedpowerdbm phaserad azimuthaoddegree "
    "elevationaoddegree - - - -"  # with a dash for each column that is not needed
)
_NYUSIM_PLACES = {name: at for at, name in enumerate(_NYUSIM_HEADER.split()) if name != "-"}
_NYUSIM = Schema(
    {name: (name, "") for name in _NYUSIM_PLACES},
    needs=[[tuple(_NYUSIM_PLACES)]],
    optional=(),
    advice="give NYUSIM's DirPDPInfo as it was written",
)


def _traced(
    source: Source, users: Iterable[Any], owner: Integers, *rays: Array, baseband: bool = True
) -> Paths:
    """Take amplitudes, phases in radians, seconds, and zeniths and azimuths in degrees."""
    names, (size, phase, seconds, *angles) = [*map(str, users)], rays
    for user in owner[~np.isfinite(rays).all(0)]:
        raise InputError(f"{source}: a path of user {names[user]} lacks a value")
    if like_radians(np.ravel(angles)):
        source.notes.append("no angle is over 6.3, as with radians, but all are taken as degrees")
    gain = source.at_baseband(size * np.exp(1j * phase), seconds, usually=baseband)
    delay, (zenith, azimuth) = seconds * source.numerology.bandwidth_hz, np.radians(angles)
    return paths_of(source, names, owner, gain=gain, delay=delay, zenith=zenith, azimuth=azimuth)


def read_insite(source: Source) -> Paths:
    """Wireless InSite's .p2m. Its transmitter has the array, and its receivers are the users."""
    split = enumerate(map(str.split, read_text(source.path).lower().split("\n")), 1)
    lines = ((line, cells) for line, cells in split if cells and not re.match("#|tx", cells[0]))

    def take(what: str, *widths: int, counts: int = 0) -> list[float]:
        """Read the next line of numbers, which starts with so many counts."""
        line, cells = next(lines, (0, []))
        with suppress(ValueError):
            row = [float(cell.replace("d", "e")) for cell in cells]
            if len(row) in widths and all(n >= 0 and n.is_integer() for n in row[:counts]):
                return row
        fault = f"at line {line} does not have" if line else "ends before"
        raise InputError(f"{source} {fault} {what}; give a whole .paths. file of InSite's")

    users, owner, rows = [], [], list[list[float]]()
    for user in range(int(take("a number of receivers", 1, counts=1)[0])):
        index, paths = map(int, take("a receiver's index and number of paths", 2, counts=2))
        users.append(index)
        if paths:
            take("a receiver's power, mean delay and spread", 3)
        for _ in range(paths):
            rows.append(take("a path", *([len(rows[0])] if rows else [8, 9]), counts=2))
            owner.append(user)
            for _ in range(int(rows[-1][1]) + 2):
                take("a point's x, y and z", 3)
    take("its end, after the last receiver", 0)
    table = np.array(rows).reshape(len(rows), -1 if rows else 9)
    seconds, _, _, zenith, azimuth = table[:, -5:].T
    if not (phased := table.shape[1] == 9):
        source.notes.append("it gives no phases, so they are taken from the delays and the carrier")
    size, phase = source.gain_of(table[:, 2], 0), np.radians(table[:, 3]) * phased
    rays = size, phase, seconds, zenith, azimuth
    return _traced(source, users, np.array(owner, int), *rays, baseband=phased)


def read_qd(source: Source) -> Paths:
    """NIST Q-D's qdOutput.json: an object a link, with arrays of [time step][path]."""
    with refusing(f"{source} is damaged, or is not NIST Q-D's", "give qdOutput.json", *MALFORMED):
        found = list(_qd_links(source))
        if len(first := [k for k in found if not (k.get("paatx") or k.get("paarx"))]) < len(found):
            source.notes.append("only each node's first antenna array is taken")
        links = {(int(link["tx"]), int(link["rx"])): link for link in first}
        if not 0 < len(links) == len(first):
            raise InputError(f"{source} holds no link, or gives one twice; give each once")
        nodes, receivers = sorted({n for pair in links for n in pair}), [*{rx for _, rx in links}]
        hubs = [node for node in nodes if all(node in pair for pair in links)]
        node = nodes[source.node(nodes, receivers if len(receivers) == 1 else hubs)]
        # A downlink serves by reciprocity, unless the uplink is there too.
        by_user = {rx: (link, "aod") for (tx, rx), link in links.items() if tx == node}
        by_user |= {tx: (link, "aoa") for (tx, rx), link in links.items() if rx == node}
        step = source.step(max(len(_qd_steps(link["delay"])) for link, _ in by_user.values()))
        columns = [_qd_columns(*by_user[user], step) for user in sorted(by_user)]
    decibels, *rest = np.concatenate(columns, axis=1)
    owner = np.repeat(np.arange(len(columns)), [own.shape[1] for own in columns])
    return _traced(source, sorted(by_user), owner, amplitude(decibels), *rest)


def _qd_links(source: Source) -> Iterator[dict[str, Any]]:
    text, at, decoder = read_text(source.path).strip(), 0, json.JSONDecoder()
    while at < len(text):
        found, at = decoder.raw_decode(text, at)
        at = next((n for n in range(at, len(text)) if text[n] not in " \t\n,"), len(text))
        for link in found if isinstance(found, list) else [found]:
            yield {key.lower().replace("_", ""): value for key, value in link.items()}


def _qd_steps(value: Any) -> list[Any]:
    """MATLAB writes a single step as a flat list, and a single path as a bare number."""
    nested = isinstance(value, list) and any(isinstance(item, list) for item in value)
    return list(value) if nested else [value]


def _qd_columns(link: dict[str, Any], angles: str, step: int) -> Real:
    """(5, paths). Its "el" is the zenith."""
    keys = ("gain", "phase", "delay", f"{angles}el", f"{angles}az")
    picked = [(_qd_steps(link[key])[step : step + 1] or [[]])[0] for key in keys]
    table = np.array([np.array(values, float).reshape(-1) for values in picked])
    return np.asarray(table[:, ~(np.isnan(table[[0, 2]]).all(0) | (table[0] == -np.inf))])


def is_scenario(folder: Path) -> bool:
    return folder.is_dir() and any(_DEEPMIMO_FILE.fullmatch(file.name) for file in folder.iterdir())


def is_deepmimo(source: Source) -> bool:
    """Whether it is a scenario's folder, one of its files, or its arrays in one file."""
    path = source.path
    beside = path.suffix == ".json" and path.name != "qdOutput.json" and is_scenario(path.parent)
    named = is_scenario(path) or (path.exists() and (beside or _DEEPMIMO_FILE.fullmatch(path.name)))
    return bool(named) or {"power", "aod_el", "aod_az"} <= source.named.keys()


def read_deepmimo(source: Source) -> Paths:
    """DeepMIMO v4: arrays (receivers, paths), a file each or all in one. Receivers are users."""
    arrays = source.named
    if not {*DEEPMIMO_KEYS} & arrays.keys() > {"power"}:
        arrays = _scenario_arrays(source)
    shape = np.shape(arrays.get("power", 0))
    for key in DEEPMIMO_KEYS:
        array = arrays.get(key, np.zeros(0))
        if array.shape != shape or len(shape) != 2 or array.dtype.kind not in "fiu":
            raise InputError(f"{source} needs DeepMIMO's {key}: real numbers (receivers, paths)")
    there = ~np.isnan(arrays["power"]) & ~source.padding([arrays[key] for key in DEEPMIMO_KEYS])
    dbw, phase, seconds, zenith, azimuth = (arrays[k][there].astype(float) for k in DEEPMIMO_KEYS)
    if zenith.min(initial=0) < -1 and zenith.max() <= 90:
        zenith = 90 - zenith
        source.notes.append("aod_el is negative in places, so it is taken from the horizon")
    if "doppler" in arrays:
        source.notes.append("its doppler is left out, since the format does not fix the unit")
    rays = amplitude(dbw), np.radians(phase), seconds, zenith, azimuth
    return _traced(source, range(shape[0]), np.nonzero(there)[0], *rays)


def _scenario_arrays(source: Source) -> dict[str, Array]:
    """Read the files of one transmitter and one set of receivers."""
    folder = source.path if source.path.is_dir() else source.path.parent
    names = (_DEEPMIMO_FILE.fullmatch(file.name) for file in sorted(folder.iterdir()))
    named = [name for name in names if name and name["key"] in (*DEEPMIMO_KEYS, "doppler")]
    links, node = {name["link"]: int(name["tx"]) for name in named}, source.option("node")
    node = "" if node is None else str(node).casefold()
    fits = [k for k, tx in links.items() if (tx == int(node) if node.isdigit() else node in k)]
    if (given := _DEEPMIMO_FILE.fullmatch(source.path.name)) and given["link"] not in fits:
        raise InputError(
            f"{source} is of transmitter {int(given['tx'])}, and file.node says {node}; leave that "
            f"out, or give the folder, which holds the links {listed(links)}"
        )
    if len(fits := [given["link"]] if given else fits) != 1:
        raise InputError(
            f"{source} holds the links {listed(links)}; name one with file.node (in Python, node=)"
        )
    files = (Source(folder / name[0]) for name in named if name["link"] == fits[0])
    return {key: array for file in files for key, array in file.named.items()}


def is_nyusim(source: Source) -> bool:
    if source.arrays:
        return "DirPDPInfo" in source.arrays
    headed = any("simulationrunnumber" in _NYUSIM.quantities(names) for names in source.headings)
    return headed or ("dirpdpinfo" in source.path.name.lower() and is_number(source.headings[0][0]))


def read_nyusim(source: Source) -> Paths:
    """NYUSIM's DirPDPInfo. Its transmitter has the array, and each run is a user."""
    if source.arrays:
        matrix = source.arrays["DirPDPInfo"]
        if matrix.ndim != 2 or matrix.shape[1] != 11 or matrix.dtype.kind != "f":
            raise InputError(f"{source}: DirPDPInfo must be a matrix of 11 columns")
        numbers = matrix.T[[*_NYUSIM_PLACES.values()]]
    else:
        usual = Row(0, _NYUSIM_HEADER.split())  # if it has no header of its own
        table = attrs.evolve(source.table, comments=[usual, *source.table.comments])
        values = Fields.of_table(table, _NYUSIM, []).values
        numbers = np.array([values[name] for name in _NYUSIM_PLACES])
    users, heard = np.unique(numbers[0]), ~np.isnan(numbers[2])  # over the threshold
    run, nanoseconds, dbm, phase, azimuth, elevation = numbers[:, heard]
    rays = source.gain_of(dbm, 30), phase, 1e-9 * nanoseconds, 90 - elevation, azimuth
    return _traced(source, map("{:.15g}".format, users), np.searchsorted(users, run), *rays)


def is_sionna(source: Source) -> bool:
    names = source.named.keys()
    return bool("tau" in names and names & {"a", *_PARTS} and names & {"theta_r", "theta_t"})


def read_sionna(source: Source) -> Paths:
    """Sionna's arrays under their own names, of a scene with synthetic arrays or without."""
    named, gains = source.named, _coefficients(source)
    for name in named.keys() & {"frequency", "carrier_hz", "carrier_frequency"}:
        hertz = finite_array(f"{source}, {name}", named[name]).ravel()
        check_number(f"{source}, {name}", hertz[0] if len(hertz) == 1 else None, 1e3)
        source.state_carrier(hertz.item())
    if (axes := gains.ndim) == 7 and len(gains) > 1:
        source.notes.append(f"the first of a batch of {len(gains)} is taken")
    # Sionna's own paths.a is a pair, so a stored complex one of 5 axes may be a slice of cir().
    sliced = axes == 5 and source.suffix and np.iscomplexobj(named.get("a", 0))
    if (axes in (2, 7) or sliced) and source.reading.baseband is None:
        source.notes.append("a is taken for paths.a; if it is from cir(), set file.baseband=true")
    gains = gains[None, None, :, None] if axes == 2 else gains[0] if axes == 7 else gains
    gains = gains[..., source.step(gains.shape[5])] if gains.ndim == 6 else gains
    nodes = [(side, n) for side, axis in (("rx", 0), ("tx", 2)) for n in range(gains.shape[axis])]
    lone = [f"{side}0" for side in ("rx", "tx") if (side, 1) not in nodes]
    if given := re.fullmatch(r"(?i)([rt]x)[-_ ]?(\d*)", str(source.reading.node)):
        source.reading = attrs.evolve(source.reading, node=given[1] + (given[2] or "0"))
    side, node = nodes[source.node([f"{side}{n}" for side, n in nodes], lone[:1])]

    def by_user(name: str) -> Array:
        if name != "a" and name not in named:
            raise InputError(f"{source}: the array is at {side}{node}, so {name} is needed too")
        array = gains if name == "a" else finite_array(f"{source}, {name}", named[name])
        array = array[0] if axes == 7 and array.ndim in (4, 6) else array
        if array.shape not in (gains.shape, gains.shape[::2], *[gains.shape[2::2]] * (axes == 2)):
            raise InputError(
                f"{source}: {name} has shape {array.shape}, but a needs {gains.shape} or "
                f"{gains.shape[::2]}; take all the arrays from the same paths"
            )
        links = array[:, 0, :, 0] if array.ndim == 5 else array.reshape(gains.shape[::2])
        return np.asarray(links[node] if side == "rx" else links[:, node]).ravel()

    seconds, grid = by_user("tau"), source.numerology
    # Sionna fills unused places with a delay of -1.
    if not (valid := (seconds >= 0) & ("valid" not in named or by_user("valid") != 0)).any():
        raise InputError(f"{source} has no paths; check the positions, or raise max_depth")
    values = {
        "gain": valid * source.at_baseband(by_user("a"), seconds, usually=axes == 6),
        "delay": valid * seconds * grid.bandwidth_hz,
        "zenith": np.where(valid, by_user(f"theta_{side[0]}"), np.pi),
        "azimuth": np.where(valid, by_user(f"phi_{side[0]}"), -np.pi),
    }
    if abs(np.r_[values["zenith"], values["azimuth"]]).max() > 6.3:
        fault = f"theta_{side[0]} or phi_{side[0]} is over a turn in radians, Sionna's unit"
        raise InputError(f"{source}: {fault}; if they are degrees, convert them with numpy.radians")
    if "doppler" in named:
        values["doppler"] = valid * by_user("doppler") * unit_factor("doppler", "hz", grid)
    owner = np.arange(len(valid)) // gains.shape[-1]
    return paths_of(source, [*map(str, range(owner[-1] + 1))], owner, **values)


def _coefficients(source: Source) -> Complex:
    named = source.named
    pairs = [(named[r], named.get(i)) for r, i in _PARTS.items() if r in named]
    fault = f"{source}: a must be complex, or a pair of its real and imaginary parts"
    with refusing(fault, "give both the same shape", ValueError):
        parts = np.asarray(pairs[0] if pairs else named["a"])
    if not np.iscomplexobj(parts) and parts.shape[:1] != (2,):
        raise InputError(fault)
    gains = finite_array(f"{source}, a", parts, complex)
    gains = gains if np.iscomplexobj(parts) else gains[0] + 1j * gains[1]
    if gains.ndim not in (2, 5, 6, 7) or not gains.size:
        raise InputError(
            f"{source}: a has shape {gains.shape}, not (receivers, their antennas, transmitters, "
            "their antennas, paths); pass paths.a, or the first result of paths.cir(), as it is, "
            "of a scene that has paths"
        )
    return gains
