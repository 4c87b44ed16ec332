"""Finding one user's paths, their number unknown, in its sounding pilots."""

import numpy as np
from scipy.special import chdtri

from ofdmfas.estimate.sparse.belief import Belief, Posterior, fit
from ofdmfas.estimate.sparse.search import DelaySearch, Search
from ofdmfas.estimate.sparse.signal import (
    DELAY,
    FREQUENCY,
    PHASE,
    ROWS,
    Observation,
    Signal,
    U,
    V,
    strengths,
)
from ofdmfas.numerics.arrays import Mask, Real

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
