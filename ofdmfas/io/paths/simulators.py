"""Paths from the files of Wireless InSite, NIST Q-D, DeepMIMO and NYUSIM."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ofdmfas.errors import MALFORMED, InputError, listed
from ofdmfas.io.paths.source import (
    ARRAY_SUFFIXES,
    Found,
    Source,
    amplitude,
    read_arrays,
    without_structs,
)
from ofdmfas.io.tables.cells import is_missing, is_number
from ofdmfas.io.tables.table import MAX_BYTES, Row, plain_name
from ofdmfas.io.text import read_text
from ofdmfas.numerics.arrays import Array, Real

Link = dict[str, Any]

DEEPMIMO_KEYS = ("power", "phase", "delay", "aod_el", "aod_az")
_DEEPMIMO_FILE = re.compile(r"(?P<key>[a-z_]+)_(?P<link>t\d+_tx(?P<tx>\d+)_r\d+)\.(npz|mat)")

NYUSIM_WIDTH = 11
# The columns that are needed, with their places where there is no header.
NYUSIM_COLUMNS = {
    "simulationrunnumber": 0,
    "timedelayns": 2,
    "receivedpowerdbm": 3,
    "phaserad": 4,
    "azimuthaoddegree": 5,
    "elevationaoddegree": 6,
}


class _InSiteLines:
    """The lines of numbers, one by one."""

    def __init__(self, source: Source) -> None:
        self._source, self._number = source, 0
        self._lines = self._numeric(read_text(source.path, MAX_BYTES))

    def take(self, what: str, *widths: int) -> list[float]:
        cells = next(self._lines, None)
        try:
            if cells is not None and len(cells) in widths:
                return [float(cell.lower().replace("d", "e")) for cell in cells]
        except ValueError:
            pass
        fault = "ends before" if cells is None else f"at line {self._number} does not have"
        raise InputError(f"{self._source} {fault} {what}; give a whole .paths. file of InSite's")

    def count(self, what: str, value: float) -> int:
        if not (value >= 0 and float(value).is_integer()):
            raise InputError(f"{self._source}, line {self._number}: {value:g} is no {what}")
        return int(value)

    def finish(self) -> None:
        if next(self._lines, None):
            raise InputError(
                f"{self._source} goes on at line {self._number}, past its last receiver"
            )

    def _numeric(self, text: str) -> Iterator[list[str]]:
        for line in text.split("\n"):
            self._number += 1
            if (cells := line.split()) and not cells[0].lower().startswith(("#", "tx")):
                yield cells


def read_insite(source: Source) -> Found:
    """Wireless InSite's .p2m. Its transmitter has the array, and its receivers are the users."""
    lines, users, owner, rows = _InSiteLines(source), [], [], list[list[float]]()
    for user in range(lines.count("number of receivers", *lines.take("a number of receivers", 1))):
        index, paths = lines.take("a receiver's index and number of paths", 2)
        users.append(str(lines.count("index", index)))
        if lines.count("number of paths", paths):
            lines.take("a receiver's power, mean delay and spread", 3)
        for _ in range(int(paths)):
            row = lines.take("a path", *([len(rows[0])] if rows else [8, 9]))
            for _ in range(lines.count("number of interactions", row[1]) + 2):
                lines.take("a point's x, y and z", 3)
            owner.append(user)
            rows.append(row)
    lines.finish()
    table = np.array(rows).reshape(len(rows), -1 if rows else 9)
    dbm, (seconds, _, _, zenith, azimuth) = table[:, 2], table[:, -5:].T
    if not (phased := table.shape[1] == 9):
        source.notes.append("it gives no phases, so they are taken from the delays and the carrier")
    gain = source.gain_of(dbm, 0) * np.exp(1j * np.radians(table[:, 3]) * phased)
    gain = source.at_baseband(gain, seconds, usually=phased)
    owners = np.array(owner, int)
    return source.traced(users, owners, gain=gain, seconds=seconds, zenith=zenith, azimuth=azimuth)


def read_qd(source: Source) -> Found:
    """NIST Q-D's qdOutput.json: an object a link, with arrays of [time step][path]."""
    try:
        return _qd_paths(source, list(_qd_links(source)))
    except InputError:
        raise
    except MALFORMED as error:
        cause = f"a link has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{source} is damaged, or is not NIST Q-D's qdOutput.json: {cause}"
        ) from None


