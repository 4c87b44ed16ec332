"""A channel as a streaming filter on samples."""

import numpy as np

from ofdmfas.dsp.delay_filter import delay_filter
from ofdmfas.dsp.fft import FirBank
from ofdmfas.dsp.lanes import LANES
from ofdmfas.model.channel import PROBE, Channel, delay_response
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.taps import Taps, Variation
from ofdmfas.model.variables import Values
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation import limits

ERROR = 2e-5  # of the gains as they change: -94 dB at worst
PIECE_BYTES = 2**21  # of the terms' outputs at once, which are several times the stream


class Multipath:
    """Filters users' samples into antennas' samples, keeping state from chunk to chunk.

    A user's taps add up to one filter for each antenna. Under Doppler there is one for each term
    of the gains' polynomial in time, and their outputs are summed with its weights.

    reverse      whether it filters the antennas' samples into the users'
    bulk         the whole samples by which everything is delayed, to keep the filter causal
    first, span  the earliest and the latest tap in use, in samples
    """

    def __init__(
        self, channel: Channel, numerology: Numerology, taps: int, *, reverse: bool = False
    ) -> None:
        self._taps, self._numerology, self._reverse = Taps(channel), numerology, reverse
        self._variation = Variation(self._taps, numerology, ERROR)
        self._filter = delay_filter(self._taps.delay, numerology, taps)
        self.bulk = self._filter.bulk
        used = np.flatnonzero(self._filter.impulse.any((0, 1)))
        self.first, self.span = int(used[0]), int(used[-1])
        self._bank: FirBank | None = None
        self._loaded: tuple[int, Real] = (0, np.empty(0))

    def spectra(self) -> Complex:
        """(2, N, K, D): each tap's delay on each subcarrier, exactly and as the filter has it."""
        grid = self._numerology
        limits.check_elements(subcarriers=grid.subcarriers, paths=self._taps.delay.size)
        exact = delay_response(grid.indices, self._taps.delay, grid.subcarriers)
        return np.stack([exact, self._filter.response()])

    def error(self) -> float:
        """The power of the filter's error on the active subcarriers, against the taps' power."""
        exact, rendered = self.spectra()[:, self._numerology.active]
        power = (abs(self._taps.gains(PROBE)[0]) ** 2).mean(0)
        missed = (power * abs(rendered - exact) ** 2).mean(0).sum()
        return float(missed and missed / power.sum())

    def taps(self, positions: Real, segment: int = 0) -> Complex:
        """The filters for antennas at (M, 2), as (terms * M, K, length) or the reverse."""
        users, _, length = self._filter.impulse.shape
        outputs = self._variation.terms * len(positions)
        limits.check_elements(antennas=outputs, inputs=users, taps=length)
        gains = self._variation.coefficients(segment, positions).reshape(outputs, users, -1)
        taps = np.asarray((gains.swapaxes(0, 1) @ self._filter.impulse).swapaxes(0, 1))
        if self._reverse:
            taps = taps.reshape(-1, len(positions), users, length).swapaxes(1, 2)
        return taps.reshape(-1, *taps.shape[-2:])

    def hold(self, variables: Values) -> None:
        """Set the channel's variables for what is filtered from now on."""
        if self._taps.hold(variables):
            self._loaded = -1, self._loaded[1]

    def __call__(self, x: Complex, tick: int, positions: Real) -> Complex:
        """Filter a chunk (ticks, K, samples) that begins at ``tick``, to antennas at rest."""
        if self._variation.terms == 1:
            return self._loaded_for(0, positions, x)(x)
        outputs = len(self._taps.delay if self._reverse else positions)
        y = np.empty((len(x), outputs, x.shape[2]), x.dtype)
        step = max(PIECE_BYTES // (self._variation.terms * y[0].nbytes), 1)
        step -= step % LANES * (step > LANES)
        for segment, part in self._variation.pieces(tick, len(x)):
            bank = self._loaded_for(segment, positions, x)
            for first in range(part.start, part.stop, step):
                some = slice(first, min(first + step, part.stop))
                self._weigh(bank(x[some]), segment, tick + first, y[some])
        return y

    def _loaded_for(self, segment: int, positions: Real, x: Complex) -> FirBank:
        if self._bank is None:
            self._bank = FirBank(self.taps(positions, segment), x.shape[2], x.dtype)
        elif segment != self._loaded[0] or (positions != self._loaded[1]).any():
            self._bank.load(self.taps(positions, segment))
        self._loaded = segment, positions
        return self._bank

    def _weigh(self, filtered: Complex, segment: int, tick: int, y: Complex) -> None:
        """Fill y with the polynomial in time, by Horner's rule."""
        (ticks, antennas, samples), total = y.shape, y.view(y.real.dtype)
        starts = self._variation.u(segment, np.arange(tick, tick + ticks, dtype=float))
        ramp = np.arange(samples).repeat(2) * (2 / samples / self._variation.length)
        u = np.add.outer(starts.astype(total.dtype), ramp.astype(total.dtype))[:, None]
        terms = filtered.view(u.dtype).reshape(ticks, -1, antennas, 2 * samples).swapaxes(0, 1)
        np.multiply(terms[-1], u, out=total)
        for term in terms[-2:0:-1]:
            total += term
            total *= u
        total += terms[0]
