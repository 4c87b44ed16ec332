"""Antennas that hear some directions better than others."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.errors import InputError
from ofdmfas.model import Paths
from ofdmfas.model.channel import Channel
from ofdmfas.numerics.arrays import Real
from ofdmfas.validation.checks import check_choice, finite_array

Pattern: TypeAlias = Callable[[Any, Any], ArrayLike]


def element_3gpp(zenith: ArrayLike, azimuth: ArrayLike) -> Real:
    """The gain in dBi of TR 38.901's element (table 7.3-1), at angles in degrees."""
    upright = np.minimum(12 * ((np.asarray(zenith) - 90) / 65) ** 2, 30)
    level = np.minimum(12 * (np.asarray(azimuth) / 65) ** 2, 30)
    return np.asarray(8 - np.minimum(upright + level, 30))


PATTERNS: dict[str, Pattern] = {"3gpp": element_3gpp}


def with_pattern(channel: Channel, pattern: str | Pattern) -> Paths:
    """The paths of a CDL model, the isotropic one or a ray tracer, as such elements receive them.

    ``pattern`` is "3gpp", or a function of arrays that gives dBi for the zenith (0 to 180 degrees)
    and the azimuth from boresight (-180 to 180).
    """
    if not callable(pattern):
        check_choice("pattern", pattern, tuple(PATTERNS))
    if not isinstance(channel, Paths) or (azimuth := getattr(channel, "azimuth", None)) is None:
        raise InputError(
            "a pattern must tell front from back, and this channel does not; use a CDL model, the "
            "isotropic one, or a path file with zenith and azimuth"
        )
    function = pattern if callable(pattern) else PATTERNS[pattern]
    angles = np.degrees(np.arccos(np.clip(-channel.direction[..., 1], -1, 1))), np.degrees(azimuth)
    try:
        decibels = function(*angles)
    except (TypeError, ValueError):  # it takes one direction at a time
        decibels = np.vectorize(function, otypes=[float])(*angles)
    dbi = finite_array("the pattern's gain", np.where(np.equal(decibels, -np.inf), -300, decibels))
    if dbi.shape not in ((), azimuth.shape) or dbi.max() > 100:
        raise InputError("the pattern must give one gain in dBi for each direction, of at most 100")
    return channel.scaled(10 ** (dbi / 20))
