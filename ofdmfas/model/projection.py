"""The layout in a region that is nearest to one that breaks its constraints."""

import numpy as np

from ofdmfas.model.packing import packed_layout
from ofdmfas.model.rectangle import Rectangle
from ofdmfas.model.travel import assign
from ofdmfas.numerics.arrays import Real

MARGIN = 1e-7  # of the spacing, so that what overlap remains at convergence is harmless


def nearest_layout(region: Rectangle, wanted: Real) -> Real:
    """A local minimum of the summed squared distance to ``wanted`` (M, 2), in its numbering."""
    clipped = np.clip(wanted, -region.corner, region.corner)
    if region.allows(clipped):
        return clipped
    fixed = packed_layout(region, len(wanted))
    fixed = fixed[assign(clipped, fixed)]
    # The shake parts antennas that coincide. If they jam even so, start from where they fit.
    shaken = clipped + 1e-6 * np.random.default_rng(0).standard_normal(wanted.shape)
    found = (_pushed_apart(region, wanted, start) for start in (shaken, fixed))
    return next(filter(region.allows, found), fixed)


def _pushed_apart(region: Rectangle, wanted: Real, start: Real) -> Real:
    """By the method of multipliers, with one for each pair of antennas."""
    from scipy.optimize import Bounds, minimize  # slow to import

    spacing, edge = region.min_spacing * (1 + MARGIN), np.tile(region.corner, len(start))
    forces: Real = np.zeros((len(start), len(start)))
    stiffness = 10.0

    def pressed(r: Real) -> tuple[Real, Real]:
        apart = r[:, None] - r
        gaps = np.linalg.norm(apart, axis=2) + spacing * np.eye(len(r))
        push = np.maximum(forces + stiffness * (spacing - gaps), 0)
        return push, np.einsum("ij,ija->ia", push / np.maximum(gaps, 1e-12), apart)

    def cost(flat: Real) -> tuple[float, Real]:
        r = flat.reshape(-1, 2)
        push, total = pressed(r)
        value = ((r - wanted) ** 2).sum() / 2 + (push**2).sum() / (4 * stiffness)
        return float(value), (r - wanted - total).ravel()

    r = start
    for _ in range(30):
        options = {"ftol": 1e-16, "gtol": 1e-10, "maxiter": 500}
        found = minimize(  # type: ignore[call-overload]
            cost,
            r.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(-edge, edge),
            options=options,
        )
        r, before = found.x.reshape(-1, 2), forces
        forces = pressed(r)[0]
        if abs(forces - before).max() < stiffness * MARGIN * spacing:
            break
        stiffness = min(3 * stiffness, 1e5)
    return r
