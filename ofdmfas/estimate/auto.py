"""Model selection between the sparse and the dense estimator."""

from collections.abc import Sequence

import numpy as np

from ofdmfas.estimate.dense.estimator import Dense
from ofdmfas.estimate.estimator import Pilot
from ofdmfas.estimate.sparse.tracker import Sparse
from ofdmfas.estimate.user import UserEstimate
from ofdmfas.estimate.waves import WaveEstimate
from ofdmfas.model import Numerology

FEW_PATHS = 9  # that the first sounding can be trusted to pin down
FLEETING = (
    0.95  # the coherence over one sounding, below which a field is stale before it is estimated
)


class Auto:
    """A few plane waves, for as long as they explain every pilot. After that, a dense field."""

    def __init__(self, numerology: Numerology) -> None:
        self._sparse: Sparse | None = Sparse(numerology, most=FEW_PATHS)
        self._dense = Dense(numerology)
        self._sweep: list[Pilot] = []

    def acquire(self, pilots: Sequence[Pilot]) -> UserEstimate:
        self._sweep = list(pilots)
        if self._sparse:
            estimate = self._sparse.acquire(pilots)
            # Without the time spent on the way, over which any misfit can pass for a rate.
            gaps = np.diff(estimate.numerology.centre([pilot.tick for pilot in pilots]))
            self._time = float(min(gaps, default=0)) * len(gaps)
            if self._sparse.convincing or self._too_fast(estimate):
                return estimate
        return self._give_up()

    def update(self, pilot: Pilot) -> UserEstimate:
        if not self._sparse:
            return self._dense.update(pilot)
        estimate = self._sparse.update(pilot)
        if np.array_equal(pilot.positions, self._sweep[-1].positions):
            return estimate
        # Validate the sparse model on a layout that it was not fitted to.
        self._sweep = [*self._sweep[-64:], pilot]
        return self._give_up() if estimate.lost and not self._too_fast(estimate) else estimate

    def _too_fast(self, estimate: WaveEstimate) -> bool:
        """Whether a few paths turn so fast that only they, and no field, could be followed."""
        return len(estimate.delay) <= FEW_PATHS and estimate.coherence(self._time) < FLEETING

    def _give_up(self) -> UserEstimate:
        self._sparse = None
        return self._dense.acquire(self._sweep)
