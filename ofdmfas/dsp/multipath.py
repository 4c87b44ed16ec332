"""Paths as a streaming filter on samples."""

import numpy as np

from ofdmfas import limits
from ofdmfas.arrays import Complex, Real
from ofdmfas.dsp.delay_filter import delay_filter
from ofdmfas.dsp.fir import FirBank
from ofdmfas.dsp.oscillator import Oscillator
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.paths import Paths, steering

PIECE = 2**18  # samples rotated at a time under Doppler, where each path has its own copy


class Multipath:
    """Filters users' samples into antennas' samples, keeping state from chunk to chunk.

    Without Doppler a user's paths add up to one filter for each antenna. With it, each path is
    an input of its own, which carries the user's samples turned at that path's rate.

    bulk  the whole samples by which everything is delayed, to keep the filter causal
    span  the latest tap in use, in samples
    """

    def __init__(self, paths: Paths, numerology: Numerology, taps: int) -> None:
        self._paths, self._numerology = paths, numerology
        present = paths.gain != 0
        self._filter = delay_filter(np.where(present, paths.delay, 0), numerology, taps)
        self.bulk = self._filter.bulk
        self.span = int(np.flatnonzero(self._filter.impulse[present].any(0)).max(initial=0))
        self._oscillator = None
        if paths.doppler.any():
            limits.check_elements(paths=paths.gain.size, samples=numerology.symbol_samples)
            self._oscillator = Oscillator(paths.doppler.ravel(), numerology)
        self._bank: FirBank | None = None
        self._positions: Real = np.empty((0, 2))

    def spectrum(self) -> Complex:
        """Like ``Paths.spectrum``, but as the filter renders it."""
        return np.asarray(self._paths.gain * self._filter.response())

    def error(self) -> float:
        """The power of the filter's error on the active subcarriers, against the paths' power."""
        active = self._numerology.active
        exact = self._paths.spectrum(self._numerology)[active]
        missed = (abs(self.spectrum()[active] - exact) ** 2).sum()
        return float(missed and missed / (abs(exact) ** 2).sum())

    def taps(self, positions: Real) -> Complex:
        """The filter for antennas at (M, 2), as (M, inputs, length)."""
        paths, impulse = self._paths, self._filter.impulse
        inputs = paths.users if self._oscillator is None else paths.gain.size
        limits.check_elements(antennas=len(positions), inputs=inputs, taps=impulse.shape[2])
        gain = paths.gain * steering(positions, paths.direction)
        if self._oscillator is None:
            return np.asarray((gain.swapaxes(0, 1) @ impulse).swapaxes(0, 1))
        # The input is turned before it is delayed, so it arrives that much behind.
        lag = (self.bulk + paths.delay * self._numerology.oversampling) / self._numerology.fft_size
        gain = gain * np.exp(2j * np.pi * paths.doppler * lag)
        return np.asarray((gain[..., None] * impulse).reshape(len(positions), inputs, -1))

    def __call__(self, x: Complex, tick: int, positions: Real) -> Complex:
        """Filter a chunk (ticks, K, samples) that begins at ``tick``, to antennas at rest."""
        if self._bank is None:
            self._bank = FirBank(self.taps(positions), x.dtype)
        elif (positions != self._positions).any():
            self._bank.load(self.taps(positions))
        self._positions = positions
        if self._oscillator is None:
            return self._bank(x)
        paths = self._paths.gain.shape[1]
        step = max(PIECE // (paths * x[0].size), 1)
        pieces = [
            self._bank(self._oscillator.mix(x[at : at + step].repeat(paths, axis=1), tick + at))
            for at in range(0, len(x), step)
        ]
        return np.concatenate(pieces)
