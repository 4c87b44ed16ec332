"""Following one user's paths from pilot to pilot: an iterated Kalman filter."""

import math
import statistics
from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ofdmfas.estimate.estimates import WaveEstimate
from ofdmfas.estimate.estimator import Pilot
from ofdmfas.estimate.sparse.acquisition import (
    DOPPLER_SPREAD,
    MOST_PARAMETERS,
    acquire,
    crowded,
    exhaustive,
)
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
    departures,
    fit,
    gains,
    strengths,
)
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Complex, Mask, Real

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
        self._unproven = observation.in_place or crowded(result, observation)
        few = result.belief.mean.shape[1] <= (self._most or math.inf)
        self.convincing = (
            few and not crowded(result, observation) and exhaustive(result, observation)
        )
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
    for still, (gap, lever) in [
        (True, (rates, root)),
        (False, (np.diff(rates), np.diff(root.T).T)),
    ]:
        if not len(gap):
            break
        scale = np.linalg.norm(lever, axis=1)
        z = np.linalg.lstsq(lever / scale[:, None], -gap / scale)[0]
        if z @ z < chdtri(len(gap), 10 * RARE):
            x = belief.moved(z)
            x[FREQUENCY] = 0 if still else x[FREQUENCY, proven][0]
            return x
    return belief.mean