def _qd_links(source: Source) -> Iterator[Link]:
    text, at, decoder = read_text(source.path, MAX_BYTES).strip(), 0, json.JSONDecoder()
    while at < len(text):
        found, at = decoder.raw_decode(text, at)
        while at < len(text) and text[at] in " \t\n,":
            at += 1
        for link in found if isinstance(found, list) else [found]:
            yield {key.lower().replace("_", ""): value for key, value in link.items()}


def _qd_paths(source: Source, links: list[Link]) -> Found:
    if any(link.get("paatx") or link.get("paarx") for link in links):
        source.notes.append("only each node's first antenna array is taken")
        links = [link for link in links if not (link.get("paatx") or link.get("paarx"))]
    ends = [(int(link["tx"]), int(link["rx"])) for link in links]
    if len(set(ends)) < len(ends):
        raise InputError(f"{source} gives a link twice; keep one")
    node, by_user = _qd_node(source, ends), {}
    for (tx, rx), link in zip(ends, links, strict=True):
        if rx == node:
            by_user[tx] = link, "aoa"
        elif tx == node:  # by reciprocity, unless the uplink is there too
            by_user.setdefault(rx, (link, "aod"))
    users = sorted(by_user)
    step = source.step(max(len(_qd_steps(link["delay"])) for link, _ in by_user.values()))
    columns = [_qd_columns(*by_user[user], step) for user in users]
    seconds, decibels, phase, zenith, azimuth = np.concatenate(columns, axis=1)
    owner = np.repeat(np.arange(len(users)), [own.shape[1] for own in columns])
    gain = source.at_baseband(amplitude(decibels) * np.exp(1j * phase), seconds, usually=True)
    names = [str(user) for user in users]
    return source.traced(names, owner, gain=gain, seconds=seconds, zenith=zenith, azimuth=azimuth)


def _qd_node(source: Source, ends: list[tuple[int, int]]) -> int:
    nodes = sorted({node for pair in ends for node in pair})
    if (given := source.node()) is not None:
        if given not in map(str, nodes):
            raise InputError(f"{source} has no node {given}; it has {listed(nodes)}")
        return int(given)
    receivers, hubs = {rx for _, rx in ends}, [n for n in nodes if all(n in pair for pair in ends)]
    if len(receivers) == 1 or len(hubs) == 1:
        return receivers.pop() if len(receivers) == 1 else hubs[0]
    if not nodes:
        raise InputError(f"{source} holds no link")
    raise InputError(
        f"{source}: any of the nodes {listed(nodes)} could have the array; name it with "
        "file.node (in Python, node=)"
    )


def _qd_steps(value: Any) -> list[Any]:
    """MATLAB writes a single step as a flat list, and a single path as a bare number."""
    nested = isinstance(value, list) and any(isinstance(item, list) for item in value)
    return list(value) if nested else [value]


def _qd_columns(link: Link, angles: str, step: int) -> Real:
    """(5, paths). Its "el" is the zenith."""
    keys = ("delay", "gain", "phase", f"{angles}el", f"{angles}az")
    picked = [(_qd_steps(link[key])[step : step + 1] or [[]])[0] for key in keys]
    table = np.array([np.array(values, float).reshape(-1) for values in picked])
    return np.asarray(table[:, ~(np.isnan(table[:2]).all(0) | (table[1] == -np.inf))])


def is_scenario(folder: Path) -> bool:
    return folder.is_dir() and any(_DEEPMIMO_FILE.fullmatch(file.name) for file in folder.iterdir())


def _scenario_folder(source: Source) -> Path | None:
    """The scenario's, if the source is that or one of its files."""
    path = source.path
    beside = path.suffix == ".json" and path.name != "qdOutput.json" and is_scenario(path.parent)
    return (
        path
        if is_scenario(path)
        else path.parent
        if beside or _DEEPMIMO_FILE.fullmatch(path.name)
        else None
    )


def is_deepmimo(source: Source) -> bool:
    telling = {"power", "aod_el", "aod_az"}
    return bool(_scenario_folder(source)) or telling <= without_structs(source.arrays).keys()


