"""A channel estimated as a few plane waves: their model, finding them, and following them.

    y[i, n] = sum_l (g_l F_l(r_i) + d[i, l]) exp(j (2 pi f_l t_i + phase_l)) exp(-j 2 pi n p_l / N)

Row i is one antenna during one pilot. Parameters form a real array with one column a path, and
the rows named below. Rows beyond those hold d, real parts then imaginary ones: how far each
antenna's gain departs from a plane wave, which absorbs positioning errors and merged paths.
"""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from ofdmfas.estimate.estimates import Pilot, WaveEstimate, by_half_samples
from ofdmfas.model import Numerology
from ofdmfas.model.channel import delay_response
from ofdmfas.model.paths import steering
from ofdmfas.numerics.arrays import Complex, Integers, Mask, Real

GAIN_RE, GAIN_IM, DELAY, U, V, FREQUENCY, PHASE, ROWS = range(8)


@attrs.frozen(eq=False)
class Observation:
    """Received pilots with the pilot sequence removed, scaled to unit noise.

    values     (rows, active subcarriers)
    positions  (rows, 2), as commanded
    times      (rows,) in 1 / subcarrier spacing, from the user's time origin
    indices    the active subcarriers' signed numbers, out of ``subcarriers``
    antennas   rows a pilot
    """

    values: Complex
    positions: Real
    times: Real
    indices: Integers
    subcarriers: int
    antennas: int

    @property
    def antenna(self) -> Integers:
        """Each row's antenna."""
        return np.arange(len(self.values)) % self.antennas

    @property
    def in_place(self) -> bool:
        """Whether all pilots came at one layout."""
        return bool((self.positions == self.positions[self.antenna]).all())


def gains(x: Real) -> Complex:
    """g, one a path."""
    return np.asarray(x[GAIN_RE] + 1j * x[GAIN_IM])


