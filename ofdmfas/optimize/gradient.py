"""The slope of the MSE, for optimizers of the user's own."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ofdmfas.model import Design, Problem
from ofdmfas.model.channel import Channel, delay_response, sum_paths
from ofdmfas.model.design import alignment, noise_power
from ofdmfas.model.paths import is_plane
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.validation.checks import check_kind

NUDGE = 1e-5  # wavelengths


@attrs.frozen(eq=False, kw_only=True)
class Gradient:
    """Shaped like a ``Design``. A complex entry holds d / d Re + j d / d Im."""

    positions: Real
    b: Complex
    w: Complex


@one_blas_thread()
def mse_gradient(problem: Problem, design: Design) -> Gradient:
    """The gradient of ``problem.mse``. With d = w^H h b - weights, on the active subcarriers:

        d MSE = mean_n ( 2 Re sum_k conj(d_nk) d(w_n^H h_nk b_kn) + d(w_n^H C_n w_n) )

    Where b and w are converged, as from ``design_at``, its ``positions`` are also the slope of the
    best MSE that a layout can reach. Plane waves are differentiated exactly, and any other
    channel's gains, and C, by central differences.
    """
    check_kind("problem", problem, Problem, "a Problem")
    problem.mse(design)  # refuses a design of another problem
    grid, channel, r = problem.numerology, problem.channel, design.positions
    spectra = delay_response(grid.indices, np.asarray(channel.delay), grid.subcarriers)
    h, weight = sum_paths(spectra, channel.gains(r, 0.0)), 2 * grid.active / grid.active.sum()
    miss = weight[:, None] * (alignment(h, design.b, design.w) - problem.weights)
    pull = miss.conj() * design.b.T
    by_gain = np.tensordot(design.w.conj(), pull[..., None] * spectra, (0, 0))
    slope, coloured = _through_gains(channel, r, by_gain), design.w
    if (covariance := problem.covariance(r)) is not None:
        coloured = (covariance @ design.w[..., None])[..., 0]
        slope = slope + _differences(
            lambda r: weight / 2 @ noise_power(design.w, problem.covariance(r)), r
        )
    return Gradient(
        positions=slope,
        b=(miss * np.einsum("nm,nmk->nk", design.w, h.conj())).T,
        w=np.einsum("nmk,nk->nm", h, pull) + weight[:, None] * coloured,
    )


def _through_gains(channel: Channel, r: Real, weights: Complex) -> Real:
    """The slope (M, 2) of Re sum weights * gains(r)."""
    if is_plane(channel):
        rates = 2 * np.pi * (weights * channel.gains(r)).imag
        return np.asarray(np.einsum("mkl,kla->ma", rates, channel.direction))
    return _differences(lambda r: (weights * channel.gains(r, 0.0)).real.sum(), r)


def _differences(function: Callable[[Real], Any], r: Real) -> Real:
    nudges = NUDGE * np.eye(r.size).reshape(-1, *r.shape)
    return np.reshape([function(r + n) - function(r - n) for n in nudges], r.shape) / (2 * NUDGE)
