"""Scenarios from files and from KEY=VALUE text, and the user's code that they name."""

import functools
import importlib
import os
import re
import sys
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import attrs
from typing_extensions import TypeAliasType

from ofdmfas.errors import InputError
from ofdmfas.io.text import read_toml
from ofdmfas.output.files import PathLike
from ofdmfas.scenario.keys import info_of, is_table_name
from ofdmfas.scenario.parts import is_part
from ofdmfas.scenario.scenario import Scenario, flatten

_REFERENCE = re.compile(r"(?P<module>[\w.]+|.+\.py):(?P<name>[^\W\d][\w.]*)")
DRIVERS_WORDS = ("x_antenna", "stream_args")  # keys whose text keeps its case


@attrs.frozen
class Importer:
    """Turns names into functions, looking in ``folder`` first. Importing runs code."""

    folder: Path = Path()
    allowed: bool = True

    def in_keys(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Dotted keys, with the functions that they name."""
        return {k: self(value) if info_of(k).code else value for k, value in settings.items()}

    def __call__(self, value: Any) -> Any:
        """A value, or a list or table of them, with each name replaced by its function or path."""
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, dict):
            return {label: self(item) for label, item in value.items()}
        if is_table_name(value):
            return self.folder / value
        if not is_reference(value):
            return value
        if not self.allowed:
            raise InputError(
                f"{value!r} names code, which would run; if you trust it, add --allow-code "
                "(in Python, allow_code=True)"
            )
        where, _, name = value.rpartition(":")
        try:
            found = functools.reduce(getattr, name.split("."), self._module(where))
        except (Exception, SystemExit) as error:
            raise InputError(f"cannot load {value}: {type(error).__name__}: {error}") from error
        if not is_part(found) or isinstance(found, ModuleType):
            raise InputError(f"{value} is no function, but {type(found).__name__}")
        return found

    def _module(self, where: str) -> Any:
        file = (self.folder / where).resolve(strict=True) if where.endswith(".py") else None
        # It stays on the path, for the imports that the function makes and for workers.
        if (folder := str(file.parent if file else self.folder.resolve())) not in sys.path:
            sys.path.insert(0, folder)
        importlib.invalidate_caches()
        with no_bytecode():
            module = importlib.import_module(file.stem if file else where)
        if file and Path(getattr(module, "__file__", None) or "").resolve() != file:
            raise ImportError(f"another module is called {file.stem}; rename your file")
        return module


def is_reference(value: Any) -> bool:
    return isinstance(value, str) and bool(_REFERENCE.fullmatch(value))


def reference_of(function: Any) -> str | None:
    """How a command line names a function, if it can."""
    module, name = (getattr(function, part, "") for part in ("__module__", "__name__"))
    found = module != "__main__" and getattr(sys.modules.get(module), name, None) is function
    return f"{module}:{name}" if found else None


@contextmanager
def no_bytecode() -> Iterator[None]:
    """Python's cache would hide an edit of the same length made within the second."""
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before


ScenarioLike = TypeAliasType("ScenarioLike", Scenario | Mapping[str, Any] | PathLike | None)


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
    """Read a scenario from TOML. Keys that it leaves out keep their defaults.

    Args:
        file: The TOML file, or None.
        changes: Keys to set on top of the file's.
        allow_code: Whether the file may name a ``module:function``, which is then imported.

    Returns:
        The scenario.

    Example:
        >>> from ofdmfas import flows
        >>> flows.load_scenario("examples/scenario.toml", changes={"snr_db": 5}).snr_db
        5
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
        key, value = key.strip().lower(), value.strip()
        settings[key] = value.strip("\"'") if key.endswith(DRIVERS_WORDS) else _value(value)
    return Importer().in_keys(settings)


def _value(text: str) -> Any:
    if re.fullmatch(r"\d+(\.\d*)?e\+?\d{1,2}", text, re.IGNORECASE) and float(text).is_integer():
        return int(float(text))  # so that run.symbols=1e6 is a count
    named = ":" in text or any(map(is_table_name, re.split(r"[\"',\]]", text)))
    text = text if named else text.lower()  # a function's or a file's name keeps its case
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):
        return float(text)
    if text.startswith("[") and text.endswith("]"):
        return [_value(item.strip()) for item in text[1:-1].split(",")]
    return text
