"""Settings whose default, range, meaning, unit and reach stand in one place: on their field."""

import enum
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, ClassVar

import attrs

from ofdmfas.validation.checks import Validator

INFO = "ofdmfas.info"
_UNREAD: ContextVar[tuple[dict[str, Any], ...]] = ContextVar("unread", default=())


class Keyed:
    """Settings that are a scenario's keys under a ``prefix``. Reading one ticks it off."""

    __slots__ = ()
    prefix: ClassVar[str] = ""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            for unread in _UNREAD.get():
                if unread and (key := type(self).prefix + name) in unread and unread[key] == value:
                    del unread[key]
            return value


@contextmanager
def noting_reads(unread: dict[str, Any] | None) -> Iterator[None]:
    """Take each key out of ``unread`` as it is read with that value. With None, note nothing."""
    token = _UNREAD.set(() if unread is None else (*_UNREAD.get(), unread))
    try:
        yield
    finally:
        _UNREAD.reset(token)


class Reach(enum.Flag):
    """Where a key takes effect: by formula, in a simulated loop, and in one through a radio.

    Those of an aggregation reach no further, and are no part of ``EVERYWHERE``.
    """

    FORMULA = enum.auto()
    SIMULATION = enum.auto()
    RADIO = enum.auto()
    AGGREGATION = enum.auto()
    LOOP = SIMULATION | RADIO
    MODEL = FORMULA | SIMULATION
    EVERYWHERE = FORMULA | LOOP


@attrs.frozen
class Info:
    """What is known of a setting besides its default and its range.

    meaning        its line in the manual
    label          for a figure's axis, with its unit
    reach          by default that of its section
    code           whether it may hold a part of the user's own
    none_is_least  whether none stands below its numbers, and not above, as no limit does
    models         the kinds of channel model that read it, if a given channel does not
    """

    meaning: str
    label: str = ""
    reach: Reach | None = None
    code: bool = False
    none_is_least: bool = False
    models: tuple[str, ...] = ()


def setting(default: Any, validator: Validator, meaning: str, **options: Any) -> Any:
    """An attrs field with its ``Info``. One whose default is None may be left off."""
    check = attrs.validators.optional(validator) if default is None else validator
    info = Info(meaning, **{k: options.pop(k) for k in attrs.fields_dict(Info) if k in options})
    return attrs.field(default=default, validator=check, metadata={INFO: info}, **options)


def same_as(owner: type, name: str, **options: Any) -> Any:
    """The setting that another class has under this name."""
    field = attrs.fields_dict(owner)[name]
    shared = {key: getattr(field, key) for key in ("default", "validator", "converter", "metadata")}
    return attrs.field(**shared | options)


def section(kind: type, reach: Reach = Reach.EVERYWHERE) -> Any:
    """A field that holds a class of settings, with the reach of those that state none."""
    return attrs.field(factory=kind, metadata={INFO: Info("", reach=reach)})
