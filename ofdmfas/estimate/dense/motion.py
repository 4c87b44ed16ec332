"""A dense channel over time at one layout: banks of Kalman filters, of which the likeliest speaks.

The common phase, which an oscillator turns and jolts, is followed apart from the rest.
"""

import attrs
import numpy as np

from ofdmfas.estimate.phase import MEMORY, MODEL_PENALTY, PhaseFilter
from ofdmfas.numerics.arrays import Array, Complex, Real

# The shape's filters: Matern-5/2 processes with these rates a tick. Their state is the value and
# two derivatives, each divided by that power of the rate.
RATES = np.r_[0, np.geomspace(1e-5, 0.1, 17)]
STATIONARY = np.array([[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]])
NILPOTENT = np.array([[1.0, 1, 0], [0, 1, 1], [-1, -3, -2]])
ORDERS, SERIES = np.arange(3), np.reshape([np.eye(3), NILPOTENT, NILPOTENT @ NILPOTENT / 2], (3, 9))
# Of the power. Fainter modes have less say in the phase and the rate: they may be a DC offset or
# another user's leak, which do not turn with the channel.
FAINT = 0.01


@attrs.frozen(eq=False)
class Motion:
    """z (M, Q) at any tick, from the likeliest filters' states at ``tick``.

    phase, turn     the common phase, and its rate in radians a tick
    jitter          the variance that the phase gains with each tick
    rate, state     the shape's: (Q, 3, M)
    covariance      of that state, (Q, 3, 3)
    """

    tick: float
    phase: float
    turn: float
    jitter: float
    rate: float
    state: Complex
    covariance: Real
    power: Real

    def at(self, tick: float) -> Complex:
        ahead = tick - self.tick
        shape = _transition(self.rate * ahead)[0] @ self.state
        return np.asarray(shape.T * np.exp(1j * (self.phase + self.turn * ahead)))

    def variance(self, ahead: float) -> float:
        """Of the shape's error that many ticks on, summed over the modes."""
        row = _transition(self.rate * ahead)[0]
        fresh = max(1 - row @ STATIONARY @ row, 0) * self.power.sum()
        return float((row @ self.covariance @ row).sum() + fresh)

    @property
    def restlessness(self) -> float:
        """The RMS change of the shape in a tick, against its size."""
        value, change = (np.linalg.norm(self.state[:, order]) for order in (0, 1))
        return float(self.rate * change / (value or 1))


class MotionFilter:
    """Tracks one user from pilot to pilot. A move restarts it, but the models keep their scores."""

    def __init__(self, turn: float = 0.0, within: float = 0.3) -> None:
        """Expect the common phase to ``turn`` at this rate, in radians a tick."""
        self._phase, self._scores = PhaseFilter(within, turn), np.zeros(len(RATES))
        self._tick: float | None = None

    def restart(self, z: Complex, noise: float, tick: float, power: Real) -> None:
        """Take the first pilot at a layout: z (M, Q), whose modes have this mean power."""
        self._phase.restart(0.0, tick - (self._tick or tick))
        self._tick, self._power = tick, power
        self._state: Complex = np.zeros((len(RATES), len(power), 3, len(z)), complex)
        self._covariance = np.tile(power[:, None, None] * STATIONARY, (len(RATES), 1, 1, 1))
        self._correct_shape(z, noise)

    def rebase(self, z: Complex, noise: float, overlap: Complex, power: Real) -> None:
        """Take the latest pilot again, in other modes: those that ``overlap`` leads into."""
        shares = abs(overlap) ** 2
        unknown = np.maximum(power - shares @ self._power, 0)
        self._state = np.einsum("pq,rqim->rpim", overlap, self._state, order="C")
        self._covariance = np.einsum("pq,rqij->rpij", shares, self._covariance, order="C")
        self._covariance += unknown[:, None, None] * STATIONARY
        self._power = power
        self._correct_shape(z * np.exp(-1j * self._phase.phase), noise)

    def update(self, z: Complex, noise: float, tick: float) -> None:
        """Take a later one."""
        ticks, self._tick = tick - (self._tick or 0.0), tick
        step = _transition(RATES * ticks)[:, None]
        fresh = STATIONARY - step @ STATIONARY @ step.swapaxes(2, 3)
        self._state = (step @ self._state.view(float)).view(complex)
        pairs = np.einsum("rij,rkl->rjlik", step[:, 0], step[:, 0]).reshape(-1, 9, 9)
        shape = self._covariance.shape  # one product a rate, and not one for each mode
        self._covariance = (self._covariance.reshape(len(RATES), -1, 9) @ pairs).reshape(shape)
        self._covariance += self._power[:, None, None] * fresh
        best = self._likeliest()
        expected = self._state[best, :, 0].T
        variance = self._covariance[best, :, 0, 0] + noise
        weights = self._influence * expected / variance
        precision = 2 * np.vdot(weights, expected).real ** 2
        precision = precision / ((abs(weights) ** 2 * variance).sum() + 1e-300) + 1e-12
        self._phase.update(float(np.angle(np.vdot(weights, z))), 1 / precision, ticks)
        likelihood = self._correct_shape(z * np.exp(-1j * self._phase.phase), noise)
        self._scores = MEMORY * self._scores + likelihood

    def motion(self) -> Motion:
        """What is known now."""
        best, phase = self._likeliest(), self._phase
        shape = RATES[best], self._state[best], self._covariance[best]
        return Motion(self._tick or 0.0, phase.phase, phase.turn, phase.jitter, *shape, self._power)

    @property
    def _influence(self) -> Real:
        return np.asarray(np.minimum(self._power / (FAINT * self._power.sum() + 1e-300), 1))

    def _likeliest(self) -> int:
        return int((self._scores - MODEL_PENALTY * (RATES > 0)).argmax())

    def _correct_shape(self, z: Complex, noise: float) -> Real:
        miss, column = z.T - self._state[:, :, 0], self._covariance[..., 0]
        variance = np.maximum(column[..., :1], 0) + noise
        self._state = self._state + (column / variance)[..., None] * miss[:, :, None]
        self._covariance = self._covariance - (column / variance)[..., None] * column[:, :, None]
        variance = variance[..., 0]
        misfit = np.vecdot(miss, miss).real / variance + len(z) * np.log(variance / noise)
        return np.asarray(-misfit @ self._influence)


def _transition(time: Array | float) -> Real:
    """exp(F t) for times in units of 1 / rate, (..., 3, 3). F has the triple eigenvalue -1."""
    t = np.asarray(time)[..., None]
    return np.asarray((np.exp(-t) * t**ORDERS) @ SERIES).reshape(*t.shape[:-1], 3, 3)
