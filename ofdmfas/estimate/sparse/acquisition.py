"""Finding one user's paths, their number unknown, in its sounding pilots."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ofdmfas.estimate.estimator import Pilot, by_half_samples
from ofdmfas.estimate.sparse.signal import (
    DELAY,
    FREQUENCY,
    PHASE,
    ROWS,
    Belief,
    Observation,
    Posterior,
    Signal,
    U,
    V,
    fit,
    strengths,
)
from ofdmfas.model import Numerology
from ofdmfas.model.paths import steering
from ofdmfas.numerics.arrays import Complex, Mask, Real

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


MOST_PATHS = 24
MOST_IN_PLACE = 12  # plane waves, beyond which gains by antenna serve better
MOST_DELAYS = 48
MOST_PARAMETERS = 4096  # of one fit, which bounds its matrices
CFO_SPREAD = 0.05  # expected size of the frequency that a user's paths share, in spacings
DOPPLER_SPREAD = 5e-4  # and of each path's own
OTHER_STARTS = (3, 8, 15, 24, 35, 48)  # ranks of cells in the search, for when the best misleads


def acquire(observation: Observation, cp: int, enough: int | None = None) -> Posterior:
    """Add the strongest path and refine all, until what is left looks like noise.

    The fit holds at least one path, if only the noise's strongest peak. As soon as it needs
    more than ``enough``, it is returned as it is.
    """
    search, most = Search(observation), MOST_IN_PLACE if observation.in_place else MOST_PATHS
    frequencies = search.frequencies()
    # Each frequency gets a few paths to prove itself, and the best goes on.
    best = _cheapest([_pursue(_first(search, f), search, 3) for f in frequencies], search)
    best = _prune(_pursue(best, search, most if enough is None else min(most, enough + 1)), search)
    if enough is not None and best.belief.mean.shape[1] > enough:
        return best
    if not observation.in_place:
        best = _untangle(best, search)
    elif best.belief.mean.shape[1] == most or _cluster(best.belief.mean).sum() > 1:
        by_delay = DelaySearch(observation)
        # More delays than the prefix holds would only describe interference between symbols.
        free = _pursue(_first(by_delay, frequencies[0]), by_delay, min(cp + 6, MOST_DELAYS))
        if _price(free, by_delay) < _price(best, search):
            best = free
    noise = max(1.0, best.signal.cost / observation.values.size)
    return _refine(_unaliased(best.belief.mean, observation), observation, steps=2, noise=noise)


def crowded(result: Posterior, observation: Observation) -> bool:
    """Whether so many paths share a delay that they could fit any values at these positions."""
    spots = len(np.unique(observation.positions, axis=0))
    return bool(3 * _cluster(result.belief.mean).sum() > spots)


def exhaustive(result: Posterior, observation: Observation) -> bool:
    """Whether nothing but noise is left at the paths' delays, where a field of weak rays shows."""
    basis = np.linalg.qr(result.signal.spectra)[0].conj()
    inside = abs(result.signal.residual @ basis) ** 2
    spare = observation.values.size - inside.size
    noise = max(1.0, (result.signal.cost - inside.sum()) / max(spare, 1))
    return bool(2 * inside.sum() < noise * chdtri(2 * inside.size, 1e-3))


def _cluster(x: Real) -> Mask:
    """The largest group of paths at about one delay."""
    near = abs(x[DELAY] - x[DELAY, :, None]) < 0.25
    return np.asarray(near[near.sum(1).argmax()])


def _untangle(best: Posterior, search: Search) -> Posterior:
    """Two paths at one delay can add up to a false peak, which takes many more paths to patch.

    So rebuild the largest such group from other first guesses, and keep what is simpler.
    """
    observation = search.observation
    for rank in OTHER_STARTS:
        x = best.belief.mean
        if (cluster := _cluster(x)).sum() < 3 or x.shape[1] > MOST_IN_PLACE:
            break
        rest = x[:, ~cluster]
        path, _ = search.strongest(Signal(rest, observation).residual, _shared_frequency(x), rank)
        other = _pursue(_refine(np.hstack([rest, path]), observation), search, x.shape[1])
        best = _cheapest([best, _prune(other, search)], search)
    return best


