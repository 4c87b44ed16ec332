"""Precoders, combiners and positions, and the MSE that they give."""

from collections.abc import Mapping
from typing import Any, cast

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.channel import Channel, as_positions, check_channel
from ofdmfas.model.numerology import Numerology
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.output.display import Brief
from ofdmfas.validation.checks import check_kind, finite_array


class WithoutDefaults(Brief):
    """Pickles an attrs class without the fields at their defaults, so new ones change no digest."""

    __slots__ = ()

    def __getstate__(self) -> dict[str, Any]:
        fields = attrs.fields(type(self))  # type: ignore[arg-type]
        return {f.name: value for f in fields if (value := getattr(self, f.name)) is not f.default}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for field in attrs.fields(type(self)):  # type: ignore[arg-type]
            object.__setattr__(self, field.name, state.get(field.name, field.default))


@attrs.frozen(init=False, eq=False, getstate_setstate=False)
class Design(WithoutDefaults):
    """What a scheme chooses: the antennas' positions, the precoders and the combiners.

    Subcarriers are in FFT order, with zeros on guards.

    Args:
        positions: (M, 2), in wavelengths.
        b: The precoders (K, N), as amplitudes against unit noise.
        w: The combiners (N, M), applied as w^H.
        variables: The values of the channel's variables, by name. One that is left out stands in
            the middle of its range.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Design
        >>> design = Design(positions=[[0, 0]], b=np.ones((2, 64)), w=np.full((64, 1), 0.5))
        >>> design.b.shape
        (2, 64)
    """

    positions: Real
    b: Complex
    w: Complex
    variables: Values = NO_VARIABLES

    def __init__(
        self,
        *,
        positions: ArrayLike,
        b: ArrayLike,
        w: ArrayLike,
        variables: Mapping[str, ArrayLike] = NO_VARIABLES,
    ) -> None:
        check_kind("variables", variables, Mapping, "a dict of arrays by name")
        values = {name: finite_array(name, value) for name, value in variables.items()}
        pair = finite_array("b", b, complex), finite_array("w", w, complex)
        self.__attrs_init__(as_positions(positions), *pair, values or NO_VARIABLES)
        if self.b.ndim != 2 or self.w.shape != (self.b.shape[1], len(self.positions)):
            raise InputError(
                "b must be (users, subcarriers) and w (subcarriers, antennas); got "
                f"{self.b.shape} and {self.w.shape} for {len(self.positions)} antennas"
            )


def moved(design: Design, positions: Real, variables: Values) -> Design:
    """The same b and w at other positions and variables, unchecked and so quick."""
    other: Any = object.__new__(Design)
    other.__attrs_init__(positions, design.b, design.w, variables)
    return cast(Design, other)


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
    covariance: Complex | None = None,
    uncertainty: Real | None = None,
) -> Real:
    """The MSE (n,) on h (n, M, K). With d_n[k] = e[n, k] - weights[k], it is

    d_n^T R conj(d_n) + w_n^H C_n w_n (1 + sum_k uncertainty[k] R[k, k] |b[k, n]|^2).
    """
    d, added = alignment(h, b, w) - weights, noise_power(w, noise)
    if uncertainty is not None:
        added = added * (1 + (uncertainty * variances(covariance)) @ abs(b) ** 2)
    return np.asarray((correlated(d, covariance) * d.conj()).real.sum(1) + added)


def correlated(d: Complex, covariance: Complex | None) -> Complex:
    """d^T R for each row of d (n, K). R is (K, K) or (n, K, K); None is the identity."""
    if covariance is None:
        return d
    return d @ covariance if covariance.ndim == 2 else (d[:, None] @ covariance)[:, 0]


def variances(covariance: Complex | None) -> Real | float:
    """The power of each user's symbols."""
    return 1.0 if covariance is None else np.maximum(covariance.diagonal().real, 0)


def symbol_covariance(given: ArrayLike | None, users: int, *subcarriers: int) -> Complex | None:
    """R, refused unless it is a covariance of the users' symbols, or one for each subcarrier."""
    if given is None:
        return None
    matrix = finite_array("covariance", given, complex)
    if matrix.shape not in ((users, users), (*subcarriers, users, users)):
        raise InputError(f"covariance must be {users} by {users}, got shape {matrix.shape}")
    rounding = 1e-6 * abs(matrix).max()
    if abs(matrix - matrix.conj().swapaxes(-1, -2)).max() > rounding:
        raise InputError("covariance must be Hermitian: R[j, k] = conj(R[k, j])")
    if (least := np.linalg.eigvalsh(matrix).min()) < -users * rounding:
        raise InputError(
            f"covariance must be positive semidefinite, but has the eigenvalue {least:.3g}"
        )
    return matrix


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
    r"""Compute the analytical MSE of the sum under unit noise, over the active subcarriers.

    $$
    \mathrm{MSE} = \mathrm{mean}_n \left( \mathbf{d}_n^T \mathbf{R} \, \mathbf{d}_n^* +
    |\mathbf{w}_n|^2 \right), \quad d_{n,k} = \mathbf{w}_n^H \mathbf{h}_{n,k} \, b_{k,n} - 1
    $$

    Args:
        paths: The channel.
        design: The positions, b and w.
        numerology: The OFDM grid.
        covariance: R[j, k] = E c_j conj(c_k) of the users' symbols, (K, K) or (N, K, K). By default
            it is the identity, as in the paper.

    Returns:
        The MSE, in units of one symbol's power. Sending nothing gives K.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Design, Numerology, Paths, mse
        >>> wave = Paths(gain=[[1]], delay=0, direction=[[[0, 0]]])
        >>> design = Design(positions=[[0, 0]], b=np.full((1, 64), 2), w=np.full((64, 1), 0.5))
        >>> mse(wave, design, Numerology())  # aligned exactly, so only the noise |w|^2 is left
        0.25
    """
    check_channel("paths", paths)
    h = channel_for(design, paths, numerology)
    matrix = symbol_covariance(covariance, paths.users, numerology.subcarriers)
    return float(subcarrier_mse(h, design.b, design.w, covariance=matrix)[numerology.active].mean())


def channel_for(design: Design, paths: Channel, numerology: Numerology) -> Complex:
    """h (N, M, K) at its positions. One that is made for other sizes is refused."""
    check_kind("design", design, Design, "a Design, such as solution.design")
    if design.b.shape != (expected := (paths.users, numerology.subcarriers)):
        raise InputError(f"b must be (users, subcarriers) = {expected}, got {design.b.shape}")
    return paths.response(design.positions, numerology, **design.variables)
