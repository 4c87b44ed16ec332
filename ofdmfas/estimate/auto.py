"""Model selection between the sparse and the dense estimator."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ofdmfas.estimate.dense.estimator import Dense
from ofdmfas.estimate.estimates import WaveEstimate
from ofdmfas.estimate.estimator import Pilot, UserEstimate
from ofdmfas.estimate.sparse.acquisition import least_paths
from ofdmfas.estimate.sparse.tracker import Sparse
from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response

FEW_PATHS = 9  # that the first sounding can be trusted to pin down
FLEETING = 0.95  # the coherence over one sounding, below which a field is stale before it is known
BORNE_OUT = 0.1  # the share of the change that its rates predict, which pilots in place must show
RECENT = 6  # pilots in place, from which the dense estimator starts its challenge
CONTEST = 3  # pilots on which the two are compared
BETTER = 0.7  # the share of the sparse one's prediction error at which the dense one takes over


class Auto:
    """A few plane waves, for as long as they predict the pilots. After that, a dense field."""

    def __init__(self, numerology: Numerology) -> None:
        self._grid, self._dense = numerology, Dense(numerology)
        self._sparse: Sparse | None = Sparse(numerology, most=FEW_PATHS)
        self._sweep: list[Pilot] = []

    def acquire(self, pilots: Sequence[Pilot]) -> UserEstimate:
        self._sweep, self._recent = list(pilots), [pilots[-1]]
        self._rival: UserEstimate | None = None
        if self._sparse and least_paths(pilots, self._grid) <= FEW_PATHS:
            self._latest = estimate = self._sparse.acquire(pilots)
            # Without the time spent on the way, over which any misfit can pass for a rate.
            gaps = np.diff(estimate.numerology.centre([pilot.tick for pilot in pilots]))
            self._time = float(min(gaps, default=0)) * len(gaps)
            self._may_move = _changes_in_place(pilots, estimate)
            if self._sparse.convincing or self._too_fast(estimate):
                return estimate
        return self._give_up()

    def update(self, pilot: Pilot) -> UserEstimate:
        if not self._sparse:
            return self._dense.update(pilot)
        before, estimate = self._latest, self._sparse.update(pilot)
        self._latest = estimate
        if np.array_equal(pilot.positions, self._sweep[-1].positions):
            self._recent = [*self._recent[1 - RECENT :], pilot]
            return self._contest(before, estimate, pilot)
        # Validate the sparse model on a layout that it was not fitted to.
        self._sweep, self._recent, self._rival = [*self._sweep[-64:], pilot], [pilot], None
        return self._give_up() if estimate.lost and not self._too_fast(estimate) else estimate

    def _contest(self, before: WaveEstimate, estimate: WaveEstimate, pilot: Pilot) -> UserEstimate:
        """Once the paths have missed a pilot in place, both models predict the next ones."""
        if self._rival is None:
            if estimate.lost and len(self._recent) > 1:
                self._rival, self._errors = self._dense.acquire(self._recent), []
            return estimate
        self._errors.append([self._miss(model, pilot) for model in (before, self._rival)])
        self._rival = rival = self._dense.update(pilot)
        if len(self._errors) < CONTEST:
            return estimate
        sparse, dense = np.median(self._errors, axis=0)
        if dense < BETTER * sparse:
            self._sparse = None
            return rival
        self._rival = None
        return estimate

    def _miss(self, model: UserEstimate, pilot: Pilot) -> float:
        error = pilot.h - model.response(pilot.positions, pilot.tick).T
        return float((abs(error[:, self._grid.active]) ** 2).mean())

    def _too_fast(self, estimate: WaveEstimate) -> bool:
        """Whether a few paths turn so fast that only they, and no field, could be followed."""
        few = len(estimate.delay) <= FEW_PATHS
        return self._may_move and few and estimate.coherence(self._time) < FLEETING

    def _give_up(self) -> UserEstimate:
        self._sparse = None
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
