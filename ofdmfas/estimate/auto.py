"""Model selection between the sparse and the dense estimator."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np
from scipy.special import chdtri

from ofdmfas.estimate.dense import RECENT, Dense, shows_a_path
from ofdmfas.estimate.estimates import Pilot, UserEstimate, WaveEstimate
from ofdmfas.estimate.sparse import Sparse, least_paths
from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response

FEW_PATHS = 9  # that the first sounding can be trusted to pin down
FLEETING = 0.95  # the coherence over one sounding, below which a field is stale before it is known
LEAK = 0.01  # of the power: a weaker path may be another fast user's, leaking through coded pilots
BORNE_OUT = 0.1  # the share of the change that its rates predict, which pilots in place must show


class Auto:
    """A few plane waves, for as long as they predict the pilots. After that, a dense field."""

    def __init__(self, numerology: Numerology) -> None:
        self._grid, self._dense = numerology, Dense(numerology)
        self._sparse, self._few = Sparse(numerology, most=FEW_PATHS), True

    def acquire(self, pilots: Sequence[Pilot]) -> UserEstimate:
        self._sweep, self._recent, self._changed = list(pilots), [pilots[-1]], False
        if self._few and least_paths(pilots, self._grid) <= FEW_PATHS:
            estimate = self._sparse.acquire(pilots)
            # Without the time spent on the way, over which any misfit can pass for a rate.
            gaps = np.diff(estimate.numerology.centre([pilot.tick for pilot in pilots]))
            self._time = float(min(gaps, default=0)) * len(gaps)
            self._may_move = _changes_in_place(pilots, estimate)
            if self._sparse.convincing or self._too_fast(estimate):
                return estimate
        return self._give_up()

    def update(self, pilot: Pilot) -> UserEstimate:
        if self._changed or not self._few:
            return self._dense.update(pilot)
        estimate = self._sparse.update(pilot)
        if not np.array_equal(pilot.positions, self._sweep[-1].positions):
            # Validate the sparse model on a layout that it was not fitted to.
            self._sweep, self._recent = [*self._sweep[-64:], pilot], [pilot]
            return self._give_up() if estimate.lost and not self._too_fast(estimate) else estimate
        self._recent = [*self._recent[1 - RECENT :], pilot]
        residual = pilot.h - estimate.response(pilot.positions, pilot.tick).T
        if self._too_fast(estimate) or not shows_a_path(residual, pilot.variance, self._grid):
            return estimate
        self._changed = True  # until the next sounding, which may find the new paths
        return attrs.evolve(self._dense.acquire(self._recent, estimate.frequency), surprised=True)

    def _too_fast(self, estimate: WaveEstimate) -> bool:
        """Whether a few paths turn so fast that only they, and no field, could be followed."""
        few = int(np.count_nonzero(estimate.strength > LEAK * estimate.power)) < FEW_PATHS
        return self._may_move and few and estimate.coherence(self._time) < FLEETING

    def _give_up(self) -> UserEstimate:
        self._few = False
        return self._dense.acquire(self._sweep)


def _changes_in_place(pilots: Sequence[Pilot], estimate: WaveEstimate) -> bool:
    """False if pilots repeated at one layout differ by noise, or far less than the estimate says.

    Between layouts, a Doppler shift can stand in for any path that the fit has missed.
    """
    grid = estimate.numerology
    spectra = delay_response(grid.indices[grid.active], estimate.delay, grid.subcarriers)
    basis, change, count = np.linalg.qr(spectra)[0].conj(), 0.0, 0
    claimed = 0.0
    for a, b in itertools.pairwise(pilots):
        if np.array_equal(a.positions, b.positions):
            first, second = (pilot.h[:, grid.active] @ basis for pilot in (a, b))
            energy, noise = (abs(first) ** 2 + abs(second) ** 2).sum(), a.variance + b.variance
            change += (energy - 2 * abs(np.vdot(first, second))) / noise
            time = float(grid.centre(b.tick) - grid.centre(a.tick))
            claimed += energy * (1 - estimate.coherence(time)) / noise
            count += first.size
    return not count or bool(change > max(chdtri(2 * count, 1e-3) / 2, BORNE_OUT * claimed))
