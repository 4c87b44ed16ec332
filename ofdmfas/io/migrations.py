"""The spellings that stored files keep, and their translation as a file is read or written.

A format keeps the names that it was released with, so that no file changes its meaning.
"""

import functools
import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

# Today's name of a key, a pilot plan or a pushed value, and the stored one.
STORED = {
    "control.reference_antenna": "control.anchor",
    "tdm": "turns",
    "clock_correction": "trim",
}
CURRENT = {stored: current for current, stored in STORED.items()}


def stored_name(name: str) -> str:
    return STORED.get(name, name)


def current_name(name: str) -> str:
    return CURRENT.get(name, name)


def stored_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario's dotted keys as files and journals spell them."""
    return _respelt(keys, STORED)


def current_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of ``stored_keys``."""
    return _respelt(keys, CURRENT)


def _respelt(keys: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    respelt = {names.get(key, key): value for key, value in keys.items()}
    if isinstance(plan := respelt.get("control.pilots"), str):
        respelt["control.pilots"] = names.get(plan, plan)
    return respelt


def released_home(thing: Any) -> tuple[str, str]:
    """The module and the name by which journals know one of our functions or classes.

    Those that 0.3.0 had keep the module of that time. Later ones have none, and may move freely.
    """
    module, name = thing.__module__, thing.__qualname__
    if module.partition(".")[0] == "ofdmfas":
        home, _, name = _homes().get(name, f":{name}").partition(":")
        module = f"ofdmfas.{home}"
    return module, name


@functools.cache
def _homes() -> dict[str, str]:
    return dict(json.loads(resources.files(__package__).joinpath("homes.json").read_bytes()))
