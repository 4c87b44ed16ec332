"""What the pilots measured at each layout, before any model: the estimate is held against it."""

from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.estimate.estimator import Pilot
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Complex, Integers, Real

SUBCARRIERS = 128  # that are kept, evenly spread
LAYOUTS = 96


@attrs.frozen(eq=False)
class LayoutMeasurement:
    """h (n, M, K) on ``subcarriers``, with its error's ``variance`` (K,), as of ``tick``.

    ``covariance`` (n, M, M) is that of noise and interference there, if it was measured.
    """

    positions: Real
    subcarriers: Integers
    h: Complex
    variance: Real
    tick: float
    covariance: Complex | None = None


class LayoutLog:
    """Keeps the latest pilot of every user at each layout."""

    def __init__(self, users: int, numerology: Numerology) -> None:
        active = np.flatnonzero(numerology.active)
        self._rows = np.s_[:: -(-len(active) // SUBCARRIERS)]
        self._users, self._kept = users, active[self._rows]
        self._open: dict[int, Pilot] = {}
        self._whole: dict[bytes, LayoutMeasurement] = {}

    def add(self, pilots: Mapping[int, Pilot], covariance: Complex | None = None) -> None:
        r = next(iter(pilots.values())).positions
        here = {k: pilot for k, pilot in self._open.items() if np.array_equal(pilot.positions, r)}
        self._open = here | dict(pilots)
        if len(self._open) < self._users:
            return
        each, self._open = [self._open[user] for user in range(self._users)], {}
        h = np.array([pilot.h[:, self._kept] for pilot in each]).T
        variance = np.array([pilot.variance for pilot in each])
        self._whole.pop(r.tobytes(), None)
        noise = None if covariance is None else covariance[self._rows]
        self._whole[r.tobytes()] = LayoutMeasurement(
            r, self._kept, h, variance, each[0].tick, noise
        )
        if len(self._whole) > LAYOUTS:
            del self._whole[next(iter(self._whole))]

    def latest(self) -> tuple[LayoutMeasurement, ...]:
        """The most recent last."""
        return tuple(self._whole.values())
