"""The users' oscillators as the theory knows them: their errors, and the corrections in force."""

import attrs
import numpy as np

from ofdmfas.model.clock_correction import ClockCorrection
from ofdmfas.numerics.arrays import Real


@attrs.define(eq=False, kw_only=True)
class Oscillators:
    """Arrays are (K,), and frequencies in subcarrier spacings.

    cfo, ppm, linewidth  the impairments
    correction, clock    the controller's: before the CFO, and at the crystal
    """

    cfo: Real
    ppm: Real
    linewidth: float
    correction: Real
    clock: ClockCorrection

    @property
    def offsets(self) -> Real:
        """(3, K): the frequency of each mixer, in signal order."""
        crystal = self.ppm * self.clock.numerology.spacings_a_ppm + self.clock.carrier
        return np.array([self.correction, self.cfo, crystal])

    @property
    def clock_error(self) -> Real:
        """By what share each user's samples come too fast."""
        return np.asarray(1e-6 * (self.ppm + self.clock.clock_ppm))

    def lateness(self, tick: int) -> Real:
        """That the crystals have gathered by then, in samples of 1 / bandwidth."""
        elapsed = tick * self.clock.numerology.tick_length
        return np.asarray(-1e-6 * elapsed * self.ppm - self.clock.advance(tick))

    def shares(self, doppler: float) -> dict[str, float]:
        """Of the causes in what turns within a symbol, by their sizes before any correction."""
        crystal = self.ppm * self.clock.numerology.spacings_a_ppm
        sizes = {
            "carrier_offset": float(np.mean(self.cfo**2)),
            "crystal": float(np.mean(crystal**2)),
            "doppler": doppler**2 / 2,
        }
        found = {cause: size / sum(sizes.values()) for cause, size in sizes.items() if size}
        return found or {"carrier_offset": 1.0}  # that which a correction itself brings
