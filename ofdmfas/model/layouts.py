"""The fixed layout, a random one, and the bounding rectangle, for any aperture."""

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.channel import as_positions
from ofdmfas.model.ports import ScanPorts
from ofdmfas.model.region import Region, least_gap, packed_layout
from ofdmfas.numerics.arrays import Real
from ofdmfas.validation import limits

DRAWS = 128  # layouts that show the extent of a user's own aperture
OUTWARDS = 16  # of those, that are also pushed out to its edge


def fixed_layout(region: Aperture, antennas: int) -> Real:
    """Lay out the paper's fixed array: evenly spaced along y = 0, across the region.

    Where one line is too tight it is the fewest rows that fit, then staggered rows, then a
    numerical packing. It is an ordinary array, and takes no notice of ports. On an aperture of
    your own it is the most widely spaced of 128 random layouts, which are always the same.
    On a scan it takes the nearest points.

    Args:
        region: Where the antennas may stand: a ``Region``, ``Ports`` or any ``Aperture``.
        antennas: The number of antennas M.

    Returns:
        The positions (M, 2), in wavelengths.

    Example:
        >>> from ofdmfas import Region
        >>> from ofdmfas.optimize import fixed_layout
        >>> fixed_layout(Region(3), 4)[:, 0].tolist()
        [-1.5, -0.5, 0.5, 1.5]
    """
    if isinstance(region, ScanPorts):
        return region.nearest_spaced(packed_layout(region, antennas))
    if isinstance(region, Region):
        return packed_layout(region, antennas)
    return max(drawn_layouts(region, antennas), key=least_gap).copy()


def random_layout(region: Aperture, antennas: int, rng: np.random.Generator) -> Real:
    """Draw a layout that the region allows.

    Args:
        region: Where the antennas may stand: a ``Region``, ``Ports`` or any ``Aperture``.
        antennas: The number of antennas M.
        rng: The random generator.

    Returns:
        The positions (M, 2), in wavelengths.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Region
        >>> from ofdmfas.optimize import random_layout
        >>> Region(3).allows(random_layout(Region(3), 4, np.random.default_rng(0)))
        True
    """
    return region.sample(antennas, rng)


def frame_of(aperture: Aperture, antennas: int) -> Region:
    """The rectangle about the origin that holds an aperture, with its ``min_spacing`` if any."""
    if isinstance(aperture, Region):
        return aperture.frame
    layouts = drawn_layouts(aperture, antennas)
    inner = max(abs(layout).max() for layout in layouts)
    edges = (nearest_allowed(aperture, 4 * layout) for layout in layouts[:OUTWARDS])
    points = np.concatenate([*layouts, *(layout for layout in edges if layout is not None)])
    if inner > limits.REGION / 2:
        raise InputError(f"the aperture is over the limit of {limits.REGION:g} wavelengths a side")
    sides = np.ceil(200 * abs(points).max(0) - 1e-6) / 100
    width, height = np.minimum(sides, limits.REGION).tolist()
    return Region(width, height, min_spacing=getattr(aperture, "min_spacing", 0.0))


def nearest_allowed(aperture: Aperture, positions: Real) -> Real | None:
    """Its projection, or None where that fails, as a simple one does if antennas meet."""
    projected = np.array(aperture.project(positions), float)
    return projected if np.isfinite(projected).all() and aperture.allows(projected) else None


def drawn_layouts(aperture: Aperture, antennas: int) -> list[Real]:
    """Always the same ones. An aperture that does not allow its own samples is refused."""
    aperture.can_move(antennas)  # refuses antennas that do not fit
    rng, name = np.random.default_rng(0), type(aperture).__name__
    layouts = [as_positions(aperture.sample(antennas, rng)) for _ in range(DRAWS)]
    if not all(len(layout) == antennas and aperture.allows(layout) for layout in layouts):
        raise InputError(
            f"{name}.sample must give {antennas} positions that {name}.allows accepts; use fewer "
            "antennas if they do not fit"
        )
    return layouts
