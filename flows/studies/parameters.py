"""Swept keys that are keyword arguments of the user's parts: scheme.NAME and hook.NAME."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ofdmfas.errors import InputError, suggest

PARTS = ("scheme", "hook")
GIVEN_BY_THE_RUN = ("problem", "start", "effort", "rng", "loop")


def is_parameter(key: str) -> bool:
    return key.startswith(tuple(f"{part}." for part in PARTS))


def takers(key: str, functions: Iterable[Callable[..., Any]]) -> dict[int, str]:
    """By ``id``, the functions that get a parameter, and how each spells it.

    They are those that name it, or if none does, those that take any keyword.
    """
    part, _, name = key.partition(".")
    if name in GIVEN_BY_THE_RUN:
        hint = "; sweep control.effort" * (name == "effort")
        raise InputError(f"{key} is given by the run, and cannot be swept{hint}")
    keywords = {id(function): _keywords(function) for function in functions}
    named = {
        which: word
        for which, words in keywords.items()
        for word in words
        if word == name or (name not in words and word.lower() == name)  # files ignore case
    }
    if found := named or {which: name for which, words in keywords.items() if "**" in words}:
        return found
    known = sorted({word for words in keywords.values() for word in words} - {*GIVEN_BY_THE_RUN})
    hint = suggest(name, known) if known else f"give a {part} of your own that does"
    raise InputError(f"no {part} of this study takes {name!r}; {hint}")


def bound(
    function: Any, settings: Mapping[str, Any], taken: Mapping[str, Mapping[int, str]]
) -> Any:
    """The function with those of a point's settings that it takes; itself if there are none."""
    given = {
        words[id(function)]: settings[key]
        for key, words in sorted(taken.items())
        if key in settings and id(function) in words
    }
    if not given:
        return function
    with_values: Any = functools.partial(function, **given)
    with_values.__name__ = getattr(function, "__name__", type(function).__name__)
    return with_values


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = list(inspect.signature(function).parameters.values())[1:]
    return [
        "**" if parameter.kind is parameter.VAR_KEYWORD else parameter.name
        for parameter in parameters
        if parameter.kind not in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL)
    ]
