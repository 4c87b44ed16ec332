"""A scenario on a scan, whose points are the only places for antennas."""

import functools
import warnings

import numpy as np

from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.model.aperture import NEAR, Aperture
from ofdmfas.model.channel import Channel
from ofdmfas.model.ports import Ports, ScanPorts, grid_of, ports_of
from ofdmfas.model.region import Region
from ofdmfas.numerics.arrays import Real
from ofdmfas.scenario.keys import DEFAULTS, region_of
from ofdmfas.scenario.parts import is_part
from ofdmfas.scenario.scenario import Scenario


class ScanScenario(Scenario):
    """One whose ``array.ports`` are points of a scan, so that fixed arrays stand on them too."""

    @property
    def region(self) -> Aperture:
        """Where the antennas may stand."""
        region = region_of(self.array)
        return _scanned(region) if type(region) is Ports else region


@functools.lru_cache(maxsize=64)
def _scanned(ports: Ports) -> ScanPorts:
    return ScanPorts(ports.width, ports.height, min_spacing=ports.min_spacing, places=ports.places)


def on_scan(scenario: Scenario, channel: Channel) -> Scenario:
    """With a scan's points as the ports. A region picks among them, and so do ports of its own."""
    array, scan = scenario.array, ports_of(channel)
    if scan is None:
        return Scenario(scenario._keys()) if isinstance(scenario, ScanScenario) else scenario
    if is_part(array.region):
        _warn("array.region is an aperture of your own, so h is that of the scan's nearest point")
        return scenario
    if scenario.impairments.antenna_speed:
        raise InputError(
            "a scan's points are ports, which switch in array.switch_ticks; leave out "
            "impairments.antenna_speed"
        )
    points = scan.points
    if scan.step and 0.99 < (steps := _steps(scan.step, array.min_spacing)) < 1 - NEAR:
        _warn(
            f"points of the scan {steps * array.min_spacing:.5g} wavelengths apart are just too "
            "close for two antennas; lower array.min_spacing a little to allow them"
        )
    if array.region != DEFAULTS["array.region"]:
        points = _within(points, np.broadcast_to(np.array(array.region, float), 2))
    size = (2 * abs(points).max(0)).tolist()
    if array.ports is not None:
        listed = grid_of(array.ports) is None
        wanted = np.array(array.ports) if listed else Ports.on(Region(*size), array.ports).points
        points = _nearest(points, wanted)
    if len(points) < array.antennas:
        raise InputError(
            f"{array.antennas} antennas do not fit on {len(points)} points of the scan; lower "
            "array.antennas, or leave out array.region and array.ports"
        )
    return ScanScenario(scenario._keys(), array={"region": size, "ports": points})


def _steps(step: float, spacing: float) -> float:
    """The whole number of steps that is nearest to the spacing, as a share of it."""
    return round(spacing / step) * step / spacing if spacing else 1.0


def _within(points: Real, size: Real) -> Real:
    kept = points[(abs(points) <= size / 2 + NEAR).all(1)]
    if not len(kept):
        raise InputError("array.region, about the scan's middle, holds none of its points")
    if len(kept) < len(points):
        _warn(f"array.region keeps {len(kept):,} of the scan's {len(points):,} points")
    return np.asarray(kept)


def _nearest(points: Real, wanted: Real) -> Real:
    from scipy.spatial import KDTree  # slow to import

    gaps, which = KDTree(points).query(wanted)
    kept = points[list(dict.fromkeys(np.ravel(which).tolist()))]
    if np.max(gaps) > 1e-6:
        _warn(
            f"the {len(wanted):,} array.ports move to the {len(kept):,} nearest points of the "
            f"scan, by up to {np.max(gaps):.2g} wavelengths"
        )
    return kept


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=5)
