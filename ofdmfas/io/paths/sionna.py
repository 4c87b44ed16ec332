"""Paths from the arrays of the ray tracer Sionna RT, without importing it."""

import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.arrays import Complex, Real
from ofdmfas.channel.arrivals import Arrivals
from ofdmfas.checks import finite_array
from ofdmfas.errors import InputError
from ofdmfas.io.paths.columns import unit_factor
from ofdmfas.model import Numerology, Paths

_AXES = "receivers, their antennas, transmitters, their antennas, paths"


def paths_from_sionna(
    a: ArrayLike | tuple[ArrayLike, ArrayLike],
    tau: ArrayLike,
    theta_r: ArrayLike,
    phi_r: ArrayLike,
    doppler: ArrayLike | None = None,
    *,
    numerology: Numerology | None = None,
) -> Paths:
    """The uplink of a traced scene: one receiver, and a transmitter for each user.

    The arguments are the attributes of Sionna's ``Paths``, in its shapes and units. ``a`` is
    complex or a (real, imaginary) pair, and its axes show which of two kinds it is:

    5 axes   ``paths.a``, passband. It is turned by exp(-j 2 pi carrier_hz tau), so
             ``numerology.carrier_hz`` must be the scene's frequency.
    6 axes   from ``paths.cir()``, baseband already. Its first time step is taken.

    Each device's first antenna is taken. The receiver's is the origin of our positions, whose
    x and y run along the scene's x and z.
    """
    numerology = numerology or Numerology()
    gains = _coefficients(a)
    shape = gains.shape[:5]
    seconds = _by_user("tau", tau, shape)
    valid = seconds >= 0  # Sionna fills unused places with a delay of -1
    if not valid.any():
        raise InputError("Sionna found no paths; check the positions, or raise max_depth")
    if gains.ndim == 6:
        gain = gains[0, 0, :, 0, :, 0]
    else:
        gain = gains[0, 0, :, 0] * np.exp(-2j * np.pi * numerology.carrier_hz * seconds)
    hertz = 0.0 if doppler is None else _by_user("doppler", doppler, shape)
    return Arrivals.traced(
        gain=valid * gain,
        delay=valid * seconds * unit_factor("delay", "s", numerology),
        zenith=np.where(valid, _by_user("theta_r", theta_r, shape), np.pi),
        azimuth=np.where(valid, _by_user("phi_r", phi_r, shape), -np.pi),
        doppler=valid * hertz * unit_factor("doppler", "hz", numerology),
    )


def _coefficients(a: ArrayLike | tuple[ArrayLike, ArrayLike]) -> Complex:
    try:
        parts = np.asarray(a)
    except ValueError:
        raise InputError("the real and imaginary parts of a must have the same shape") from None
    if not np.iscomplexobj(parts):
        if parts.shape[:1] != (2,):
            raise InputError("a must be complex, or a pair of its real and imaginary parts")
        real, imaginary = finite_array("a", parts)
        parts = real + 1j * imaginary
    gains = finite_array("a", parts, complex)
    if gains.ndim not in (5, 6) or 0 in gains.shape[:4] + gains.shape[5:]:
        raise InputError(
            f"a has shape {gains.shape}, not ({_AXES}); pass paths.a, or the first result of "
            "paths.cir(), as it is"
        )
    if len(gains) != 1:
        raise InputError(
            f"the scene has {len(gains)} receivers; trace it with one receiver, and a transmitter "
            "for each user"
        )
    return gains


def _by_user(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Real:
    """(K, L), from the shape that Sionna gives with synthetic arrays or without."""
    array = finite_array(name, value)
    if array.shape == shape:
        return array[0, 0, :, 0]
    if array.shape == shape[::2]:
        return np.asarray(array[0])
    raise InputError(
        f"{name} has shape {array.shape}, but a needs {shape} or {shape[::2]}; "
        "take all the arrays from the same paths"
    )
