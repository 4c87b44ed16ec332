"""Holding an estimate, and a design made on it, against time and against later pilots."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.control.planner import Planner, Setting, csi_error_mse
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import LayoutMeasurement, measured, users
from ofdmfas.model.channel import delay_response
from ofdmfas.model.interference import Whitening
from ofdmfas.model.problem import alignment, subcarrier_mse
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize import fit_transceivers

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


WORSE = 1.15  # than another layout; going back for less has lost, to the noise of single pilots


def rate_layouts(estimate: Estimate, planner: Planner) -> list[tuple[float, LayoutMeasurement]]:
    """Pair each layout that was measured with its MSE. The latest is the last."""
    return list(zip(_mses(measured(estimate), planner), measured(estimate), strict=True))


def beaten_by(predicted: Estimate | None, now: Estimate, planner: Planner) -> float:
    """Return the factor by which pilots show another layout to beat the one in use, or else 0.

    Given the ``predicted`` estimate on which the present one was chosen, it counts only if that had
    them the other way round. So a baseline that knowingly takes a worse layout keeps it.
    """
    rated = rate_layouts(now, planner)
    (mse, here), (least, best) = rated[-1], min(rated, key=lambda pair: pair[0])
    if mse < WORSE * least:
        return 0.0
    if predicted is None:
        return mse / least
    expected = [
        attrs.evolve(one, h=predicted.response(one.positions, here.tick)[one.subcarriers])
        for one in (here, best)
    ]
    ours, theirs = _mses(expected, planner)
    return mse / least if ours < theirs else 0.0


def snr_of(estimate: Estimate) -> Real | None:
    """(K,): each user's latest raw pilot against its noise, and 0 where that is all there is."""
    if not measured(estimate):
        return None
    here = measured(estimate)[-1]
    power = (abs(here.h) ** 2).mean((0, 1)) / here.variance
    # Five deviations, which noise passes once in 400,000 pilots of the default size.
    return np.where(power > 1 + 5 / np.sqrt(here.h[..., 0].size), power - 1, 0)


def _mses(layouts: Sequence[LayoutMeasurement], planner: Planner) -> list[float]:
    """What b and w would reach at each, with the pilots' own error as the CSI error."""
    power, weights = planner.power, planner.weights
    variance = np.max([layout.variance for layout in layouts], axis=0)
    h: Complex = np.concatenate([Whitening(one.covariance).channel(one.h) for one in layouts])
    b, w = fit_transceivers(h, power, uncertainty=variance, restarts=2, weights=weights)
    errors = subcarrier_mse(h, b, w, weights=planner.targets)
    csi_error = csi_error_mse(variance, b, w)
    return list((errors + csi_error).reshape(len(layouts), -1).mean(1))
