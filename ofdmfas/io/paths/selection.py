"""Whose each row of a path table is, and which rows belong to the node and the time wanted."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.columns import Column
from ofdmfas.io.paths.source import Source
from ofdmfas.io.tables.labels import NameKey, name_key, one_spelling
from ofdmfas.numerics.arrays import Integers, Mask


def number_users(
    labels: Sequence[str], where: Callable[[str, int], str]
) -> tuple[list[str], Integers]:
    """The users, sorted so that the rows' order does not matter, and each row's place there."""
    keys: dict[str, NameKey] = {}
    spelt: dict[NameKey, tuple[str, int]] = {}
    for index, label in enumerate(labels):
        if label in keys:
            continue
        if not label or label.casefold() in ("nan", "#n/a"):
            raise InputError(f"{where('user', index)}: the user is missing; give one in every row")
        if len(label) > 1000:
            raise InputError(
                f"{where('user', index)}: a user's name can have at most 1,000 characters"
            )
        keys[label] = key = name_key(label)
        first = spelt.setdefault(key, (label, index))[0]
        if one_spelling(first) != one_spelling(label) and not _is_numbered(key):
            raise InputError(
                f"{where('user', index)}: {first!r} and {label!r} may be one user or two; spell "
                "them alike, or further apart"
            )
    ranks = {key: rank for rank, key in enumerate(sorted(spelt))}
    if all(map(_is_numbered, ranks)) and (start := int(min(ranks)[1])) <= 1:
        for expected, key in enumerate(ranks, start=start):
            if key[1] != expected:
                raise InputError(
                    f"{where('user', spelt[key][1])}: there is a user {key[1]} but no user "
                    f"{expected}; if that user has no paths, give it one with zero gain, and "
                    "otherwise number the users without a gap"
                )
    names = [str(key[1]) if _is_numbered(key) else spelt[key][0] for key in ranks]
    return names, np.array([ranks[keys[label]] for label in labels])


def chosen_rows(
    source: Source,
    labels: Mapping[str, Sequence[str]],
    owner: Integers,
    columns: Mapping[str, Column],
) -> Mask:
    """Paths to several nodes, or of several times, are not one channel."""
    kept = np.ones(len(owner), bool)
    for what in ("node", "step"):
        if what not in labels:
            continue
        values, which = _distinct(labels[what])
        mixed = len(np.unique(owner * len(values) + which)) > len(np.unique(owner))
        if getattr(source.reading, what) is None and not mixed:
            continue
        if getattr(source.reading, what) is None and len(values) == len(owner):
            source.notes.append(
                f"{columns[what].name} is left out; if it parts channels, set file.{what}"
            )
        elif what == "step":
            kept &= which == source.step(len(values))
        else:
            keys, node = [name_key(value) for value in values], source.node()
            if node is None or name_key(node) not in keys:
                raise InputError(
                    f"{source}: {columns[what].name} has the nodes {listed(values)}; name the one "
                    "with the array in file.node (in Python, node=)"
                )
            kept &= which == keys.index(name_key(node))
    return kept


def _distinct(labels: Sequence[str]) -> tuple[list[str], Integers]:
    try:
        values = sorted(set(labels), key=lambda label: float(label.replace(",", ".")))
    except ValueError:
        values = sorted(set(labels), key=name_key)
    places = {value: place for place, value in enumerate(values)}
    return values, np.array([places[label] for label in labels])


def _is_numbered(key: NameKey) -> bool:
    return len(key) == 3 and key[0] == key[2] == ""
