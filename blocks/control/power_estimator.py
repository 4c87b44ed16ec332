"""Each user's received power, for a receiver that knows no phase."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.blocks.control.estimator import Estimator
from ofdmfas.errors import WiringError
from ofdmfas.estimate.powers import PowerEstimate
from ofdmfas.model.pilots import TDM
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Spec
from ofdmfas.runtime.fields import fixed_in_a_run

KEPT = 256  # layouts
SILENCES = 8  # the latest, whose median is the noise


@attrs.define(eq=False, slots=False, field_transformer=fixed_in_a_run)
class PowerEstimator(Estimator):
    """In the place of an ``Estimator``, it has the ``Controller`` serve an ``EnergyDetector``.

    Each ``sounding`` of TDM pilots gives one layout's powers, and the output holds those so far.
    The controller then sets one real b a user and one w, and moves to the best layout measured.
    """

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = super().describe(specs)
        if spec.metadata["pilot_plan"] != TDM.name:
            raise WiringError("only TDM pilots tell users apart without their phases")
        return spec.declare(noncoherent=True)

    def _forget(self) -> None:
        super()._forget()
        self._pilots: dict[int, list[Complex]] = {}
        self._noises: deque[float] = deque(maxlen=SILENCES)
        self._found: deque[PowerEstimate] = deque(maxlen=KEPT)

    def _listen(self, received: Complex) -> None:
        self._noises.append(float((abs(received[:, self._grid.active]) ** 2).mean()))

    def _pilot(self, received: Complex, tick: int, reported: Real | None) -> Any:
        """Only products within one pilot are used, so its sequence need not be taken out."""
        self._pilots.setdefault(tick % self._users, []).append(received[:, self._grid.active].T)
        if sum(map(len, self._pilots.values())) >= self.sounding and self.r is not None:
            rounds = np.stack([self._pilots[user] for user in range(self._users)], -1)
            noise = max(float(np.median(self._noises)), 1e-12 * (abs(rounds) ** 2).mean(), 1e-300)
            self._found.append(PowerEstimate.of(self.r, rounds, noise))
            self._pilots, self._silences[1:] = {}, []
        return tuple(self._found)

    def close(self) -> None:
        """It has no ``estimate`` to miss."""
