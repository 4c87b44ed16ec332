"""A stream's spec as fields of the ``ofdmfas`` extension, and positions as ``spatial`` ones."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.sigmf.array_fields import read_coupling
from ofdmfas.model import Numerology
from ofdmfas.model.pilots import TDM
from ofdmfas.numerics.arrays import Real
from ofdmfas.runtime import Spec
from ofdmfas.validation.checks import check_number, check_whole, finite_array

# Both are optional, so any SigMF reader can take the samples without knowing them.
OFDMFAS = {"name": "ofdmfas", "version": "1.3.0", "optional": True}
SPATIAL = {"name": "spatial", "version": "1.1.0", "optional": True}
FIRST_FIELDS = {"subcarriers", "cp", "oversampling", "guard", "bandwidth_hz", "carrier_hz"}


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
        fields["ofdmfas:pilot_plan"] = str(spec.metadata["pilot_plan"])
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
    metadata: dict[str, Any] = {"pilot_plan": str(fields.get("ofdmfas:pilot_plan", TDM.name))}
    if (variance := fields.get("ofdmfas:noise_variance")) is not None:
        check_number("ofdmfas:noise_variance", variance, 0)
        metadata["noise_variance"] = float(variance)
    if (power := fields.get("ofdmfas:pilot_power")) is not None:
        metadata["power"] = finite_array("ofdmfas:pilot_power", power)
    if coupling := read_coupling(fields):
        metadata["coupling"] = coupling
    return Spec(axes, domain="time", numerology=numerology, delay=delay, metadata=metadata)


def geometry(positions: Real, wavelength: float) -> list[dict[str, list[float]]]:
    """Positions (M, 2) in wavelengths as points in metres, on the plane across the boresight."""
    return [{"point": [0.0, y, z]} for y, z in (np.asarray(positions) * wavelength).tolist()]
