"""Optimizing over the air: the descent in w, and the signals that both ends know."""

import math
from typing import NamedTuple

import numpy as np

from ofdmfas.dsp.drawing import add_gaussian
from ofdmfas.model import Numerology
from ofdmfas.model.pilots import chirped
from ofdmfas.numerics.arrays import Complex, Real

ROUNDS, PILOTS = 78, 24  # of the opening: rounds of two symbols, then pilots through the last w
OPENING = 2 * ROUNDS + PILOTS + 4  # the ticks before the first data, at least
FIRST_STEP, LAST_STEP = 1.1, 0.02  # in radians, for three users
COOLING = 0.8  # the share of the rounds after which the true noise is designed for
STALE = 0.2  # times |w|^2: what a change of the channel may add to the MSE before b is renewed


class Call(NamedTuple):
    """The header of a downlink, the same for all users.

    Attributes:
        kind: What the pilots are for: a "round" of the descent, to "settle" on b, or a "beacon"
            that is always the same.
        ticks: How many follow.
        gain: By which conj(w) is multiplied in them.
        boost: By which the users multiply their shortfall in the reply, up to their limit.
    """

    kind: str
    ticks: int
    gain: float
    boost: float

    def pilots(self, ticks: range, grid: Numerology) -> Complex:
        """Return the known symbols (T, N). They change, so that leakage averages out."""
        return self.gain * chirped(np.array(ticks) * (self.kind != "beacon"), grid)


def probe_symbols(users: int, grid: Numerology) -> Complex:
    """Return the known symbols (K, N) of unit size that all users send at once in a probe."""
    return chirped(np.arange(users), grid, users)


class Descent:
    """Minimizes sum_k max(0, 1 - sqrt(P) |w^H h_k|)^2 + noise |w|^2 on each subcarrier.

    The users' replies add up to sum_k h_k b_k shortfall_k, which less noise w is the direction of
    descent. Its part across w turns w by a set angle, and its part along w sets |w|.

    Attributes:
        w: (n, M), in unit noise.
        noise: The variance that is designed for. Above 1 more users fall short, which smooths
            away shallow minima.
    """

    def __init__(self, probe: Complex, users: int, rng: np.random.Generator) -> None:
        self._users, self._weak, self.noise = users, float(users), 1.0
        self._need = users**2 / max(mean_power(probe) - 1, 0.1)  # the sum of 1 / SNR over them
        self.w: Complex = _unit(add_gaussian(np.zeros(probe.shape, complex), 1.0, rng))

    def ladder(self) -> list[Complex]:
        """Return w at falling sizes, for ``gauge``: a probe shows only the strongest users."""
        sizes = 8.0 ** -np.arange(8)
        return [self.w * math.sqrt(size) for size in sizes[sizes >= min(self._need / 16, 1)]]

    def gauge(self, w: Complex, heard: Complex) -> None:
        """Take the reply to a w of the ladder, from all who fall short, at full power.

        Under Rayleigh fading their number is need / |w|^2, and each adds 2/3 to w^H y. Their usual
        power tells how many users share that need.
        """
        size = mean_power(w) * w.shape[1]
        doubt = 0.1 + 3 * math.sqrt(size / 2 / len(w))  # for rare fades, and for the noise
        short = (w.conj() * heard).real.sum(1).mean()
        if short > doubt and (need := 1.5 * size * short) > self._need / 2:
            self._need, usual = max(need, self._need), np.median((abs(heard) ** 2).mean(1))
            self._weak = float(np.clip(2 * size * usual, 1, self._users))
        self.cool(0)
        self.w = _unit(w) * (self._need / 6 / self.noise) ** 0.25  # the best for a random direction

    @property
    def boost(self) -> float:
        """The factor that lifts a typical shortfall out of the noise, without clipping it."""
        return max(1.3, min(0.5 * self._weak, 5) / self._need / self.noise)

    def life(self, rate: float) -> float:
        """Return the ticks for which b stays good, if h changes by this share a tick."""
        # A change by a share d spoils each user's gain by as much, and adds about 3 K d^2.
        return math.sqrt(STALE * mean_power(_norm(self.w)) / 3 / self._users) / rate

    def cool(self, progress: float) -> float:
        """Set the noise for this share of the opening, and return the step to take there."""
        heat = 0.25 * self._weak**1.5 / self._need
        self.noise = 1 + heat * max(1 - progress / COOLING, 0) ** 2.5
        return LAST_STEP + (FIRST_STEP - LAST_STEP) * (1 - progress) ** 2

    def step(self, w: Complex, pull: Complex, step: float) -> None:
        """Follow the ``pull`` (n, M) that the replies to an earlier ``w`` gave, over the noise."""
        along = (w.conj() * pull).sum(1, keepdims=True) / _norm(w) ** 2
        narrower = (3 / self._weak) ** 0.2  # minima, with more users
        turn = step * narrower * _unit(pull - along * w)
        growth = (0.2 * step + 0.02) * np.clip(along.real - 1, -1, 1)
        # At a high SNR a shortfall costs far more than a smaller w can save.
        growth = np.maximum(growth, -self.noise * _norm(self.w) ** 2)
        self.w = _unit(_unit(self.w) + turn) * _norm(self.w) * np.exp(growth)


def mean_power(x: Complex | Real) -> float:
    """Return the mean of |x|^2."""
    return float(np.mean(abs(x) ** 2))


def _norm(x: Complex) -> Real:
    return np.asarray(np.linalg.norm(x, axis=1, keepdims=True) + 1e-100)


def _unit(x: Complex) -> Complex:
    return x / _norm(x)
