"""Pilots of antennas that move: noticing motion, and a still antenna as the phase reference."""

import itertools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from scipy.special import chdtri

from ofdmfas.estimate.estimates import Pilot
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


def phase_referenced(
    pilots: Sequence[Pilot], frequency: float, numerology: Numerology
) -> list[Pilot]:
    """One user's pilots, turned as if its oscillator had kept ``frequency`` up to the last one.

    They stay as they are if no antenna stood still, if all did, or if the oscillator kept to it.
    """
    last = pilots[-1]
    still = np.all([(pilot.positions == last.positions).all(1) for pilot in pilots], axis=0)
    if still.all() or not still.any():
        return list(pilots)
    times = numerology.centre([pilot.tick for pilot in pilots]) - numerology.centre(last.tick)
    seen = np.array([pilot.h[still].ravel() for pilot in pilots])
    seen *= np.exp(-2j * np.pi * frequency * times)[:, None]
    # The rows are one vector at several phases, which is their first singular vector.
    left, size, _ = np.linalg.svd(seen, full_matrices=False)
    errors = np.angle(left[:, 0] * left[-1, 0].conj())
    noise, energy = np.mean([pilot.variance for pilot in pilots]), size[0] ** 2 / len(pilots)
    heard = energy > 2 * noise * seen.shape[1] / len(pilots) + 30 * noise
    if not heard or 2 * len(pilots) * errors.var() * energy < noise * chdtri(len(pilots), 1e-4):
        return list(pilots)
    return [attrs.evolve(p, h=p.h * np.exp(-1j * e)) for p, e in zip(pilots, errors, strict=True)]


def paired_frequency(pilots: Sequence[Pilot], numerology: Numerology) -> float:
    """From the pilots that follow each other most closely at one layout; zero if none do."""
    pairs = [
        (b.tick - a.tick, np.vdot(a.h, b.h))
        for a, b in itertools.pairwise(pilots)
        if np.array_equal(a.positions, b.positions)
    ]
    gap = min((ticks for ticks, _ in pairs), default=1.0)
    turn = np.angle(sum(product for ticks, product in pairs if ticks == gap))
    return float(turn / (2 * np.pi * (numerology.centre(gap) - numerology.centre(0))))
