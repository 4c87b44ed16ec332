"""Plane waves that know whether they come from the front or from behind."""

from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.model.paths import Paths, filled
from ofdmfas.numerics.arrays import Real


@attrs.frozen(init=False, eq=False)
class Arrivals(Paths):
    """``azimuth`` (K, L) is that of each path's source, in radians from the array's boresight.

    It grows counter-clockwise as seen from above, and is None where it is not known.
    """

    azimuth: Real | None = None

    def __init__(self, *, azimuth: ArrayLike | None = None, **paths: Any) -> None:
        super().__init__(**paths)
        known = None if azimuth is None else filled("azimuth", azimuth, self.gain.shape)
        object.__setattr__(self, "azimuth", known)

    @classmethod
    def traced(cls, *, zenith: Real, azimuth: Real, **paths: Any) -> Self:
        """From a ray tracer's angles towards the source, for an array that faces its +y."""
        theta, phi = np.pi - zenith, azimuth + np.pi
        direction = np.stack([np.sin(theta) * np.cos(phi), np.cos(theta)], axis=-1)
        return cls(direction=direction, azimuth=bearing(zenith, azimuth - np.pi / 2), **paths)


def bearing(zenith: Real, azimuth: Real) -> Real:
    """The azimuth within +-pi, turned round where the zenith has gone over a pole."""
    side = np.where(np.sin(zenith) < 0, -1, 1)
    return np.asarray(np.arctan2(side * np.sin(azimuth), side * np.cos(azimuth)))
