"""Scenarios from files and from KEY=VALUE text."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ofdmfas.errors import InputError
from ofdmfas.io.text import read_toml
from ofdmfas.output.files import PathLike
from ofdmfas.scenario.keys import is_table_name
from ofdmfas.scenario.scenario import Scenario, flatten
from ofdmfas.scenario.user_code import Importer

ScenarioLike: TypeAlias = Scenario | Mapping[str, Any] | PathLike | None


def as_scenario(scenario: ScenarioLike) -> Scenario:
    """A scenario from itself, its keys, its file, or None for the defaults."""
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, str | os.PathLike):
        return load_scenario(scenario)
    return Scenario(scenario)


def load_scenario(
    file: PathLike | None, *, changes: Mapping[str, Any] | None = None, allow_code: bool = False
) -> Scenario:
    """Read a scenario from TOML, with ``changes`` on top. Other keys keep their defaults.

    A file that names a ``module:function`` is refused without ``allow_code``.
    """
    if file is None:
        return Scenario(changes)
    stored, changed = flatten(read_toml(file)), flatten(changes or {})
    stored |= {key: _value(text.strip()) for key, text in stored.items() if isinstance(text, str)}
    try:
        return Scenario(Importer(Path(file).parent, allow_code).in_keys(stored | changed))
    except InputError as error:
        blamed = any(key in str(error) for key in changed)
        raise InputError(error if blamed else f"{file}: {error}") from None


def parse_settings(texts: Iterable[str]) -> dict[str, Any]:
    """Dotted keys from KEY=VALUE. A value is TOML, except that a string needs no quotes."""
    settings = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"cannot read {text!r}; write KEY=VALUE, such as snr_db=20")
        settings[key.strip().lower()] = _value(value.strip())
    return Importer().in_keys(settings)


def _value(text: str) -> Any:
    if re.fullmatch(r"\d+(\.\d*)?e\+?\d{1,2}", text, re.IGNORECASE) and float(text).is_integer():
        return int(float(text))  # so that run.symbols=1e6 is a count
    named = ":" in text or any(map(is_table_name, re.split(r"[\"',\]]", text)))
    text = text if named else text.lower()  # a function's or a file's name keeps its case
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    try:
        return float(text)
    except ValueError:
        pass
    if text.startswith("[") and text.endswith("]"):
        return [_value(item.strip()) for item in text[1:-1].split(",")]
    return text
