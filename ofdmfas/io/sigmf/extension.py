"""The global fields that we write: a stream's spec, its array, and what the user says of it."""

import functools
import json
import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import attrs
import numpy as np

from ofdmfas.channel.coupling import IMPEDANCES, Coupling
from ofdmfas.errors import InputError
from ofdmfas.io.migrations import current_name, stored_name
from ofdmfas.model import Numerology
from ofdmfas.model.pilots import TDM
from ofdmfas.model.ports import Ports
from ofdmfas.runtime import Spec
from ofdmfas.validation.checks import check_number, check_whole, finite_array

DISTANCES = np.arange(513) / 32  # wavelengths, at which a user's impedance is stored


# Both are optional, so any SigMF reader can take the samples without knowing them.
OFDMFAS = {"name": "ofdmfas", "version": "1.3.0", "optional": True}
SPATIAL = {"name": "spatial", "version": "1.1.0", "optional": True}
FIRST_FIELDS = {"subcarriers", "cp", "oversampling", "guard", "bandwidth_hz", "carrier_hz"}

# The core's other keys say how to read the samples.
FREE = ("author", "description", "hw", "license", "geolocation", "meta_doi", "data_doi")


def channels_and_samples(spec: Spec) -> tuple[int, int]:
    """A tick's size. The last axis is time, and all before it make the channels."""
    return math.prod(spec.shape[:-1]), math.prod(spec.shape[-1:])


def any_numerology(spec: Spec) -> Numerology | None:
    return spec.numerology if isinstance(spec.numerology, Numerology) else None


def spec_fields(spec: Spec) -> dict[str, Any]:
    """The global fields from which ``read_spec`` restores a spec."""
    numerology = any_numerology(spec)
    ticks_a_second = numerology and numerology.sample_rate / numerology.symbol_samples
    rate = spec.sample_rate or (ticks_a_second and ticks_a_second * channels_and_samples(spec)[1])
    fields: dict[str, Any] = {"core:sample_rate": float(rate)} if rate else {}
    fields["ofdmfas:axes"] = [{"name": name, "size": size} for name, size in spec.axes.items()]
    fields["ofdmfas:delay"] = spec.delay
    if "pilot_plan" in spec.metadata:
        fields["ofdmfas:pilot_plan"] = stored_name(str(spec.metadata["pilot_plan"]))
    if "noise_variance" in spec.metadata:
        fields["ofdmfas:noise_variance"] = float(spec.metadata["noise_variance"])
    if "power" in spec.metadata:
        fields["ofdmfas:pilot_power"] = np.asarray(spec.metadata["power"], float).tolist()
    if numerology:
        fields["ofdmfas:numerology"] = attrs.asdict(
            numerology, filter=lambda f, v: f.name in FIRST_FIELDS or bool(v)
        )
    return fields


def read_spec(fields: Mapping[str, Any]) -> Spec | None:
    """The recorded spec without its type and rate, or None in another tool's capture."""
    if "ofdmfas:axes" not in fields:
        return None
    try:
        axes = {str(axis["name"]): axis["size"] for axis in fields["ofdmfas:axes"]}
        grid = fields.get("ofdmfas:numerology")
        # Fields newer than the capture had their defaults, and a later minor version may add more.
        known = () if grid is None else FIRST_FIELDS | (attrs.fields_dict(Numerology).keys() & grid)
        numerology = None if grid is None else Numerology(**{key: grid[key] for key in known})
    except (TypeError, KeyError) as error:
        raise InputError(f"ofdmfas:axes or ofdmfas:numerology is damaged ({error!r})") from None
    for name, size in axes.items():
        check_whole(f"the size of {name} in ofdmfas:axes", size, 1)
    delay = fields.get("ofdmfas:delay", 0)
    check_whole("ofdmfas:delay", delay, -math.inf)
    plan = current_name(str(fields.get("ofdmfas:pilot_plan", TDM.name)))
    metadata: dict[str, Any] = {"pilot_plan": plan}
    if (variance := fields.get("ofdmfas:noise_variance")) is not None:
        check_number("ofdmfas:noise_variance", variance, 0)
        metadata["noise_variance"] = float(variance)
    if (power := fields.get("ofdmfas:pilot_power")) is not None:
        metadata["power"] = finite_array("ofdmfas:pilot_power", power)
    if coupling := read_coupling(fields):
        metadata["coupling"] = coupling
    return Spec(axes, domain="time", numerology=numerology, delay=delay, metadata=metadata)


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


def array_fields(ports: Ports | None, coupling: Coupling | None) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if ports:
        fields["ofdmfas:ports"] = ports.points.tolist()
    if coupling:
        fields["ofdmfas:coupling"] = {"model": coupling.name}
    if coupling and not coupling.built_in:
        ohms = coupling.impedance(DISTANCES)
        table = {"distance": DISTANCES, "resistance": ohms.real, "reactance": ohms.imag}
        fields["ofdmfas:coupling"] |= {name: column.tolist() for name, column in table.items()}
    return fields


def read_coupling(fields: Mapping[str, Any]) -> Coupling | None:
    """A built-in one by name, and a user's from its table, which ends in no coupling."""
    if (stored := fields.get("ofdmfas:coupling")) is None:
        return None
    try:
        if "distance" not in stored:
            return Coupling(IMPEDANCES[stored["model"]])
        at, real, imaginary = (
            finite_array(name, stored[name]) for name in ("distance", "resistance", "reactance")
        )
        return Coupling(functools.partial(np.interp, xp=at, fp=real + 1j * imaginary, right=0))
    except (TypeError, KeyError, ValueError) as error:
        raise InputError(f"ofdmfas:coupling is damaged, or of a later release ({error})") from None
