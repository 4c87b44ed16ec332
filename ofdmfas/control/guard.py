"""Holding the estimate's predictions against what the pilots then measure."""

from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.control.planner import Planner
from ofdmfas.control.staleness import csi_error_mse
from ofdmfas.estimate import Estimate
from ofdmfas.estimate.estimates import LayoutMeasurement, measured
from ofdmfas.model.design import subcarrier_mse
from ofdmfas.model.interference import Whitening
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize import fit_transceivers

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
