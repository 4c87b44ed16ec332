"""The usual aperture: anywhere in a rectangle."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.model.channel import as_positions
from ofdmfas.model.packing import shaken_layout
from ofdmfas.model.projection import nearest_layout
from ofdmfas.model.rectangle import Rectangle
from ofdmfas.numerics.arrays import Real


@attrs.frozen
class Region(Rectangle):
    """A rectangle centred on the origin, in wavelengths. Without a height it is a square.

    >>> Region(4, 2).allows([[-2, 1], [0, 0]]), Region(4, 2).project([[3, 0]]).tolist()
    (True, [[2.0, 0.0]])
    """

    @property
    def frame(self) -> "Region":
        """The whole rectangle, which for a plain region is itself."""
        plain = is_rectangle(self)
        return self if plain else Region(self.width, self.height, min_spacing=self.min_spacing)

    def project(self, positions: ArrayLike) -> Real:
        """The allowed layout nearest to (M, 2). Where antennas crowd, it is a local optimum."""
        return nearest_layout(self, as_positions(positions))

    def sample(self, antennas: int, rng: np.random.Generator) -> Real:
        """A random layout that it allows, (M, 2)."""
        return shaken_layout(self, antennas, rng)

    def can_move(self, antennas: int) -> bool:
        """Whether the region is more than a point."""
        return bool(self.corner.any())


def is_rectangle(aperture: object) -> bool:
    """Whether antennas may stand anywhere in a ``Region``."""
    return isinstance(aperture, Region) and type(aperture).allows is Region.allows
