"""From received pilots to paths."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas import limits
from ofdmfas.arrays import Array, Complex, Real
from ofdmfas.blocks.specs import numerology_of
from ofdmfas.checks import non_negative_per_user, per_user, whole
from ofdmfas.errors import InputError
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.tracker import Pilot, Tracker, acquire_all
from ofdmfas.model.oscillator import Oscillator
from ofdmfas.model.symbols import pilot_symbols, pilot_user
from ofdmfas.runtime import Block, Spec, Update, frequency_domain, stream, tunable


@attrs.define(eq=False)
class Estimator(Block):
    """Finds each user's paths in the first ``sounding`` pilots, and tracks them in later ones.

    It sees demodulated samples in unit noise, and what was commanded. The output holds an
    ``Estimate`` on each pilot tick from the end of sounding on, and None on all other ticks.
    The latest stays in ``estimate``.

    power     of the pilots, as in ``PilotInserter``
    users     K
    r         tunable: the commanded positions (M, 2)
    cfo       tunable: the frequency correction that the transmitters were told to apply
    sounding  tunable: a count of pilot ticks; an update starts sounding anew
    """

    power: ArrayLike
    users: int = attrs.field(default=5, validator=whole(1, limits.USERS), kw_only=True)
    r: Real | None = tunable("antenna xy", kw_only=True, repr=False)
    cfo: ArrayLike = tunable(default=0.0, kw_only=True)
    sounding: int = tunable(default=20, validator=whole(1), kw_only=True)
    inputs = frequency_domain("antenna subcarrier")
    outputs = stream("")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return Spec({}, dtype=object, numerology=numerology_of(specs["input"]))

    def start(self) -> None:
        self._grid = self.specs["input"].numerology
        self._sent = pilot_symbols(
            non_negative_per_user("power", self.power, self.users), self._grid
        )
        self._correction = Oscillator(per_user("cfo", self.cfo, self.users), self._grid)
        self._collected: list[Pilot] = []
        self._trackers: list[Tracker] = []
        self.estimate: Estimate | None = None

    def on_update(self, update: Update) -> None:
        if "sounding" in update.values:
            self._collected, self._trackers = [], []
        if "cfo" in update.values:
            cfo = per_user("cfo", self.cfo, self.users)
            self._correction = Oscillator(cfo, self._grid, update.tick)

    def work(self, y: Complex) -> Array:
        estimates, tags = np.empty(len(y), object), self.tags
        for index in np.flatnonzero(tags["pilot"] & ~tags["moving"]):
            estimates[index] = self._take(y[index], self.tick + int(index))
        return estimates

    def _take(self, received: Complex, tick: int) -> Estimate | None:
        if self.r is None:
            raise InputError("r is not set; pass it in, or connect a controller to it")
        user = pilot_user(tick, self.users)
        undo = np.exp(-1j * np.angle(self._correction.mean(tick, 1)[0, user]))
        pilot = Pilot(received * undo, self.r, tick)
        if self._trackers:
            self._trackers[user].update(pilot)
        else:
            self._collected.append(pilot)
            if len(self._collected) < self.sounding:
                return None
            self._trackers, self._collected = (
                acquire_all(self._collected, self._sent, self._grid),
                [],
            )
        self.estimate = Estimate(tuple(tracker.estimate for tracker in self._trackers), self._grid)
        return self.estimate
