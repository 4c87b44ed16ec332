"""NIST Q-D's qdOutput.json: an object a link, with arrays of [time step][path]."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.source import Format, Found, Source, amplitude
from ofdmfas.io.tables.table import MAX_BYTES
from ofdmfas.io.text import read_text
from ofdmfas.numerics.arrays import Real

Link = dict[str, Any]


def _read(source: Source) -> Found:
    try:
        return _paths(source, list(_links(source)))
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        cause = f"a link has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{source} is damaged, or is not NIST Q-D's qdOutput.json: {cause}"
        ) from None


def _links(source: Source) -> Iterator[Link]:
    text, at, decoder = read_text(source.path, MAX_BYTES).strip(), 0, json.JSONDecoder()
    while at < len(text):
        found, at = decoder.raw_decode(text, at)
        while at < len(text) and text[at] in " \t\n,":
            at += 1
        for link in found if isinstance(found, list) else [found]:
            yield {key.lower().replace("_", ""): value for key, value in link.items()}


def _paths(source: Source, links: list[Link]) -> Found:
    if any(link.get("paatx") or link.get("paarx") for link in links):
        source.notes.append("only each node's first antenna array is taken")
        links = [link for link in links if not (link.get("paatx") or link.get("paarx"))]
    ends = [(int(link["tx"]), int(link["rx"])) for link in links]
    if len(set(ends)) < len(ends):
        raise InputError(f"{source} gives a link twice; keep one")
    node, by_user = _node(source, ends), {}
    for (tx, rx), link in zip(ends, links, strict=True):
        if rx == node:
            by_user[tx] = link, "aoa"
        elif tx == node:  # by reciprocity, unless the uplink is there too
            by_user.setdefault(rx, (link, "aod"))
    users = sorted(by_user)
    step = source.step(max(len(_steps(link["delay"])) for link, _ in by_user.values()))
    columns = [_columns(*by_user[user], step) for user in users]
    seconds, decibels, phase, zenith, azimuth = np.concatenate(columns, axis=1)
    owner = np.repeat(np.arange(len(users)), [own.shape[1] for own in columns])
    gain = source.at_baseband(amplitude(decibels) * np.exp(1j * phase), seconds, usually=True)
    names = [str(user) for user in users]
    return source.traced(names, owner, gain=gain, seconds=seconds, zenith=zenith, azimuth=azimuth)


def _node(source: Source, ends: list[tuple[int, int]]) -> int:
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


def _steps(value: Any) -> list[Any]:
    """MATLAB writes a single step as a flat list, and a single path as a bare number."""
    nested = isinstance(value, list) and any(isinstance(item, list) for item in value)
    return list(value) if nested else [value]


def _columns(link: Link, angles: str, step: int) -> Real:
    """(5, paths). Its "el" is the zenith."""
    keys = ("delay", "gain", "phase", f"{angles}el", f"{angles}az")
    picked = [(_steps(link[key])[step : step + 1] or [[]])[0] for key in keys]
    table = np.array([np.array(values, float).reshape(-1) for values in picked])
    return np.asarray(table[:, ~(np.isnan(table[:2]).all(0) | (table[1] == -np.inf))])


FORMAT = Format("NIST Q-D", lambda source: source.suffix in (".json", ".jsonl"), _read)
