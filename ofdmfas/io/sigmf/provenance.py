"""What a user says about a capture: who made it, on what, when, and keys of their own."""

import json
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from ofdmfas.errors import InputError

# The core's other keys say how to read the samples.
FREE = ("author", "description", "hw", "license", "geolocation", "meta_doi", "data_doi")


def own_fields(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """As global fields. A key with no namespace goes into "user"."""
    fields = {}
    for given, value in metadata.items():
        key = str(given) if ":" in str(given) else f"{'core' if given in FREE else 'user'}:{given}"
        space, _, name = key.partition(":")
        if not re.fullmatch(r"[A-Za-z][\w-]*:[A-Za-z_]\w*", key, re.ASCII):
            raise InputError(
                f"the key {given!r} must be a name of letters, digits and _, or space:name"
            )
        if space in ("ofdmfas", "spatial") or (space == "core" and name not in FREE):
            raise InputError(
                f"{key} is written by the sink; give keys of your own, such as lab:room"
            )
        try:
            fields[key] = json.loads(
                json.dumps(value, allow_nan=False, default=lambda v: v.tolist())
            )
        except (TypeError, ValueError, AttributeError):
            raise InputError(
                f"{key} must be text, finite numbers, or lists and dicts of those"
            ) from None
    return fields


def extensions_of(fields: Mapping[str, Any]) -> list[dict[str, Any]]:
    """SigMF asks that every namespace be declared."""
    spaces = {key.partition(":")[0] for key in fields} - {"core", "ofdmfas", "spatial"}
    return [{"name": space, "version": "1.0.0", "optional": True} for space in sorted(spaces)]


def timestamp(when: datetime | str) -> str:
    """In RFC 3339 and UTC, from "now", a datetime or ISO 8601. One with no zone is local."""
    try:
        moment = datetime.now(UTC) if when == "now" else when
        moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
        return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
    except (ValueError, AttributeError, OverflowError):
        raise InputError(
            f'start_time must be "now", a datetime, or like 2031-05-02T10:00Z; got {when!r}'
        ) from None
