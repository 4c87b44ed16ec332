"""An array's ports and coupling as fields of the ``ofdmfas`` extension."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ofdmfas.channel.coupling import IMPEDANCES, Coupling
from ofdmfas.errors import InputError
from ofdmfas.model.ports import Ports
from ofdmfas.validation.checks import finite_array

DISTANCES = np.arange(513) / 32  # wavelengths, at which a user's impedance is stored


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
