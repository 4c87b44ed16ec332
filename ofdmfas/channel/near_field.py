"""Spherical waves, from scatterers that are not far away."""

from typing import Any

import attrs
import numpy as np

from ofdmfas.channel.scattering import Arrivals
from ofdmfas.errors import InputError
from ofdmfas.model.paths import Paths, filled
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real

FARTHEST = 1e15  # wavelengths; as good as plane


@attrs.frozen(init=False, eq=False)
class NearField(Arrivals):
    """``Paths`` whose last scatterers are ``distance`` (K, L) wavelengths from the origin.

    A path reaches r with (d / d_r) exp(-j 2 pi (d_r - d)), d_r^2 = d^2 + 2 d r . direction + |r|^2.
    """

    distance: Real = attrs.field(default=None)

    def __init__(self, *, distance: ArrayLike, **paths: Any) -> None:
        super().__init__(**paths)
        far = filled("distance", np.minimum(distance, FARTHEST), self.gain.shape)
        if far.min() <= 0:
            raise InputError(f"a scatterer's distance must be positive, got {far.min():g}")
        object.__setattr__(self, "distance", far)

    @classmethod
    def of(cls, paths: Paths, distance: ArrayLike) -> "NearField":
        """The same paths, from that far: one number, or one a path."""
        return cls(**attrs.asdict(paths, recurse=False) | {"distance": distance})

    def gains(self, positions: Real, time: float = 0.0) -> Complex:
        """Each path's gain at each antenna, (M, K, L)."""
        d, squares = self.distance, (positions**2).sum(1)[:, None, None]
        excess = 2 * d * np.inner(positions, self.direction) + squares
        reach = np.sqrt(np.maximum(d**2 + excess, 1e-12))
        turns = self.doppler * time - excess / (reach + d)  # d_r - d, without the cancellation
        return np.asarray(self.gain * d / reach * np.exp(2j * np.pi * turns))
