"""The control link to users in boxes of their own: few bits, and messages that get lost."""

import math

import attrs
import numpy as np

from ofdmfas.control.planner import Planner, Setting
from ofdmfas.model.problem import subcarrier_mse
from ofdmfas.numerics.arrays import Complex, Real

HEADER_BITS = 128  # of a message: its user, its tick, and the oscillator's corrections
UNQUANTIZED_BITS = 32


@attrs.frozen(kw_only=True)
class Feedback:
    """What a control link carried, and what it cost.

    messages, lost  one for each user and design
    symbols         their airtime
    mse             what rounding and losses add to the MSE, as the CSI predicts it
    """

    messages: int
    lost: int
    symbols: int
    mse: float


class ControlLink:
    """Rounds b, and leaves a user that misses a message with its last one.

    The corrections of its oscillator always arrive.
    """

    def __init__(self, planner: Planner) -> None:
        self._policy, self._grid = planner.policy, planner.numerology
        self._rng = planner.rng.spawn(1)[0]
        self._b: Complex = np.zeros((planner.users, self._grid.active.sum()), complex)
        self._cfo: Real = np.zeros(planner.users)
        self._tick = self._messages = self._lost = 0
        self._first: int | None = None
        self._added = self._summed = 0.0  # to the MSE: now, and over the ticks before

    def deliver(self, setting: Setting, h: Complex, tick: int, cfo: Real, weights: Real) -> Setting:
        """With the b that the users have from that tick on, under this CFO correction."""
        bits, ticks = self._policy.feedback_bits, tick - self._tick
        lost = self._rng.random(len(cfo)) < self._policy.feedback_loss
        # A new correction starts from phase zero, so what the last has turned goes into b.
        turned = np.exp(2j * np.pi * self._cfo * (self._grid.centre(ticks) - self._grid.centre(0)))
        old = self._b * turned[:, None]
        # b and w may turn together, so take the phase at which an old b fits best.
        phase = np.exp(1j * np.angle((setting.b.conj() * old).sum(0)))
        setting = attrs.evolve(setting, b=setting.b * phase, w=setting.w * phase[:, None])
        new = setting.b if bits is None else quantized(setting.b, bits)
        self._b = np.where(lost[:, None], old, new)
        self._messages, self._lost = self._messages + len(lost), self._lost + int(lost.sum())
        self._first = tick if self._first is None else self._first
        self._summed += self._added * ticks
        sent, meant = (
            subcarrier_mse(h, b, setting.w, 0, weights).mean() for b in (self._b, setting.b)
        )
        self._tick, self._cfo, self._added = tick, cfo, float(sent - meant)
        return attrs.evolve(setting, b=self._b)

    def account(self, end: int) -> Feedback:
        """Up to that tick."""
        policy, active, end = self._policy, self._b.shape[1], max(end, self._tick + 1)
        bits = self._messages * (HEADER_BITS + active * (policy.feedback_bits or UNQUANTIZED_BITS))
        return Feedback(
            messages=self._messages,
            lost=self._lost,
            symbols=math.ceil(bits / (policy.feedback_rate * active)),
            mse=(self._summed + self._added * (end - self._tick)) / (end - (self._first or 0)),
        )


def quantized(b: Complex, bits: int) -> Complex:
    """In phase and in magnitude, up to each user's largest. No user's mean power grows."""
    levels = 2 ** max((bits - 2) // 2, 0)  # the phase has 2 pi to cover, and so gets more
    largest, turn = abs(b).max(1, keepdims=True) + 1e-300, 2 * np.pi * levels / 2**bits
    size = largest * np.rint(abs(b) / largest * levels).clip(1) / levels
    power = [(abs(one) ** 2).sum(1, keepdims=True) for one in (b, size)]
    size *= np.sqrt(np.minimum(power[0] / np.maximum(power[1], 1e-300), 1))
    return np.asarray(size * np.exp(1j * turn * np.rint(np.angle(b) / turn)))
