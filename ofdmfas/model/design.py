"""Precoders, combiners and positions, and the MSE that they give."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.errors import InputError
from ofdmfas.model.channel import Channel, as_positions, check_channel
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.validation.checks import check_kind, finite_array


@attrs.frozen(init=False, eq=False)
class Design:
    """What a scheme chooses. Subcarriers are in FFT order, with zeros on guards.

    positions  (M, 2) in wavelengths
    b          (K, N) precoders
    w          (N, M) combiners, applied as w^H
    """

    positions: Real
    b: Complex
    w: Complex

    def __init__(self, *, positions: ArrayLike, b: ArrayLike, w: ArrayLike) -> None:
        self.__attrs_init__(
            as_positions(positions), finite_array("b", b, complex), finite_array("w", w, complex)
        )
        if self.b.ndim != 2 or self.w.shape != (self.b.shape[1], len(self.positions)):
            raise InputError(
                "b must be (users, subcarriers) and w (subcarriers, antennas); got "
                f"{self.b.shape} and {self.w.shape} for {len(self.positions)} antennas"
            )


def alignment(h: Complex, b: Complex, w: Complex) -> Complex:
    """e[n, k] = w_n^H h[n, :, k] b[k, n]: the weight with which user k reaches the sum."""
    e: Complex = (w.conj()[:, None] @ h)[:, 0] * b.T
    return e


def subcarrier_mse(
    h: Complex,
    b: Complex,
    w: Complex,
    noise: Complex | float | None = 1.0,
    weights: Real | float = 1.0,
) -> Real:
    """sum_k |e[n, k] - weights[k]|^2 + w_n^H C_n w_n for each n, given h (N, M, K)."""
    errors: Real = (abs(alignment(h, b, w) - weights) ** 2).sum(1) + noise_power(w, noise)
    return errors


def noise_power(w: Complex, noise: Complex | float | None) -> Real:
    """Behind w (n, M), of a covariance (n, M, M), or of a variance. None stands for 1."""
    if isinstance(noise, np.ndarray) and noise.ndim:
        return np.asarray((w.conj() * (noise @ w[..., None])[..., 0]).real.sum(1))
    return np.asarray((1.0 if noise is None else noise) * (abs(w) ** 2).sum(1), float)


def checked_weights(weights: ArrayLike | None, users: int) -> Real:
    """One for each user; by default 1."""
    if weights is None:
        return np.ones(users)
    values = finite_array("weights", weights)
    if values.shape != (users,) or not values.any():
        raise InputError(
            f"weights must be {users} numbers, one a user and not all 0; got {weights!r:.80}"
        )
    return values


@one_blas_thread()
def mse(
    paths: Channel, design: Design, numerology: Numerology, *, covariance: ArrayLike | None = None
) -> float:
    """The analytical MSE of the sum under unit noise, as a mean over the active subcarriers.

        mean_n ( d_n^T R conj(d_n) + |w_n|^2 ),   d_n[k] = w_n^H h[n, :, k] b[k, n] - 1

    ``covariance`` is R[j, k] = E c_j conj(c_k) of the users' symbols, (K, K) or (N, K, K).
    By default it is the identity, as in the paper.
    """
    check_channel("paths", paths)
    h, users, subcarriers = (
        channel_for(design, paths, numerology),
        paths.users,
        numerology.subcarriers,
    )
    if covariance is None:
        return float(subcarrier_mse(h, design.b, design.w)[numerology.active].mean())
    matrix = finite_array("covariance", covariance, complex)
    if matrix.shape not in ((users, users), (subcarriers, users, users)):
        raise InputError(f"covariance must be {users} by {users}, got shape {matrix.shape}")
    d = alignment(h, design.b, design.w) - 1
    misalignment = (d[:, None] @ matrix @ d.conj()[..., None]).real.ravel()
    return float((misalignment + (abs(design.w) ** 2).sum(1))[numerology.active].mean())


def channel_for(design: Design, paths: Channel, numerology: Numerology) -> Complex:
    """h (N, M, K) at its positions. One that is made for other sizes is refused."""
    check_kind("design", design, Design, "a Design, such as solution.design")
    if design.b.shape != (expected := (paths.users, numerology.subcarriers)):
        raise InputError(f"b must be (users, subcarriers) = {expected}, got {design.b.shape}")
    return paths.response(design.positions, numerology)
