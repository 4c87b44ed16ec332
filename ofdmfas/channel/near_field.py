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
    r"""``Paths`` with spherical wavefronts, from scatterers near the array.

    A path of direction u, whose last scatterer is d from the origin, reaches position r with the
    factor

    $$
    \frac{d}{d_r} \, e^{-j 2 \pi (d_r - d)}, \quad d_r^2 = d^2 + 2 d \, \mathbf{r} \cdot \mathbf{u}
    + |\mathbf{r}|^2
    $$

    Args:
        distance: d, (K, L), in wavelengths.
        **paths: The keywords of ``Paths``.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.channel import NearField
        >>> wave = NearField(distance=4, gain=[[1]], delay=0, direction=[[[0, 0]]])
        >>> round(abs(wave.gains(np.array([[3.0, 0]])).item()), 3)  # 4 / 5
        0.8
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
