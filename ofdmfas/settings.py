"""Settings whose default, range and meaning stand in one place."""

from typing import Any

import attrs

from ofdmfas.checks import Validator

MEANING = "ofdmfas.meaning"


def setting(default: Any, validator: Validator, meaning: str, **options: Any) -> Any:
    """An attrs field, with its line in the manual. One whose default is None may be left off."""
    check = attrs.validators.optional(validator) if default is None else validator
    return attrs.field(default=default, validator=check, metadata={MEANING: meaning}, **options)


def same_as(owner: type, name: str, **options: Any) -> Any:
    """The setting that another class has under this name."""
    field = attrs.fields_dict(owner)[name]
    shared = {key: getattr(field, key) for key in ("default", "validator", "converter", "metadata")}
    return attrs.field(**shared | options)
