"""Holding the estimate's predictions against what the pilots then measure."""

from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.control.planner import Setting
from ofdmfas.control.staleness import csi_error_mse, drift
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import LayoutMeasurement, measured
from ofdmfas.model.design import alignment, checked_weights, subcarrier_mse
from ofdmfas.model.interference import Whitening
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize import fit_transceivers

WORSE = 1.08  # than another layout, beyond what the noise of single pilots explains
OUTDATED = 0.15  # the drift after which a measurement says too little of the present


@attrs.frozen
class Event:
    """Something that the controller did because pilots contradicted its prediction.

    kind  "widened its model", "went back", "estimated in place", "sounded again",
          "gave up ranging", "lost a user" or "saw motion"; and from a radio "underflow",
          "overflow", "lost burst" or "lost lock"
    """

    tick: int
    kind: str
    cause: str

    def __str__(self) -> str:
        return f"at tick {self.tick:,} the controller {self.kind}: {self.cause}"


def better_measured_layout(
    predicted: Estimate | None, now: Estimate, power: Real, weights: Real | None = None
) -> tuple[Real, float] | None:
    """A layout that pilots show to beat the one in use, and by what factor in MSE.

    Given the ``predicted`` estimate on which the present one was chosen, it counts only if that had
    them the other way round. So a baseline that knowingly takes a worse layout keeps it.
    """
    if not measured(now):
        return None
    *others, here = measured(now)
    fresh = [other for other in others if drift(now, other.tick, here.tick) < OUTDATED]
    if not fresh:
        return None
    mses = layout_mses([here, *fresh], power, weights)
    best, factor = fresh[mses[1:].argmin()], float(mses[0] / mses[1:].min())
    if factor < WORSE:
        return None
    if predicted is None:
        return best.positions, factor
    expected = [
        attrs.evolve(one, h=predicted.response(one.positions, here.tick)[one.subcarriers])
        for one in (here, best)
    ]
    ours, theirs = layout_mses(expected, power, weights)
    return (best.positions, factor) if ours < theirs else None


def unexplained_misalignment(setting: Setting, estimate: Estimate) -> float:
    """What the latest raw pilots, taken through b and w, add to the MSE beyond the estimate.

    Neighbouring subcarriers are multiplied, so that noise and distortion average out.
    """
    if not measured(estimate):
        return 0.0
    here = measured(estimate)[-1]
    rows = np.searchsorted(np.flatnonzero(estimate.numerology.active), here.subcarriers)
    error = here.h - estimate.response(here.positions, here.tick)[here.subcarriers]
    b, w = setting.b[:, rows[1:]], setting.w[rows[1:]]
    first, second = (alignment(part, b, w) for part in (error[1:], error[:-1]))
    return float(np.vdot(first, second).real / max(len(w), 1))


def snr_of(estimate: Estimate) -> Real | None:
    """(K,): each user's latest raw pilot against its noise, and 0 where that is all there is."""
    if not measured(estimate):
        return None
    here = measured(estimate)[-1]
    power = (abs(here.h) ** 2).mean((0, 1)) / here.variance
    return np.where(power > 1 + 5 / np.sqrt(here.h[..., 0].size), power - 1, 0)


def layout_mses(
    layouts: Sequence[LayoutMeasurement], power: Real, weights: Real | None = None
) -> Real:
    """What b and w would reach at each, with the pilots' own error as the CSI error."""
    variance = np.max([layout.variance for layout in layouts], axis=0)
    h: Complex = np.concatenate([Whitening(one.covariance).channel(one.h) for one in layouts])
    b, w = fit_transceivers(h, power, uncertainty=variance, restarts=2, weights=weights)
    errors = subcarrier_mse(h, b, w, weights=checked_weights(weights, len(power)))
    csi_error = csi_error_mse(variance, b, w)
    return np.asarray((errors + csi_error).reshape(len(layouts), -1).mean(1))
