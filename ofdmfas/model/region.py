"""Where the antennas may stand."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas import limits
from ofdmfas.arrays import Real
from ofdmfas.checks import number
from ofdmfas.model.channel import as_positions

A_REGION = "a Region, such as Region(3) or Region(4, 2)"
SLACK = 1e-10  # wavelengths of rounding forgiven in a constraint


@attrs.frozen
class Region:
    """A rectangle centred on the origin, in wavelengths. Without a height it is a square."""

    width: float = attrs.field(default=3.0, validator=number(0, limits.REGION))
    height: float = attrs.field(
        default=attrs.Factory(lambda self: self.width, takes_self=True),
        validator=number(0, limits.REGION),
    )
    min_spacing: float = attrs.field(default=0.5, validator=number(0, limits.REGION), kw_only=True)

    @property
    def corner(self) -> Real:
        """The largest x and y."""
        return np.array([self.width / 2, self.height / 2])

    @property
    def frame(self) -> "Region":
        """The whole rectangle, which for a plain region is itself."""
        return self

    def allows(self, positions: ArrayLike) -> bool:
        """Whether antennas at (M, 2) are all inside, and ``min_spacing`` apart."""
        r = as_positions(positions)
        gaps = np.linalg.norm(r[:, None] - r, axis=2)[np.triu_indices(len(r), 1)]
        inside = (abs(r) <= self.corner + SLACK).all()
        return bool(inside and (gaps >= self.min_spacing - SLACK).all())

    def project(self, positions: ArrayLike) -> Real:
        """The allowed layout nearest to (M, 2). Where antennas crowd, it is a local optimum."""
        from ofdmfas.model.projection import nearest_layout  # which builds on this class

        return nearest_layout(self, as_positions(positions))

    def sample(self, antennas: int, rng: np.random.Generator) -> Real:
        """A random layout that it allows, (M, 2)."""
        from ofdmfas.model.layouts import shaken_layout  # which builds on this class

        return shaken_layout(self, antennas, rng)

    def can_move(self, antennas: int) -> bool:
        """Whether the region is more than a point."""
        return bool(self.corner.any())
