"""How fast an estimate, and a design made on it, go out of date."""

import math

import numpy as np

from ofdmfas.control.planner import Setting
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import users
from ofdmfas.model.channel import delay_response
from ofdmfas.model.design import alignment
from ofdmfas.numerics.arrays import Complex, Real

STALENESS = 0.02  # the share of the MSE that holding b and w still may add


def hold_ticks(setting: Setting, estimate: Estimate, tick: int, undone: Real) -> float:
    """How long b and w may stand while the paths turn, beyond the rates that are ``undone``."""
    grid, spread = estimate.numerology, max(user.spread for user in users(estimate))
    if max(spread, abs(estimate.frequency - undone).max()) < 1e-12:
        return math.inf
    estimate = estimate.held(setting.variables)
    turn = np.exp(-2j * np.pi * undone * grid.symbol_samples / grid.fft_size)
    step = _response(estimate, setting.r, tick + 1) * turn - _response(estimate, setting.r, tick)
    # The error grows evenly from the middle of the hold, so its mean square is length^2 / 12.
    return math.sqrt(12 * STALENESS / max(_cost(step, setting), 1e-300))


def innovation(setting: Setting, before: Estimate, after: Estimate, tick: int) -> float:
    """By what share of the MSE the older estimate had gone wrong, as the newer one shows."""
    before, after = before.held(setting.variables), after.held(setting.variables)
    grid, now = after.numerology, _response(after, setting.r, tick)
    if before.clock_correction and after.clock_correction:  # which is taken out of both
        late = after.clock_correction.advance(tick) - before.clock_correction.advance(tick)
        now = now * delay_response(grid.indices[grid.active], late, grid.subcarriers)[:, None]
    return _cost(now - _response(before, setting.r, tick), setting)


def csi_error_mse(variance: Real, b: Complex, w: Complex) -> Real:
    """|w_n|^2 sum_k variance_k |b_kn|^2, (n,): what a white error in each user's h adds."""
    return np.asarray((abs(w) ** 2).sum(1) * (variance @ abs(b) ** 2))


def drift(estimate: Estimate, since: float, tick: float) -> float:
    """From 0 to 1, how far each user's paths have turned against each other, on average."""
    time = float(estimate.numerology.centre(tick) - estimate.numerology.centre(since))
    return float(1 - np.mean([user.coherence(time) for user in users(estimate)]))


def change(r: Real, before: Estimate, since: float, after: Estimate, tick: float) -> float:
    """Measure that drift between two estimates at these positions, beyond their own errors."""
    old, new = _response(before, r, since), _response(after, r, tick)
    power = (abs(old) ** 2 + abs(new) ** 2).mean((0, 1))
    unlike = power - 2 * abs((old.conj() * new).mean((0, 1)))
    # Twice the stated errors, so that noise alone is not taken for a change.
    unlike -= 2 * (before.uncertainty + after.uncertainty)
    return float(np.mean(np.maximum(unlike, 0) / (power + 1e-300)))


def _response(estimate: Estimate, r: Real, tick: float) -> Complex:
    return estimate.response(r, tick)[estimate.numerology.active]


def _cost(change: Complex, setting: Setting) -> float:
    """The misalignment that a change of h brings, as a share of the MSE."""
    added = (abs(alignment(change, setting.b, setting.w)) ** 2).sum(1).mean()
    return float(added / max(setting.mse, 1e-300))
