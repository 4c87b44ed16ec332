"""Settings whose default, range, meaning, unit and reach stand in one place: on their field."""

import enum
from typing import Any

import attrs

from ofdmfas.validation.checks import Validator

INFO = "ofdmfas.info"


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
    label, unit    for a figure's axis
    reach          by default that of its section
    code           whether it may hold a part of the user's own
    none_is_least  whether none stands below its numbers, and not above, as no limit does
    models         the kinds of channel model that read it, if a given channel does not
    """

    meaning: str
    label: str = ""
    unit: str = ""
    reach: Reach | None = None
    code: bool = False
    none_is_least: bool = False
    models: tuple[str, ...] = ()

    @property
    def axis_label(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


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
