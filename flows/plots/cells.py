"""A scan drawn as what it is: a cell for each point, and blank where it has none."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from ofdmfas.model.scan_ports import ScanPorts
from ofdmfas.numerics.arrays import Real

PIXELS = 480  # a side
SPARSEST = 4  # crossings of rows and columns to each point, up to which they make a grid


def cell_size(scan: ScanPorts) -> Real:
    """A grid's steps in x and y. Scattered points get squares, which neighbours cut short."""
    lines = [np.unique(along.round(6)) for along in scan.points.T]
    step = scan.step or 0.5
    if len(lines[0]) * len(lines[1]) > SPARSEST * len(scan.points):
        return np.full(2, 1.5 * step)
    return np.array([np.median(np.diff(at)) if len(at) > 1 else step for at in lines])


def cells(ax: Axes, scan: ScanPorts, points: Real, levels: Real, **style: Any) -> AxesImage:
    """``levels`` (S,) at ``points`` (S, 2), which are the scan's or some of them."""
    from scipy.spatial import KDTree  # slow to import

    size = cell_size(scan)
    right, top = (abs(scan.points).max(0) + size / 2).tolist()
    x, y = (edge * np.linspace(-1, 1, 2 * PIXELS + 1)[1::2] for edge in (right, top))
    pixels = np.dstack(np.meshgrid(x, y)) / size
    nearest = KDTree(points / size).query(pixels)[1]
    # Positions are printed with few digits, which must not open cracks between cells.
    blank = abs(pixels - (points / size)[nearest]).max(2) > 0.52
    image = ax.imshow(
        np.ma.masked_array(levels[nearest], blank),
        extent=(-right, right, -top, top),
        origin="lower",
        aspect="equal" if 0.1 < top / right < 10 else "auto",
        interpolation="nearest",
        **style,
    )
    # Hatched, since the palest level is nearly white.
    ax.patch.set(hatch="////", edgecolor="#c8c8c8")
    return image
