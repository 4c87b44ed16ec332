"""One user's oscillator, followed from burst to burst on the device's clock."""

import numpy as np

from ofdmfas.estimate.phase import PhaseFilter
from ofdmfas.estimate.timing import change_of_delay
from ofdmfas.model.channel import delay_response
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Mask, Real

RADIANS = 0.05  # a sample of the stream, for the filter of the timing
FASTEST_TURN, FASTEST_CLOCK = 0.3, 50e-6  # that acquisition may have left: rad a round, and a share
AMBIGUOUS = 0.5  # radians: the deviation of a prediction beyond which whole turns are in doubt
FORGETTING = 0.25  # of the reference, with each measurement
CLEAR = 0.05  # radians: the deviation of a measurement whose absence later means something


class Oscillator:
    """Its phase and lateness at the array, against a reference measurement of its channel.

    Times are in samples of the device, and ``turn`` in radians a sample.

    clear  whether its latest symbol was heard well
    """

    def __init__(self, numerology: Numerology, antennas: int, round_ticks: int) -> None:
        self._fastest = FASTEST_TURN / max(round_ticks, 3)
        self._grid, self._size = numerology, numerology.symbol_samples
        self._reference = np.zeros((antennas, numerology.subcarriers), complex)
        self._known: Mask = np.zeros(antennas, bool)
        self._noise = (
            1e-5,
            1e-3,
        )  # the variances of the latest measurement, as the filters take them
        self.acquired(0, late=0, turn=0)

    def acquired(self, time: float, *, late: float, turn: float) -> None:
        """Start from these. One crystal is taken to drive its carrier and its clock."""
        clock = turn * self._grid.fft_size / (2e6 * np.pi * self._grid.spacings_a_ppm)
        self._line, self._origin = np.array([late, -clock, 0, turn]), time
        self._phase = PhaseFilter(self._fastest)
        self._timing = PhaseFilter(FASTEST_CLOCK * self._size * RADIANS)
        self._latest, self._anchored, self.clear = time, False, False

    def moved(self, antennas: Mask) -> None:
        self._known, self.clear = self._known & ~antennas, False

    def at(self, times: Real) -> Real:
        """(..., 4) as predicted: the lateness and its slope, the phase and its turn."""
        late, slope, phase, turn = self._line
        since, more = times - self._origin, self._beyond_the_line(times)
        rates = self._timing.turn / RADIANS / self._size, self._phase.turn / self._size
        parts = late + slope * since + more[0], slope + rates[0], phase + turn * since + more[1]
        return np.stack(np.broadcast_arrays(*parts, turn + rates[1]), -1)

    def deviation(self, time: float) -> float:
        """Of the phase that is predicted for then."""
        return float(np.sqrt(self._phase.variance((time - self._latest) / self._size)))

    def hear(self, time: float, h: Complex, undone: Real) -> tuple[float, float] | None:
        """Take its channel (M, N), from a symbol that was sent to undo that prediction (4,).

        Returns the phase that was left, and its variance; None if that cannot be told.
        """
        grid, rows = self._grid, self._known.copy()
        change = change_of_delay(self._reference[rows], h[rows], 0, grid) if rows.any() else None
        self.clear, found, left = False, None, np.zeros(2)
        if change is None and rows.all():
            return None
        rows &= change is not None
        if change:
            h = h * delay_response(grid.indices, -change[0], grid.subcarriers)
            product = np.vdot(self._reference[rows], h[rows])
            alike = abs(product) / np.linalg.norm(self._reference[rows]) / np.linalg.norm(h[rows])
            variance = max((1 / alike**2 - 1) / (2 * rows.sum() * grid.active.sum()), 1e-10)
            left[:] = change[0] * grid.oversampling, np.angle(product)
            h, found, self.clear = (
                h * np.exp(-1j * left[1]),
                (left[1], variance),
                variance < CLEAR**2,
            )
        line = self._line[::2] + self._line[1::2] * (time - self._origin)
        late, phase = undone[::2] + left - line
        ticks = (time - self._latest) / self._size
        if change and found:
            self._noise = change[1] * (RADIANS * grid.oversampling) ** 2, found[1]
        if change and self._anchored:
            self._timing.update(late * RADIANS, self._noise[0], ticks)
        else:
            self._timing.restart(late * RADIANS, ticks, self._noise[0])
        if found and self._anchored and self.deviation(time) < AMBIGUOUS:
            self._phase.update(phase, self._noise[1], ticks)
        else:
            self._phase.restart(phase, ticks, self._noise[1])
        self._reference += np.where(rows, FORGETTING, 1)[:, None] * (h - self._reference)
        self._known[:], self._latest, self._anchored = True, time, True
        return found

    def _beyond_the_line(self, times: Real) -> tuple[Real, Real]:
        ticks = (times - self._latest) / self._size
        late, phase = (one.phase + one.turn * ticks for one in (self._timing, self._phase))
        return late / RADIANS, phase
