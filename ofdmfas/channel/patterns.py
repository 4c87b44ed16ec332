"""Antennas that hear some directions better than others."""

import warnings
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.model import Paths
from ofdmfas.model.channel import Channel
from ofdmfas.numerics.arrays import ArrayLike, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_choice, finite_array

WIDEST_GAP = 90  # degrees, that are bridged without a warning


@attrs.frozen(eq=False)
class PatternTable:
    """``dbi`` on a grid of degrees, whose azimuths close the circle. Linear in dB in between."""

    zenith: Real
    azimuth: Real
    dbi: Real
    name: str = "a table"

    @classmethod
    def of(cls, rows: ArrayLike, name: str = "a table") -> Self:
        """From rows of zenith, azimuth and dBi. Each zenith may have its own azimuths."""
        table = _checked(finite_array("the pattern", rows))
        # 0 and 360 are one direction, whose two measurements are averaged.
        directions, which = np.unique(table[:, :2] % 360, axis=0, return_inverse=True)
        gains = np.bincount(which.ravel(), table[:, 2]) / np.bincount(which.ravel())
        zenith, starts = np.unique(directions[:, 0], return_index=True)
        azimuth = np.unique([0, *directions[:, 1], 360])
        limits.check_elements(zeniths=len(zenith), azimuths=len(azimuth))
        rings, own = (np.split(column, starts[1:]) for column in (directions[:, 1], gains))
        dbi = np.array(
            [np.interp(azimuth, x, y, period=360) for x, y in zip(rings, own, strict=True)]
        )
        around = [np.diff(ring, append=ring[0] + 360).max() for ring in rings]
        gaps = {
            "azimuth": (np.sin(np.radians(zenith)) * around).max(),
            "zenith": np.diff([-zenith[0], *zenith, 360 - zenith[-1]]).max(),  # over the poles
        }
        for angle, gap in gaps.items():
            if gap > WIDEST_GAP:
                warnings.warn(
                    f"{name} has a gap of {gap:.0f} degrees in {angle}, which is filled in "
                    "from its edges; add rows for the directions that paths may come from",
                    ModelWarning,
                    stacklevel=2,
                )
        return cls(zenith, azimuth, dbi, name)

    def __call__(self, zenith: ArrayLike, azimuth: ArrayLike) -> Real:
        from scipy.interpolate import RegularGridInterpolator  # slow to import

        between = RegularGridInterpolator((self.zenith, self.azimuth), self.dbi)
        return np.asarray(between((np.clip(zenith, *self.zenith[[0, -1]]), np.mod(azimuth, 360))))

    @property
    def __name__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the name, so that a study knows it by its numbers."""
        return type(self), (self.zenith, self.azimuth, self.dbi)


def _checked(table: Real) -> Real:
    if table.ndim != 2 or table.shape[1] != 3 or not len(table):
        raise InputError(f"a pattern has rows of zenith, azimuth and dBi, not {table.shape}")
    table = np.unique(table, axis=0)
    (zenith, azimuth, dbi), twice = table.T, (np.diff(table[:, :2], axis=0) == 0).all(1)
    faults = {
        "a zenith is from 0 to 180 degrees; if from the horizon, head the column elevation": (
            abs(zenith - 90) > 90
        ),
        "an azimuth is from 0 to 360 degrees, or from -180 to 180": abs(azimuth - 90) > 270,
        "no angle is over 6.3; if they are radians, end their headings in _rad": (
            [abs(table[:, :2]).max() <= 6.3]
        ),
        "the direction has two gains; keep one frequency and polarization": twice,
        "a gain is at most 100 dBi": dbi > 100,
    }
    for fault, bad in faults.items():
        if np.any(bad):
            row = table[np.argmax(bad)]
            raise InputError(f"at zenith {row[0]:g} and azimuth {row[1]:g}: {fault}")
    return table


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
