"""The points of a scan as ports, on which fixed arrays must stand too."""

import functools
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.channel import Channel, is_ours
from ofdmfas.model.ports import Ports
from ofdmfas.numerics.arrays import Real

# Ties all fall the same way, so that an array halfway between points keeps its shape.
LEAN = np.array([1e-6, 1e-6])


@attrs.frozen(slots=False, cache_hash=True, getstate_setstate=True)  # or pickle loses the places
class ScanPorts(Ports):
    """Ports between which the channel is not known."""

    @functools.cached_property
    def step(self) -> float:
        """The median distance from a point to its nearest neighbour; 0 for a lone point."""
        from scipy.spatial import KDTree  # slow to import

        gaps = np.asarray(KDTree(self.points).query(self.points, 2)[0])[:, 1]
        return float(np.median(gaps)) if len(gaps) > 1 else 0.0

    def nearest(self, positions: Real) -> Real:
        """A point of its own for each of (M, 2), whatever their spacing."""
        from scipy.optimize import linear_sum_assignment  # slow to import

        if len(positions) > len(self.points):
            raise InputError(
                f"{len(positions)} antennas do not fit on the scan's {len(self.points)} points; "
                "use fewer"
            )
        return self.points[linear_sum_assignment(self._gaps(positions + LEAN) ** 2)[1]]

    def nearest_spaced(self, positions: Real) -> Real:
        """The same, or where those would be too close, near ones that keep ``min_spacing``."""
        nearest = self.nearest(positions)
        return nearest if self.frame.allows(nearest) else self.project(positions)


def scan_in(channel: Channel) -> Any:
    """The scan that a channel is, or that it scales, couples or takes users from; else None."""
    while not isinstance(getattr(channel, "ports", None), ScanPorts):
        inner = getattr(channel, "channel", None)
        if not (is_ours(type(channel)) and isinstance(inner, Channel)):
            return None
        channel = inner
    return channel


def ports_of(channel: Channel) -> ScanPorts | None:
    """All the points of that scan."""
    return getattr(scan_in(channel), "ports", None)
