"""The slope of the MSE, for optimizers of the user's own."""

import attrs
import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import Channel, delay_response, sum_paths
from ofdmfas.model.design import alignment
from ofdmfas.model.paths import is_plane
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation.checks import check_kind

NUDGE = 1e-5  # wavelengths


@attrs.frozen(eq=False, kw_only=True)
class Gradient:
    """Shaped like a ``Design``. A complex entry holds d / d Re + j d / d Im."""

    positions: Real
    b: Complex
    w: Complex


def mse_gradient(problem: Problem, design: Design) -> Gradient:
    """The gradient of ``problem.mse``. With d = w^H h b - 1, and a mean over active subcarriers:

        d MSE = 2 Re mean_n ( sum_k conj(d_nk) d(w_n^H h_nk b_kn) + w_n^H dw_n )

    Where b and w are converged, as from ``design_at``, its ``positions`` are also the slope of the
    best MSE that a layout can reach. Plane waves are differentiated exactly, and any other
    channel's gains by central differences.
    """
    check_kind("problem", problem, Problem, "a Problem")
    problem.mse(design)  # refuses a design of another problem
    grid, channel, r = problem.numerology, problem.channel, design.positions
    spectra = delay_response(grid.indices, np.asarray(channel.delay), grid.subcarriers)
    h, weight = sum_paths(spectra, channel.gains(r, 0.0)), 2 * grid.active / grid.active.sum()
    miss = weight[:, None] * (alignment(h, design.b, design.w) - 1)
    pull = miss.conj() * design.b.T
    by_gain = np.tensordot(design.w.conj(), pull[..., None] * spectra, (0, 0))
    return Gradient(
        positions=_through_gains(channel, r, by_gain),
        b=(miss * np.einsum("nm,nmk->nk", design.w, h.conj())).T,
        w=np.einsum("nmk,nk->nm", h, pull) + weight[:, None] * design.w,
    )


def _through_gains(channel: Channel, r: Real, weights: Complex) -> Real:
    """The slope (M, 2) of Re sum weights * gains(r)."""
    if is_plane(channel):
        rates = 2 * np.pi * (weights * channel.gains(r)).imag
        return np.asarray(np.einsum("mkl,kla->ma", rates, channel.direction))
    nudges = NUDGE * np.eye(r.size).reshape(-1, *r.shape)
    changes = (channel.gains(r + nudge, 0.0) - channel.gains(r - nudge, 0.0) for nudge in nudges)
    return np.reshape([(weights * change).real.sum() for change in changes], r.shape) / (2 * NUDGE)
