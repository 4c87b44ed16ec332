"""A phase that may stand, turn, jitter or wander: a bank of Kalman filters, and the likeliest."""

import math

import numpy as np

from ofdmfas.numerics.arrays import Real

MEMORY = 0.95  # of a filter's score, from one pilot to the next
MODEL_PENALTY = 4.0  # the log-likelihood by which a restless model must beat a calmer one

# The variance that the phase, and that its rate, gains with each tick in each filter.
JITTER, WANDER = (
    np.append(0, grid.ravel())  # the first one also knows the rate to be as expected
    for grid in np.meshgrid(
        np.r_[0, np.geomspace(1e-8, 0.1, 15)], np.r_[0, np.geomspace(1e-16, 1e-5, 12)]
    )
)
TURNING = np.arange(len(JITTER)) > 0
PRIOR = -MODEL_PENALTY * (1.0 * (JITTER > 0) + (WANDER > 0))


class PhaseFilter:
    """Follows a phase whose rate is expected within ``fastest`` of ``turn``, in radians a tick.

    Another rate must be likelier by ``doubt``, as a logarithm.
    The attributes are the likeliest filter's.

    phase, turn  at the latest measurement, and its rate in radians a tick
    jitter       the variance that the phase gains with each tick
    """

    def __init__(self, fastest: float, turn: float = 0.0, *, doubt: float = 1.0) -> None:
        self._turn, self._turn_variance = np.full(len(JITTER), turn), fastest**2 * TURNING
        self._scores, self._prior = np.zeros(len(JITTER)), PRIOR - doubt * TURNING
        self.restart(0.0, 0.0)

    def restart(self, phase: float, ticks: float, noise: float = 0.0) -> None:
        """Count from this phase of variance ``noise``, so many ticks on. The rates are kept."""
        self._turn_variance = self._turn_variance + WANDER * ticks
        self._phase = np.full(len(JITTER), phase)
        self._phase_variance, self._coupling = np.full(len(JITTER), noise), np.zeros(len(JITTER))
        self._publish()

    def update(self, measured: float, noise: float, ticks: float) -> None:
        """Take a measurement of variance ``noise``, so many ticks after the last."""
        turn = self._turn_variance + WANDER * ticks
        coupling = self._coupling + self._turn_variance * ticks + WANDER * ticks**2 / 2
        phase = self._variances(ticks)
        expected, variance = self._phase + self._turn * ticks, phase + noise
        miss = (measured - expected + math.pi) % (2 * math.pi) - math.pi
        self._phase = expected + phase / variance * miss
        self._turn = self._turn + coupling / variance * miss
        self._phase_variance, self._coupling = phase * noise / variance, coupling * noise / variance
        self._turn_variance = np.maximum(turn - coupling**2 / variance, 0)
        self._scores = MEMORY * self._scores - (miss**2 / variance + np.log(variance)) / 2
        self._publish()

    def variance(self, ticks: float) -> float:
        """Of the phase predicted so many ticks on, even if it only seems to stand still."""
        return float(self._variances(ticks)[[1, self._best]].max())

    def _variances(self, ticks: float) -> Real:
        phase = self._phase_variance + (2 * self._coupling + self._turn_variance * ticks) * ticks
        return np.asarray(phase + (JITTER * ticks + WANDER * ticks**3 / 3))

    def _publish(self) -> None:
        self._best = best = int((self._scores + self._prior).argmax())
        self.phase, self.turn = float(self._phase[best]), float(self._turn[best])
        self.jitter = float(JITTER[best])