def departures(x: Real) -> Complex:
    """d, (antennas, paths), or no rows at all."""
    real, imaginary = x[ROWS:].reshape(2, (len(x) - ROWS) // 2, x.shape[1])
    return np.asarray(real + 1j * imaginary)


def strengths(x: Real) -> Real:
    """Each path's mean power at an antenna."""
    departure = departures(x)
    spread = (abs(departure) ** 2).sum(0) / max(len(departure), 1)
    return np.asarray(abs(gains(x)) ** 2 + spread + 1e-300)


class Signal:
    """The model at parameters ``x``, against one observation."""

    def __init__(self, x: Real, observation: Observation) -> None:
        self._x, self._observation = x, observation
        angle = 2 * np.pi * np.outer(observation.times, x[FREQUENCY]) + x[PHASE]
        self._turn = np.exp(1j * angle)
        self._field = self._turn * steering(observation.positions, x[U : V + 1].T)
        self._spatial = gains(x) * self._field
        if len(x) > ROWS:
            self._spatial += departures(x)[observation.antenna] * self._turn
        self.spectra = delay_response(observation.indices, x[DELAY], observation.subcarriers)
        self.residual = observation.values - self._spatial @ self.spectra.T
        self.cost = float(np.vdot(self.residual, self.residual).real)

    def linearized(self) -> tuple[Real, Real]:
        """The Gauss-Newton Hessian of ``cost`` and its negative gradient, over flattened x.

        Each derivative is a spatial vector times a spectral one, so the Jacobian is never formed.
        """
        observation, paths = self._observation, self._x.shape[1]
        plane_wave = -2j * np.pi * gains(self._x) * self._field
        spatial = [
            self._field,
            1j * self._field,
            self._spatial,
            observation.positions[:, :1] * plane_wave,
            observation.positions[:, 1:] * plane_wave,
            2j * np.pi * observation.times[:, None] * self._spatial,
            1j * self._spatial,
        ]
        if len(self._x) > ROWS:
            alone = np.eye(observation.antennas)[:, observation.antenna, None] * self._turn
            spatial += [*alone, *(1j * alone)]
        slope = -2j * np.pi / observation.subcarriers * observation.indices[:, None]
        a, b = np.hstack(spatial), np.hstack([self.spectra, slope * self.spectra])
        which = np.tile(np.arange(paths), len(self._x))
        which[DELAY * paths : (DELAY + 1) * paths] += paths
        hessian = 2 * ((a.conj().T @ a) * (b.conj().T @ b)[which][:, which]).real
        descent = 2 * (a.conj() * (self.residual @ b.conj())[:, which]).sum(0).real
        return hessian, descent


TOLERANCE = 0.02  # of the cost, in which one unit is the noise of one sample


@attrs.frozen(eq=False)
class Belief:
    """x = mean + root z with z ~ N(0, I). ``root`` has one row for each entry of ``mean``.

    A square root of the covariance stays well conditioned, and can hold parameters fixed or tied.
    """

    mean: Real
    root: Real

    def moved(self, z: Real) -> Real:
        """The parameters at z."""
        return np.asarray(self.mean + (self.root @ z).reshape(self.mean.shape))

    def rows(self, row: int) -> Real:
        """The part of ``root`` for one row of parameters, (paths, columns)."""
        paths = self.mean.shape[1]
        return self.root[row * paths : (row + 1) * paths]

    def widened(self, more: Real) -> Self:
        """With the covariance more @ more.T added."""
        root = np.hstack([self.root, more])
        if root.shape[1] > len(root):
            root = np.transpose(np.linalg.qr(root.T, mode="r"))
        return attrs.evolve(self, root=root)

    def resized(self, rows: int) -> Self:
        """With rows of parameters dropped, or added as exact zeros."""
        mean, kept = np.zeros((rows, self.mean.shape[1])), min(rows, len(self.mean))
        root = np.zeros((mean.size, self.root.shape[1]))
        mean[:kept] = self.mean[:kept]
        root[: mean[:kept].size] = self.root[: mean[:kept].size]
        return attrs.evolve(self, mean=mean, root=root)


@attrs.frozen(eq=False)
class Posterior:
    """A posterior belief, the model there, and the variance of that model's error a sample."""

    belief: Belief
    signal: Signal
    error: float


def fit(
    prior: Belief,
    observation: Observation,
    *,
    start: Real | None = None,
    steps: int = 30,
    noise: float = 1.0,
) -> Posterior:
    """Minimize cost / noise + |z|^2 / 2 by damped Gauss-Newton steps from z = ``start``."""
    root = prior.root
    z = np.zeros(root.shape[1]) if start is None else start
    signal, damping = Signal(prior.moved(z), observation), 1e-12
    for _ in range(steps):
        hessian, descent = signal.linearized()
        information, pull = root.T @ hessian @ root / noise, root.T @ descent / noise - z
        before = signal.cost / noise + z @ z / 2
        while damping < 1e4:
            step = lapack.dpotrs(_cholesky(information, damping), pull, lower=True)[0]
            trial = Signal(prior.moved(z + step), observation)
            if trial.cost / noise + (z + step) @ (z + step) / 2 <= before + 1e-9:
                z, signal, damping = z + step, trial, max(damping / 30, 1e-12)
                break
            damping = max(10 * damping, 1e-4)
        if before - signal.cost / noise - z @ z / 2 < TOLERANCE:
            break
    inverse = lapack.dtrtri(_cholesky(information, 1e-12), lower=True)[0]
    fitted = len(z) - (inverse**2).sum()  # how many parameters the data determine
    posterior = Belief(prior.moved(z), root @ inverse.T)
    return Posterior(posterior, signal, float(noise * fitted / 2 / observation.values.size))


def _cholesky(information: Real, damping: float) -> Real:
    matrix = information + np.diag(1 + damping * information.diagonal())
    return np.asarray(lapack.dpotrf(matrix, lower=True, clean=True)[0])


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
        # With many antennas a gain for each is dear, and cannot beat waves that leave only noise.
        dear = by_delay.threshold - observation.antennas > search.threshold
        if not (dear and exhaustive(best, observation)):
            # More delays than the prefix holds would only describe interference between symbols.
            free = _pursue(_first(by_delay, frequencies[0]), by_delay, min(cp + 6, MOST_DELAYS))
            best = free if _price(free, by_delay) < _price(best, search) else best
    noise = max(1.0, best.signal.cost / observation.values.size)
    return _refine(_unaliased(best.belief.mean, observation), observation, steps=2, noise=noise)


def crowded(result: Posterior, observation: Observation) -> bool:
    """Whether so many paths share a delay that they could fit any values at these positions."""
    spots = len(np.unique(observation.positions, axis=0))
    return bool(3 * _cluster(result.belief.mean).sum() > spots)


def exhaustive(result: Posterior, observation: Observation) -> bool:
    """Whether nothing but noise is left at the paths' delays, where a field of weak rays shows."""
    basis, residual = np.linalg.qr(result.signal.spectra)[0].conj(), result.signal.residual
    inside = abs(residual @ basis) ** 2
    return bool(2 * inside.sum() < _noise_outside(basis, residual) * chdtri(2 * inside.size, 1e-3))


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


BEST_SNR = 1e8  # beyond it, rounding and the delay filter's error stand in for the noise
HEARD = 16.0  # the least energy, in units of noise, that is a user and not a peak of noise
RARE = 1e-4  # the chance that noise alone is taken for a change in the channel


class Sparse:
    """Acquires a user's paths from sounding pilots, then refines them with each later pilot.

    The paths' parameters are constant, rotation rates included. What that cannot explain is
    estimated from the pilots: a random walk of the common phase, and jumps in each antenna's gains.
    """

    def __init__(self, numerology: Numerology, *, most: int | None = None) -> None:
        """With ``most``, the search for paths is given up once it needs more than that."""
        self._numerology, self._active, self._most = numerology, numerology.active, most

    def acquire(self, pilots: Sequence[Pilot]) -> WaveEstimate:
        """Start afresh. ``convincing`` then says whether few paths explain all the pilots."""
        self._origin = float(self._numerology.centre([pilot.tick for pilot in pilots]).mean())
        received = np.mean([(abs(pilot.h) ** 2).mean() for pilot in pilots])
        noise = max(np.mean([pilot.variance for pilot in pilots]), received / BEST_SNR)
        self._scale = math.sqrt(noise)  # from fitted gains to true ones
        self._positions, self._tick = pilots[-1].positions, pilots[-1].tick
        self._phase_drift = 0.0  # variance a tick
        self._misses = deque([0.0] * 5, maxlen=5)  # the latest squared phase errors, a tick
        self._samples = 0
        observation = self._observe(pilots)
        result = acquire(observation, self._numerology.cp, self._most)
        self._floor = max(1.0, result.signal.cost / observation.values.size)
        # Such paths fit the pilots, but say little of other positions.
        ambiguous = crowded(result, observation)
        self._unproven = observation.in_place or ambiguous
        few = result.belief.mean.shape[1] <= (self._most or math.inf)
        self.convincing = few and not ambiguous and exhaustive(result, observation)
        return self._adopt(result, observation, lost=False)

    def update(self, pilot: Pilot) -> WaveEstimate:
        """Take one more pilot into account."""
        observation, prior = self._observe([pilot]), self._belief
        moved = not np.array_equal(pilot.positions, self._positions)
        if moved:
            prior = prior.resized(ROWS)
        expected = Signal(prior.mean, observation)
        basis = np.linalg.qr(expected.spectra)[0].conj()
        noise = _noise_outside(basis, observation.values)
        prior, start = self._follow_phase(prior, expected, observation, noise, pilot.tick)
        result = fit(prior, observation, start=start, steps=6, noise=noise)
        left = abs(result.signal.residual @ basis) ** 2
        size = observation.values.size
        unforeseen = left.sum() - noise * chdtri(2 * left.size, RARE) / 2
        # What lies above the thermal noise is distortion, which swings widely between symbols.
        lost = unforeseen > 0.2 * noise * size or noise > 3.5 + 20 * (self._floor - 1)
        if unforeseen > 0 and 2 * left.size <= MOST_PARAMETERS:
            jump = math.sqrt((left.mean() - noise) / len(basis))
            prior = self._after_jump(result.belief, jump, observation, pilot.tick)
            result = fit(prior, observation, steps=2, noise=noise)
        self._positions, self._tick = pilot.positions, pilot.tick
        lost |= moved and self._unproven
        return self._adopt(result, observation, lost, surprised=bool(unforeseen > 0 and not moved))

    def _observe(self, pilots: Sequence[Pilot]) -> Observation:
        grid = self._numerology
        times = grid.centre([pilot.tick for pilot in pilots]) - self._origin
        return Observation(
            np.concatenate([pilot.h for pilot in pilots])[:, self._active] / self._scale,
            np.concatenate([pilot.positions for pilot in pilots]),
            np.repeat(times, len(pilots[0].positions)),
            grid.indices[self._active],
            grid.subcarriers,
            len(pilots[0].positions),
        )

    def _follow_phase(
        self, prior: Belief, expected: Signal, observation: Observation, noise: float, tick: float
    ) -> tuple[Belief, Real]:
        """Allow for phase noise, whose strength is estimated here, and start the fit in phase."""
        ticks, common = max(tick - self._tick, 1), np.zeros(prior.mean.shape)
        common[PHASE] = 1
        coupling = expected.linearized()[0] @ common.ravel() / noise
        precision = coupling @ common.ravel() + 1e-12
        miss = np.angle(np.vdot(observation.values - expected.residual, observation.values))
        variance = ((coupling @ prior.root / precision) ** 2).sum() + 1 / precision
        self._misses.append(miss**2 / ticks)
        innovation = miss**2 / (variance + self._phase_drift * ticks)
        if innovation > chdtri(1, RARE):
            self._phase_drift = max(self._phase_drift, miss**2 / ticks / 2)
            pivot = np.zeros(prior.mean.shape)  # or the shared rate was wrong
            pivot[FREQUENCY], pivot[PHASE] = 1 / (2 * np.pi), -observation.times[0]
            prior = prior.widened(miss / ticks / 2 * pivot.reshape(-1, 1))
        else:
            self._phase_drift *= math.exp(0.2 * (min(innovation, 5) - 1))
        if self._phase_drift:
            prior = prior.widened(math.sqrt(self._phase_drift * ticks) * common.reshape(-1, 1))
        leverage = coupling @ prior.root / precision
        return prior, leverage * miss / (leverage @ leverage + 1 / precision)

    def _after_jump(
        self, belief: Belief, size: float, observation: Observation, tick: float
    ) -> Belief:
        """Let each antenna's gains move by ``size``, and widen the prior of the paths' rates."""
        belief = belief.resized(ROWS + 2 * observation.antennas)
        x, unit = belief.mean, np.eye(belief.mean.size).reshape(-1, *belief.mean.shape)
        elapsed = self._numerology.centre(tick) - self._numerology.centre(self._tick)
        angle = np.minimum(size / np.sqrt(strengths(x)), 1)
        rate = np.minimum(angle / (2 * np.pi * elapsed), 2 * DOPPLER_SPREAD)
        # A new rate must leave the present phase as it is.
        rates = rate * (unit[:, FREQUENCY] - 2 * np.pi * observation.times[0] * unit[:, PHASE])
        return belief.widened(np.hstack([size * unit[:, ROWS:].reshape(x.size, -1), rates]))

    def _adopt(
        self, result: Posterior, observation: Observation, lost: bool, *, surprised: bool = False
    ) -> WaveEstimate:
        self._samples += observation.values.size
        # A peak of noise that was taken for a path fades, but its rate wanders off.
        proven = strengths(result.belief.mean) * self._samples > 4 * HEARD
        self._belief, x = result.belief, _simplest(result.belief, proven | ~proven.any())
        turn = self._scale * np.exp(1j * (x[PHASE] - 2 * np.pi * x[FREQUENCY] * self._origin))
        if strengths(x).sum() * self._samples < HEARD:
            turn[:] = 0
        return WaveEstimate(
            self._numerology,
            gain=gains(x) * turn,
            delay=x[DELAY],
            direction=x[U : V + 1].T,
            doppler=x[FREQUENCY],
            departure=(departures(x) * turn).T,
            positions=self._positions,
            uncertainty=result.error * self._scale**2,
            # One jump is no phase noise. A squared Gaussian's median is 0.45 of its mean.
            phase_drift=min(self._phase_drift, statistics.median(self._misses) / 0.45),
            lost=bool(lost),
            surprised=surprised,
        )


def _noise_outside(basis: Complex, values: Complex) -> float:
    """The variance of what lies at none of the paths' delays: noise and distortion."""
    inside = abs(values @ basis) ** 2
    spare = values.size - inside.size
    return max(1.0, float(np.vdot(values, values).real - inside.sum()) / spare) if spare else 1.0


def _simplest(belief: Belief, proven: Mask) -> Real:
    """The parameters with no rotation, or failing that one shared rate, if the pilots allow.

    Extrapolating rates that are only noise would make a still channel drift.
    """
    rates, root = belief.mean[FREQUENCY, proven], belief.rows(FREQUENCY)[proven]
    for still, gap, lever in (True, rates, root), (False, np.diff(rates), np.diff(root.T).T):
        if not len(gap):
            break
        scale = np.linalg.norm(lever, axis=1)
        z = np.linalg.lstsq(lever / scale[:, None], -gap / scale)[0]
        if z @ z < chdtri(len(gap), 10 * RARE):
            x = belief.moved(z)
            x[FREQUENCY] = 0 if still else x[FREQUENCY, proven][0]
            return x
    return belief.mean