def read_deepmimo(source: Source) -> Found:
    """DeepMIMO v4: arrays (receivers, paths), a file each or all in one. Receivers are users."""
    together = source.path.is_file() and {*DEEPMIMO_KEYS} & without_structs(
        source.arrays
    ).keys() > {"power"}
    folder = None if together else _scenario_folder(source)
    arrays = _scenario_arrays(source, folder) if folder else without_structs(source.arrays)
    if missing := [key for key in DEEPMIMO_KEYS if key not in arrays]:
        raise InputError(
            f"{source} has no {' or '.join(missing)}; DeepMIMO's {listed(DEEPMIMO_KEYS)} are needed"
        )
    shape = arrays["power"].shape
    for key in DEEPMIMO_KEYS:
        if arrays[key].shape != shape or len(shape) != 2 or arrays[key].dtype.kind not in "fiu":
            raise InputError(f"{source}: {key} must be real numbers (receivers, paths), like power")
    there = ~np.isnan(arrays["power"]) & ~source.padding([arrays[key] for key in DEEPMIMO_KEYS])
    dbw, phase, seconds, zenith, azimuth = (
        arrays[key][there].astype(float) for key in DEEPMIMO_KEYS
    )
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


def _scenario_arrays(source: Source, folder: Path) -> dict[str, Array]:
    """The files of one transmitter and one set of receivers."""
    given, node = _DEEPMIMO_FILE.fullmatch(source.path.name), source.node()
    if not source.path.exists():
        raise InputError(f"{source} does not exist; check its name and folder")
    named = [
        name for file in sorted(folder.iterdir()) if (name := _DEEPMIMO_FILE.fullmatch(file.name))
    ]
    links = {name["link"]: int(name["tx"]) for name in named if name["key"] in DEEPMIMO_KEYS}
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
        if name["link"] == fits[0] and name["key"] in (*DEEPMIMO_KEYS, "doppler"):
            arrays |= without_structs(read_arrays(folder / name[0]))
    return arrays


def is_nyusim(source: Source) -> bool:
    if source.suffix in ARRAY_SUFFIXES:
        return "DirPDPInfo" in source.arrays
    unheaded = "dirpdpinfo" in source.path.name.lower() and is_number(source.table.rows[0].cell(0))
    return unheaded or _nyusim_header(source) is not None


def _nyusim_header(source: Source) -> Row | None:
    rows = (*source.table.rows[:20], *source.table.comments[:20])
    return next((row for row in rows if "simulationrunnumber" in map(plain_name, row.cells)), None)


def read_nyusim(source: Source) -> Found:
    """NYUSIM's DirPDPInfo. Its transmitter has the array, and each run is a user."""
    runs, (run, nanoseconds, dbm, phase, azimuth, elevation) = _nyusim_numbers(source)
    users = np.unique(runs)
    gain = source.gain_of(dbm, 30) * np.exp(1j * phase)
    return source.traced(
        [f"{user:.15g}" for user in users],
        np.searchsorted(users, run),
        gain=source.at_baseband(gain, 1e-9 * nanoseconds, usually=True),
        seconds=1e-9 * nanoseconds,
        zenith=90 - elevation,
        azimuth=azimuth,
    )


def _nyusim_numbers(source: Source) -> tuple[Real, Real]:
    """Every row's run, and the columns of the rows that hold a path over the threshold."""
    places = list(NYUSIM_COLUMNS.values())
    if source.arrays:
        matrix = source.arrays["DirPDPInfo"]
        if matrix.ndim != 2 or matrix.shape[1] != NYUSIM_WIDTH or matrix.dtype.kind != "f":
            raise InputError(f"{source}: DirPDPInfo must be a matrix of {NYUSIM_WIDTH} columns")
        return matrix[:, 0], matrix[~np.isnan(matrix[:, 3])][:, places].T
    table, header = source.table, _nyusim_header(source)
    if header:
        names = [plain_name(cell) for cell in header.cells]
        if missing := [name for name in NYUSIM_COLUMNS if names.count(name) != 1]:
            raise InputError(
                f"{source}, line {header.line} needs one column {missing[0]}; give NYUSIM's "
                "DirPDPInfo as it was written"
            )
        places = [names.index(name) for name in NYUSIM_COLUMNS]
    rows = table.under(header) if header else table.rows
    table.check_widths(rows, header or Row(rows[0].line, [""] * NYUSIM_WIDTH))
    paths = [row for row in rows if not all(is_missing(row.cell(c)) for c in places[2:])]
    return table.numbers(rows, places[:1], header)[:, 0], table.numbers(paths, places, header).T
