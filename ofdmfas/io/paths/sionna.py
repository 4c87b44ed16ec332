"""Paths from the arrays of the ray tracer Sionna RT, without importing it."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError, Notice, refusing
from ofdmfas.io.paths.source import Found, Reading, Source, paths_of, without_structs
from ofdmfas.io.tables.columns import unit_factor
from ofdmfas.model import Numerology, Paths
from ofdmfas.numerics.arrays import Array, ArrayLike, Complex
from ofdmfas.validation.checks import check_number, finite_array

_AXES = "receivers, their antennas, transmitters, their antennas, paths"
_NO_PATHS = "has no paths; check the positions, or raise max_depth"
_PARTS = (("a_real", "a_imag"), ("a_re", "a_im"))


def paths_from_sionna(
    a: ArrayLike | tuple[ArrayLike, ArrayLike],
    tau: ArrayLike,
    theta_r: ArrayLike,
    phi_r: ArrayLike,
    doppler: ArrayLike | None = None,
    *,
    numerology: Numerology | None = None,
    theta_t: ArrayLike | None = None,
    phi_t: ArrayLike | None = None,
    **options: Any,
) -> Paths:
    """Convert the paths of a scene that Sionna traced into our uplink.

    The array is at the scene's receiver, or by reciprocity at its transmitter. The arguments are
    the attributes of Sionna's ``Paths``, in its shapes and units. Each device's first antenna is
    taken. The array's is the origin of our positions, whose x and y run along the scene's x and z.

    Args:
        a: The gains: complex, or a (real, imaginary) pair. With 5 axes it is ``paths.a``, in
            passband, and is turned by exp(-j 2 pi carrier_hz tau). With 6 it is from
            ``paths.cir()``, in baseband already. With 7 it is Sionna 0.19's ``paths.a``, in
            passband; for its ``cir()``, pass ``baseband=True``.
        tau: The delays, in seconds.
        theta_r: The zenith angles of arrival, in radians.
        phi_r: The azimuths of arrival, in radians.
        doppler: The Doppler shifts, in Hz.
        numerology: The OFDM grid, whose ``carrier_hz`` must be the scene's frequency.
        theta_t: The zenith angles of departure, in radians, for an array at the transmitter.
        phi_t: The azimuths of departure, likewise.
        **options: The keywords of ``read_paths``.

    Returns:
        The paths.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.io import paths_from_sionna
        >>> one = np.ones((1, 2, 3))  # receivers, transmitters, paths
        >>> paths_from_sionna(one.reshape(1, 1, 2, 1, 3) + 0j, 1e-8 * one, one, one).gain.shape
        (2, 3)
    """
    given = {"a": a, "tau": tau, "theta_r": theta_r, "phi_r": phi_r, "doppler": doppler}
    given |= {"theta_t": theta_t, "phi_t": phi_t}
    source = Source(Path("the scene"), Reading(**options), numerology or Numerology())
    found = _found(source, {name: array for name, array in given.items() if array is not None})
    paths = paths_of(source, found)
    for note in source.notes:
        warnings.warn(
            note.replace("ofdm.", "the numerology's ").replace("file.", ""), Notice, stacklevel=2
        )
    return paths


def _named(source: Source) -> dict[str, Any]:
    named: dict[str, Any] = without_structs(source.arrays)
    for real, imaginary in _PARTS:
        if real in named and imaginary in named:
            named["a"] = named[real], named[imaginary]
    return named


def is_sionna(source: Source) -> bool:
    named = _named(source)
    return {"a", "tau"} <= named.keys() and bool(named.keys() & {"theta_r", "theta_t"})


def read_sionna(source: Source) -> Found:
    named = _named(source)
    for name in named.keys() & {"frequency", "carrier_hz", "carrier_frequency"}:
        hertz = finite_array(f"{source}, {name}", named[name]).ravel()
        check_number(f"{source}, {name}", hertz[0] if len(hertz) == 1 else None, 1e3)
        source.state_carrier(*hertz.tolist() * 3)
    return _found(source, named)


def _found(source: Source, named: Mapping[str, Any]) -> Found:
    gains = _coefficients(source, named["a"])
    axes, batched = gains.ndim, gains.ndim == 7
    if axes == 2:  # cut down to (users, paths)
        gains = gains[None, None, :, None]
    if batched and len(gains) > 1:
        source.notes.append(f"the first of a batch of {len(gains)} is taken")
    # Sionna's own paths.a is a pair, so a stored complex one of 5 axes may be a slice of cir().
    sliced = axes == 5 and source.arrays and np.iscomplexobj(named["a"])
    if (axes in (2, 7) or sliced) and source.reading.baseband is None:
        source.notes.append("a is taken for paths.a; if it is from cir(), set file.baseband=true")
    gains = gains[0] if batched else gains
    gains = gains[..., source.step(gains.shape[5])] if gains.ndim == 6 else gains
    nodes = [(side, n) for side, axis in (("rx", 0), ("tx", 2)) for n in range(gains.shape[axis])]
    lone = [f"{side}0" for side in ("rx", "tx") if (side, 1) not in nodes]
    if given := re.fullmatch(r"(?i)([rt]x)[-_ ]?(\d*)", str(source.reading.node)):
        source.reading = attrs.evolve(source.reading, node=given[1] + (given[2] or "0"))
    side, node = nodes[source.node([f"{side}{n}" for side, n in nodes], lone[:1])]

    def by_user(name: str) -> Array:
        if name not in named:
            raise InputError(f"{source}: the array is at {side}{node}, so {name} is needed too")
        array = gains if name == "a" else finite_array(f"{source}, {name}", named[name])
        array = array[0] if batched and name != "a" and array.ndim in (4, 6) else array
        if array.shape not in (gains.shape, gains.shape[::2], *[gains.shape[2::2]] * (axes == 2)):
            raise InputError(
                f"{source}: {name} has shape {array.shape}, but a needs {gains.shape} or "
                f"{gains.shape[::2]}; take all the arrays from the same paths"
            )
        links = array[:, 0, :, 0] if array.ndim == 5 else array.reshape(gains.shape[::2])
        return np.asarray(links[node] if side == "rx" else links[:, node])

    seconds = by_user("tau")
    valid = seconds >= 0  # Sionna fills unused places with a delay of -1
    for name in named.keys() & {"valid"}:
        valid &= by_user(name) != 0
    if not valid.any():
        raise InputError(f"{source} {_NO_PATHS}")
    values = {
        "gain": valid * source.at_baseband(by_user("a"), seconds, usually=axes == 6),
        "delay": valid * seconds * source.numerology.bandwidth_hz,
        "zenith": np.where(valid, by_user(f"theta_{side[0]}"), np.pi),
        "azimuth": np.where(valid, by_user(f"phi_{side[0]}"), -np.pi),
    }
    if max(abs(values["zenith"]).max(), abs(values["azimuth"]).max()) > 6.3:
        raise InputError(
            f"{source}: theta_{side[0]} or phi_{side[0]} is over a turn in radians, Sionna's unit; "
            "if they are degrees, convert them with numpy.radians"
        )
    if "doppler" in named:
        values["doppler"] = (
            valid * by_user("doppler") * unit_factor("doppler", "hz", source.numerology)
        )
    users, owner = [str(k) for k in range(len(valid))], np.indices(valid.shape)[0].ravel()
    return Found(users, owner, {name: array.ravel() for name, array in values.items()})


def _coefficients(source: Source, a: Any) -> Complex:
    fault = f"{source}: a must be complex, or a pair of its real and imaginary parts"
    with refusing(fault, "give both the same shape", ValueError):
        parts = np.asarray(a)
    if not np.iscomplexobj(parts) and parts.shape[:1] != (2,):
        raise InputError(fault)
    gains = finite_array(f"{source}, a", parts, complex)
    gains = gains if np.iscomplexobj(parts) else gains[0] + 1j * gains[1]
    if not gains.size:
        raise InputError(f"{source} {_NO_PATHS}")
    if gains.ndim not in (2, 5, 6, 7):
        raise InputError(
            f"{source}: a has shape {gains.shape}, not ({_AXES}); pass paths.a, or the first "
            "result of paths.cir(), as it is"
        )
    return gains
