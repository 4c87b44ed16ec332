"""Finding one user's paths, their number unknown, in pilots from several antenna layouts."""

import math

import numpy as np

from ofdmfas.arrays import Complex, Real
from ofdmfas.estimate.belief import Belief, Fit, fit
from ofdmfas.estimate.signal import (
    DELAY,
    FREQUENCY,
    GAIN_IM,
    GAIN_RE,
    ROWS,
    Observation,
    U,
    V,
    gains,
)
from ofdmfas.model.paths import steering

MOST_PATHS = 32
CFO_SPREAD = 0.05  # expected size of the frequency that a user's paths share, in spacings
DOPPLER_SPREAD = 5e-4  # and of each path's own
DELAYS_SEARCHED = 48  # those with the most energy get the search over directions
FREQUENCIES_TRIED = 3  # each on its first few paths, before the best one goes on
MOST_DIRECTIONS = 161  # on each axis of the grid


class Search:
    """Matched filtering over a coarse grid of delays and directions."""

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        aperture = np.ptp(observation.positions, axis=0)
        counts = np.minimum(2 * np.ceil(2.5 * aperture).astype(int) + 1, MOST_DIRECTIONS)
        axes = [np.linspace(-1, 1, count) if count > 1 else np.zeros(1) for count in counts]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        self._directions = grid[(grid**2).sum(1) <= 1.2]
        self._matched = steering(observation.positions, self._directions).conj().T
        # Noise alone passes this, anywhere among the cells, about once in fifty searches.
        self.threshold = math.log(len(observation.indices) * len(self._directions)) + 5.0

    def strongest(self, residual: Complex, frequency: float) -> tuple[Real, float]:
        """The parameters of the strongest path in ``residual``, and the energy that it holds."""
        profile, delays = self._peaks(residual)
        turn = np.exp(-2j * np.pi * frequency * self._observation.times)
        match = self._matched @ (turn[:, None] * profile) / residual.size
        direction, delay = np.unravel_index(abs(match).argmax(), match.shape)
        gain = match[direction, delay]
        path = [gain.real, gain.imag, delays[delay], *self._directions[direction], frequency, 0]
        return np.array(path)[:, None], float(abs(gain) ** 2 * residual.size)

    def frequencies(self) -> list[float]:
        """Candidates for the frequency that all paths share."""
        observation = self._observation
        times = np.unique(observation.times)
        if len(times) == 1:
            return [0.0]
        gaps, (profile, _) = np.diff(times), self._peaks(observation.values)
        layouts = observation.positions.reshape(len(times), -1)
        unmoved = (layouts[1:] == layouts[:-1]).all(1) & np.isclose(gaps, gaps.min())
        if unmoved.any():
            pilots = profile.reshape(len(times), -1)
            turn = np.vdot(pilots[:-1][unmoved], pilots[1:][unmoved])
            return [float(np.angle(turn) / (2 * np.pi * gaps.min()))]
        # A turn between layouts mimics another direction, so search for both together.
        step, reach = 1 / (6 * np.ptp(times)), min(0.5 / gaps.min(), 2 * CFO_SPREAD)
        count = min(int(reach / step), 500)
        trials = step * np.arange(-count, count + 1)
        turns = np.exp(-2j * np.pi * np.outer(observation.times, trials))
        match = sum(abs(self._matched @ (c[:, None] * turns)).max(0) ** 2 for c in profile.T[-8:])
        around = np.pad(match, 1)
        peaks = np.flatnonzero((match >= around[:-2]) & (match >= around[2:]))
        best = trials[peaks[np.argsort(around[peaks + 1])[-FREQUENCIES_TRIED:]]]
        return [0.0, *best[abs(best) > 1.5 * step]]

    def floor(self, residual: Complex) -> float:
        """The variance of what is white in ``residual``: noise, and any distortion like it."""
        energy = (abs(self._profile(residual)) ** 2).mean(0) / residual.shape[1]
        # Paths fill few delays, so the lower quartile is theirs least. It runs a fifth low.
        return max(1.0, float(np.sort(energy)[len(energy) // 4]) * 1.1)

    def _profile(self, values: Complex) -> Complex:
        """Each row's response at every half sample of delay."""
        padded = np.zeros((len(values), 2 * self._observation.subcarriers), complex)
        padded[:, self._observation.indices] = values
        return np.fft.ifft(padded, norm="forward")

    def _peaks(self, values: Complex) -> tuple[Complex, Real]:
        """The profile at the delays with the most energy, the strongest last, and those delays."""
        profile, size = self._profile(values), 2 * self._observation.subcarriers
        best = (abs(profile) ** 2).sum(0).argsort()[-DELAYS_SEARCHED:]
        return profile[:, best], ((best + size // 4) % size - size // 4) / 2


def acquire(observation: Observation) -> Fit:
    """Add the strongest path and refine all, until what is left looks like noise.

    The fit holds at least one path, if only the noise's strongest peak.
    """
    search = Search(observation)
    firsts = [search.strongest(observation.values, f)[0] for f in search.frequencies()]
    fits = [_pursue(_refine(first, observation), observation, search, 3) for first in firsts]
    best = min(fits, key=lambda f: f.signal.cost + search.threshold * f.belief.mean.shape[1])
    best = _pursue(best, observation, search, MOST_PATHS)
    best = _prune(best, observation, search.threshold * search.floor(best.signal.residual))
    noise = max(1.0, best.signal.cost / observation.values.size)
    return _refine(best.belief.mean, observation, steps=2, noise=noise)


def _pursue(best: Fit, observation: Observation, search: Search, most: int) -> Fit:
    size = observation.values.size
    while (x := best.belief.mean).shape[1] < min(most, size // 4):
        needed = search.threshold * search.floor(best.signal.residual)
        path, energy = search.strongest(best.signal.residual, _shared_frequency(x))
        if energy < needed / 2:
            break
        trial = _refine(np.hstack([x, path]), observation)
        if best.signal.cost - trial.signal.cost < needed:
            break
        best = trial
    return best


def _prune(best: Fit, observation: Observation, threshold: float) -> Fit:
    """Drop paths that only made up for an early guess which later ones have mended."""
    while (x := best.belief.mean).shape[1] > 1:
        variance = (best.belief.rows(GAIN_RE) ** 2 + best.belief.rows(GAIN_IM) ** 2).sum(1)
        weakest = (abs(gains(x)) ** 2 / variance).argmin()
        trial = _refine(np.delete(x, weakest, axis=1), observation, steps=8)
        if trial.signal.cost - best.signal.cost >= threshold:
            break
        best = trial
    return best


def _shared_frequency(x: Real) -> float:
    return float(np.average(x[FREQUENCY], weights=abs(gains(x)) ** 2 + 1e-300))


def _refine(x: Real, observation: Observation, steps: int = 30, noise: float = 1.0) -> Fit:
    """Fit from ``x``, under a prior that holds little back but the paths' own frequencies."""
    paths = x.shape[1]
    spread = np.zeros(ROWS)
    spread[:DELAY] = np.sqrt((abs(observation.values) ** 2).mean()) + 1e-3
    spread[[DELAY, U, V, FREQUENCY]] = 1.0, 0.3, 0.3, DOPPLER_SPREAD
    shared = np.zeros((ROWS, paths))
    shared[FREQUENCY] = CFO_SPREAD
    own = np.repeat(spread, paths)
    root = np.hstack([np.diag(own)[:, own > 0], shared.reshape(-1, 1)])
    mean = x.copy()
    mean[:DELAY], mean[FREQUENCY] = 0, _shared_frequency(x)
    start = np.append((x - mean).ravel()[own > 0] / own[own > 0], 0)
    return fit(Belief(mean, root), observation, start=start, steps=steps, noise=noise)
