"""Coarse searches for the next path in what a fit has left over."""

import math

import numpy as np
from scipy.special import chdtri

from ofdmfas.estimate.delays import by_half_samples
from ofdmfas.estimate.sparse.signal import DELAY, FREQUENCY, ROWS, Observation
from ofdmfas.model.paths import steering
from ofdmfas.numerics.arrays import Complex, Real

CFO_REACH = 0.1  # in subcarrier spacings
DELAYS_SEARCHED = 48  # those with the most energy get the search over directions
FREQUENCIES_TRIED = 3
DISTORTION = 8  # phase noise fakes paths this much stronger than the peaks that betray it
MOST_DIRECTIONS = 161  # on each axis of the grid


class Search:
    """Matched filtering over a coarse grid of delays and directions."""

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        self._most_distortion = 1e-2 * float((abs(observation.values) ** 2).mean())
        aperture = np.ptp(observation.positions, axis=0)
        counts = np.minimum(2 * np.ceil(2.5 * aperture).astype(int) + 1, MOST_DIRECTIONS)
        axes = [np.linspace(-1, 1, count) if count > 1 else np.zeros(1) for count in counts]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        self._directions = grid[(grid**2).sum(1) <= 1.2]
        self._matched = steering(observation.positions, self._directions).conj().T
        # Noise alone passes this, anywhere among the cells, about once in a hundred searches.
        self.threshold = math.log(len(observation.indices) * len(self._directions)) + 6.0

    def strongest(self, residual: Complex, frequency: float, rank: int = 0) -> tuple[Real, float]:
        """The parameters of the strongest path in ``residual``, and the energy that it holds.

        With a ``rank``, it is the path at that many cells down the list.
        """
        profile, delays = self._peaks(residual)
        match = self._matched @ (self._still(frequency) * profile) / residual.size
        rank = min(rank, match.size - 1)
        cell = np.argpartition(-abs(match).ravel(), rank)[rank]
        direction, delay = np.unravel_index(cell, match.shape)
        gain = match[direction, delay]
        path = [gain.real, gain.imag, delays[delay], *self._directions[direction], frequency, 0]
        return np.array(path)[:, None], float(abs(gain) ** 2 * residual.size)

    def frequencies(self) -> list[float]:
        """Candidates for the frequency that all paths share."""
        observation = self.observation
        times = np.unique(observation.times)
        if len(times) == 1:
            return [0.0]
        gaps, (profile, _) = np.diff(times), self._peaks(observation.values)
        layouts = observation.positions.reshape(len(times), -1)
        unmoved = (layouts[1:] == layouts[:-1]).all(1) & np.isclose(gaps, gaps.min())
        if unmoved.any():
            pilots = profile.reshape(len(times), -1)
            turn = np.vdot(pilots[:-1][unmoved], pilots[1:][unmoved])
            paired = float(np.angle(turn) / (2 * np.pi * gaps.min()))
            # Over long moves the pairs are too coarse to tell a tiny frequency from none.
            return [paired] if observation.in_place else [0.0, paired]
        # A turn between layouts mimics another direction, so search for both together.
        step, reach = 1 / (6 * np.ptp(times)), min(0.5 / gaps.min(), CFO_REACH)
        count = min(int(reach / step), 500)
        trials = step * np.arange(-count, count + 1)
        turns = np.exp(-2j * np.pi * np.outer(observation.times, trials))
        match = sum(abs(self._matched @ (c[:, None] * turns)).max(0) ** 2 for c in profile.T[-8:])
        around = np.pad(match, 1)
        peaks = np.flatnonzero((match >= around[:-2]) & (match >= around[2:]))
        best = trials[peaks[np.argsort(around[peaks + 1])[-FREQUENCIES_TRIED:]]]
        return [0.0, *best[abs(best) > 1.5 * step]]

    def floor(self, residual: Complex) -> float:
        """The variance of the noise that could fake what ``residual`` holds besides paths."""
        energy = (abs(self._profile(residual)) ** 2).mean(0) / residual.shape[1]
        # Paths fill few delays, so the lower quartile is theirs least. It runs a fifth low.
        white = max(1.0, float(np.sort(energy)[len(energy) // 4]) * 1.1)
        # Distortion that grows with the signal comes in peaks, also at delays that no path has.
        far = energy[len(energy) * 3 // 8 : len(energy) * 3 // 4].max(initial=0)
        peak = far - 1.2 * white * chdtri(2 * len(residual), 1e-5) / (2 * len(residual))
        return max(white, min(DISTORTION * float(peak), self._most_distortion))

    def _still(self, frequency: float) -> Complex:
        return np.asarray(np.exp(-2j * np.pi * frequency * self.observation.times)[:, None])

    def _profile(self, values: Complex) -> Complex:
        """Each row's response at every half sample of delay."""
        return by_half_samples(values, self.observation.indices, self.observation.subcarriers)

    def _peaks(self, values: Complex) -> tuple[Complex, Real]:
        """The profile at the delays with the most energy, the strongest last, and those delays."""
        profile, size = self._profile(values), 2 * self.observation.subcarriers
        best = (abs(profile) ** 2).sum(0).argsort()[-DELAYS_SEARCHED:]
        return profile[:, best], ((best + size // 4) % size - size // 4) / 2


class DelaySearch(Search):
    """For pilots at one layout: paths with no direction, but a gain at each antenna."""

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        chance = 0.02 / len(observation.indices)
        self.threshold = float(chdtri(2 * observation.antennas + 1, chance)) / 2

    def strongest(self, residual: Complex, frequency: float, rank: int = 0) -> tuple[Real, float]:
        profile, delays = self._peaks(residual)
        antennas = self.observation.antennas
        pilots = (self._still(frequency) * profile).reshape(-1, antennas, len(delays))
        gains = pilots.mean(0) / residual.shape[1]
        energy = (abs(gains) ** 2).mean(0) * residual.size
        best = energy.argmax()
        path = np.concatenate([np.zeros(ROWS), gains[:, best].real, gains[:, best].imag])
        path[DELAY], path[FREQUENCY] = delays[best], frequency
        return path[:, None], float(energy[best])
