"""The user's own parts as the values of keys: functions, classes and objects."""

import dataclasses
import inspect
from collections.abc import Mapping
from numbers import Number
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError, suggest

LONGEST_NAME = 200
PLAIN = (type(None), str, int, float, Number, np.generic, np.ndarray, Mapping)


def is_part(value: Any) -> bool:
    """Whether a value is more than numbers and text."""
    if isinstance(value, (list, tuple)):
        return any(map(is_part, value))
    return not isinstance(value, PLAIN)


def instance_of(value: Any) -> Any:
    """A class stands for an instance with its defaults, which a command line cannot make."""
    if not isinstance(value, type):
        return value
    try:
        return value()
    except TypeError as error:
        raise InputError(f"cannot make a {value.__name__}: {error}; give an instance") from None


def part_name(part: Any) -> str:
    """A function's name, or an object with its fields if it shows them."""
    if callable(part) or inspect.getattr_static(part, "__repr__") is vars(object)["__repr__"]:
        return str(getattr(part, "__name__", type(part).__name__))
    return " ".join(repr(part).split())[:LONGEST_NAME]


def with_field(parts: tuple[Any, ...], name: str, value: Any) -> tuple[Any, ...]:
    """The parts, with that field set in each that has it."""
    known = sorted({field for part in parts for field in _fields(part)})
    if name not in known:
        hint = "give impairments.stages an attrs class or a dataclass that has one"
        raise InputError(
            f"no stage has a field {name!r}; {suggest(name, known) if known else hint}"
        )
    return tuple(_evolved(part, {name: value}) if name in _fields(part) else part for part in parts)


def _fields(part: Any) -> list[str]:
    if attrs.has(type(part)):
        return [field.alias for field in attrs.fields(type(part)) if field.init]
    listed = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    return [field.name for field in listed if field.init]


def _evolved(part: Any, changes: dict[str, Any]) -> Any:
    evolve: Any = attrs.evolve if attrs.has(type(part)) else dataclasses.replace
    try:
        return evolve(part, **changes)
    except (TypeError, ValueError) as error:
        raise InputError(f"{type(part).__name__}: {error}") from None
