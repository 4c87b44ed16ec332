"""The constraints of a region, on which the geometry of layouts is built."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.model.channel import as_positions
from ofdmfas.numerics.arrays import Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number

SLACK = 1e-10  # wavelengths of rounding forgiven in a constraint


@attrs.frozen
class Rectangle:
    """Centred on the origin, with a spacing that antennas must keep."""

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

    def allows(self, positions: ArrayLike) -> bool:
        """Whether antennas at (M, 2) are all inside, and ``min_spacing`` apart."""
        r = as_positions(positions)
        gaps = np.linalg.norm(r[:, None] - r, axis=2)[np.triu_indices(len(r), 1)]
        inside = (abs(r) <= self.corner + SLACK).all()
        return bool(inside and (gaps >= self.min_spacing - SLACK).all())
