"""A quasi-Newton descent on any objective, over the positions and the variables together."""

from typing import Any

import attrs
import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import box_of
from ofdmfas.model.design import moved
from ofdmfas.model.layouts import frame_of
from ofdmfas.model.problem import penalty_of
from ofdmfas.model.region import is_rectangle
from ofdmfas.numerics.arrays import Real
from ofdmfas.optimize.gradient import differences, gradient_of
from ofdmfas.optimize.search.geometry import separate
from ofdmfas.optimize.transceivers.fitting import design_at

CALLS = 60  # of the objective
SETTLED = 1e-4  # the gain of a step, as a share of the MSE, that ends a descent
STRIDE, STRIDES = 0.15, 8  # a typical step: in wavelengths, and to a variable's range
CROWDING = 300  # times the MSE, for each square wavelength by which two antennas are too close


def descend(problem: Problem, start: Design, calls: int = CALLS) -> Design:
    """A design near a local minimum, with b and w following each step.

    Converged b and w are stationary, so the slope with them held is that of the best objective.
    Antennas move only in a rectangle. A variable whose two ends are alike, as a phase's, wraps.
    """
    from scipy.optimize import minimize  # slow to import

    box, frame = box_of(problem.channel), frame_of(problem.region, problem.antennas)
    r, size, slides = start.positions, start.positions.size, is_rectangle(problem.region)
    corner = np.broadcast_to(frame.corner, r.shape)
    low = np.append(-corner if slides else r, box.low)
    high = np.append(corner if slides else r, box.high)
    if (low == high).all():
        return start
    first, span = np.append(r, box.vector(start.variables)), np.maximum(high - low, 1e-100)
    stride = np.append(np.full(size, STRIDE), span[size:] / STRIDES)
    best, unit, level = (np.inf, start), problem.mse(start) + 1e-100, penalty_of(problem, start)

    def placed(design: Design, x: Real) -> Design:
        return moved(design, x[:size].reshape(-1, 2), box.named(x[size:]))

    def ends_alike(i: int) -> bool:
        ends = (np.where(np.arange(len(first)) == i, end, first) for end in (low, high))
        return bool(np.ptp([problem.objective(placed(start, x)) for x in ends]) < 1e-9 * unit)

    wraps = np.array([i >= size and low[i] < high[i] and ends_alike(i) for i in range(len(first))])

    def cost(steps: Real) -> tuple[float, Real]:
        nonlocal best
        x = first + steps * stride
        x = np.where(wraps, low + (x - low) % span, x.clip(low, high))
        at = placed(best[1], x)
        design = design_at(problem, at.positions, start=at, restarts=0)
        mse, gradient = gradient_of(problem, problem.channel, design, forward=True)
        apart = at.positions[:, None] - at.positions
        slope = np.append(gradient.positions, box.vector(gradient.variables))
        if problem.penalty:
            slope += differences(lambda x: penalty_of(problem, placed(design, x)), x, (low, high))
        gaps = np.linalg.norm(apart, axis=2) + 1e-9
        short = np.maximum(frame.min_spacing - gaps, 0) * (1 - np.eye(len(r))) * slides
        slope[:size] -= 2 * CROWDING * unit * ((short / gaps)[..., None] * apart).sum(1).ravel()
        value = (mse + penalty_of(problem, design) - level) / unit + CROWDING * (short**2).sum() / 2
        best = min(best, (value, design), key=lambda pair: pair[0])
        return value, slope * stride / unit

    bounds: Any = np.where(wraps, [[-np.inf], [np.inf]], ([low, high] - first) / stride).T
    options: Any = {"maxfun": calls, "ftol": SETTLED, "maxcor": 30, "maxls": 6}
    minimize(cost, 0 * first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    positions = np.array(best[1].positions)
    if slides and not separate(positions, frame.corner, float(frame.min_spacing)):
        return start
    return attrs.evolve(best[1], positions=positions)
