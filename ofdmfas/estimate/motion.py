"""Noticing antennas that still move when they should have arrived."""

from collections.abc import Mapping

import numpy as np

from ofdmfas.estimate.estimator import Pilot
from ofdmfas.model import Numerology

CLEAR = 1.2  # times the change that noise makes
SWING = 4  # by which that of distortion and Doppler may differ between layouts


class MotionDetector:
    """Holds the change between the first two pilots at a layout against that between others."""

    def __init__(self, numerology: Numerology) -> None:
        self._active, self._chance = numerology.active, 4 / np.sqrt(numerology.active.sum())
        self._latest: dict[int, tuple[Pilot, bool]] = {}  # and whether it came first after a move
        self._on_arrival, self._at_rest = 0.0, np.inf

    @property
    def seen(self) -> bool:
        chance = self._chance / np.sqrt(max(len(self._latest), 1))
        return bool(self._on_arrival > CLEAR + chance + SWING * max(self._at_rest - 1, 0))

    def add(self, pilots: Mapping[int, Pilot]) -> None:
        changes, arriving = [], False
        for user, pilot in pilots.items():
            before, first = self._latest.get(user, (pilot, False))
            moved = not np.array_equal(before.positions, pilot.positions)
            self._latest[user] = pilot, moved
            if before is not pilot and not moved:
                changes.append(self._change(before, pilot))
                arriving |= first
        if arriving:
            self._on_arrival = max(self._on_arrival, float(np.mean(changes)))
        elif changes:
            self._at_rest = min(self._at_rest, float(np.mean(changes)))

    def _change(self, before: Pilot, after: Pilot) -> float:
        """Against that which their noise makes, and but for a common phase."""
        a, b = before.h[:, self._active], after.h[:, self._active]
        energy = (abs(a) ** 2 + abs(b) ** 2).sum() - 2 * abs(np.vdot(a, b))
        return float(energy / a.size / (before.variance + after.variance))
