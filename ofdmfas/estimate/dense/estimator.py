"""The estimator for dense channels."""

from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.estimate.dense.estimate import FieldEstimate, Survey, in_spacings
from ofdmfas.estimate.dense.modes import estimate_modes
from ofdmfas.estimate.dense.motion import MotionFilter
from ofdmfas.estimate.estimator import Pilot
from ofdmfas.model import Numerology

MOST_VISITS = 512


class Dense:
    """Estimates the modes in frequency from a sounding, and adds each new layout to the field."""

    def __init__(self, numerology: Numerology) -> None:
        self._numerology, self._active = numerology, numerology.active
        self._filter = MotionFilter()

    def acquire(self, pilots: Sequence[Pilot]) -> FieldEstimate:
        h = np.concatenate([pilot.h[:, self._active] for pilot in pilots])
        variance = float(np.mean([pilot.variance for pilot in pilots]))
        self._modes = estimate_modes(h, variance, self._numerology)
        if all(np.array_equal(pilot.positions, pilots[0].positions) for pilot in pilots):
            self._filter = MotionFilter()  # these tell the rates anew, and the old may be aliases
        self._visits: tuple[Pilot, ...] = ()
        self._repeats = 0  # of the pilot, at the latest layout
        return [self.update(pilot) for pilot in pilots][-1]

    def update(self, pilot: Pilot) -> FieldEstimate:
        modes, grid = self._modes, self._numerology
        z, noise = modes.project(pilot.h, pilot.variance)
        moved = not (self._visits and np.array_equal(pilot.positions, self._visits[-1].positions))
        if moved:
            self._filter.restart(z, noise, pilot.tick, modes.power)
        else:
            self._filter.update(z, noise, pilot.tick)
        motion, self._repeats = self._filter.motion(), 0 if moved else self._repeats + 1
        if self._repeats < 2:
            visit = attrs.evolve(pilot, h=z, variance=noise)
            self._visits = (*self._visits[-MOST_VISITS:], visit)
            self._survey = Survey(self._visits, in_spacings(motion.turn, grid), modes, grid)
        # Power at delays that the sounding did not show means that the scene has changed.
        usual = np.median([visit.variance for visit in self._visits[:8]])
        lost = noise > 4 * max(usual, pilot.variance) + 0.05 * modes.power.sum() / modes.subcarriers
        return FieldEstimate(grid, pilot.positions, motion, self._survey, bool(lost))