def _first(search: Search, frequency: float) -> Posterior:
    path, _ = search.strongest(search.observation.values, frequency)
    return _refine(path, search.observation)


def _price(result: Posterior, search: Search) -> float:
    """The cost, with a charge for each path, and a small one for a large frequency."""
    x = result.belief.mean
    unlikely = (_shared_frequency(x) / CFO_SPREAD) ** 2 / 2
    return float(result.signal.cost + search.threshold * x.shape[1] + unlikely)


def _cheapest(fits: list[Posterior], search: Search) -> Posterior:
    return min(fits, key=lambda result: _price(result, search))


def _pursue(best: Posterior, search: Search, most: int) -> Posterior:
    observation = search.observation
    most = min(most, observation.values.size // 4, MOST_PARAMETERS // len(best.belief.mean))
    while (x := best.belief.mean).shape[1] < most:
        needed = search.threshold * search.floor(best.signal.residual)
        path, energy = search.strongest(best.signal.residual, _shared_frequency(x))
        if energy < needed / 2:
            break
        trial = _refine(np.hstack([x, path]), observation, steps=30 if x.size < 56 else 5)
        if best.signal.cost - trial.signal.cost < needed:
            break
        best = trial
    return best


def _prune(best: Posterior, search: Search) -> Posterior:
    """Drop paths that only made up for an early guess which later ones have mended."""
    needed = search.threshold * search.floor(best.signal.residual)
    while (x := best.belief.mean).shape[1] > 1:
        variance = sum((best.belief.rows(row) ** 2).sum(1) for row in range(DELAY))
        weakest = (strengths(x) / variance).argmin()
        trial = _refine(np.delete(x, weakest, axis=1), search.observation, steps=8)
        if trial.signal.cost - best.signal.cost >= needed:
            break
        best = trial
    return best


def _shared_frequency(x: Real) -> float:
    return float(np.average(x[FREQUENCY], weights=strengths(x)))


def _unaliased(x: Real, observation: Observation) -> Real:
    """With the smallest of the frequencies that evenly spaced pilots cannot tell apart."""
    gaps = np.diff(np.unique(observation.times))
    if not len(gaps):
        return x
    alias, x = round(_shared_frequency(x) * gaps.min()) / gaps.min(), x.copy()
    x[FREQUENCY] -= alias
    x[PHASE] += 2 * np.pi * alias * observation.times[0]
    return x


def _refine(x: Real, observation: Observation, steps: int = 30, noise: float = 1.0) -> Posterior:
    """Posterior from ``x``, under a prior that holds little back but the paths' own frequencies."""
    spread = np.full(len(x), np.sqrt((abs(observation.values) ** 2).mean()) + 1e-3)
    spread[[DELAY, FREQUENCY, PHASE]] = 1.0, DOPPLER_SPREAD, 0
    spread[[U, V]] = 0.3 if len(x) == ROWS else 0
    shared = np.zeros(x.shape)
    shared[FREQUENCY] = CFO_SPREAD
    own = np.repeat(spread, x.shape[1])
    root = np.hstack([np.diag(own)[:, own > 0], shared.reshape(-1, 1)])
    mean = x.copy()
    mean[:DELAY], mean[ROWS:], mean[FREQUENCY] = 0, 0, _shared_frequency(x)
    start = np.append((x - mean).ravel()[own > 0] / own[own > 0], 0)
    return fit(Belief(mean, root), observation, start=start, steps=steps, noise=noise)


OVER_NOISE = 8.0
FAINTEST = 1e-3  # of the strongest, under which it may be distortion


def least_paths(pilots: Sequence[Pilot], numerology: Numerology) -> int:
    """The peaks of the power delay profile, under a window whose sidelobes make none."""
    used = numerology.indices[numerology.active]
    window = np.blackman(np.ptp(used) + 3)[used - used.min() + 1]
    h = np.array([pilot.h[:, numerology.active] for pilot in pilots]) * window
    profile = (abs(by_half_samples(h, used, numerology.subcarriers)) ** 2).mean((0, 1))
    noise = max(pilots[0].variance * (window @ window), np.median(profile))
    heard = profile > max(OVER_NOISE * noise, FAINTEST * profile.max())
    return int((heard & (profile > np.roll(profile, 1)) & (profile > np.roll(profile, -1))).sum())
