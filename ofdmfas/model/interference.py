"""Noise that is not white across the antennas, and how to make it so."""

from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.channel import Channel, check_channel
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.output.display import Brief
from ofdmfas.validation import limits
from ofdmfas.validation.checks import finite_array, non_negative_per_user


@attrs.frozen(init=False, eq=False)
class Interference(Brief):
    r"""Interfering sources, which make the noise correlated across the antennas.

    $$
    \mathbf{C}_n(\mathbf{r}) = \mathbf{I} + \sum_j P_j \, \mathbf{g}_{n,j}(\mathbf{r}) \,
    \mathbf{g}_{n,j}(\mathbf{r})^H
    $$

    Args:
        channel: The channel g from the sources to the antennas, with one "user" for each source.
        power: Each source's power on a subcarrier, against unit noise: one number, or one a source.

    Example:
        >>> from ofdmfas import Interference, Problem, random_paths
        >>> jammer = Interference(random_paths(1, users=1), power=100)
        >>> Problem(random_paths(0), noise_covariance=jammer).covariance([[0, 0], [1, 0]]).shape
        (64, 2, 2)
    """

    channel: Channel
    power: Real

    def __init__(self, channel: Channel, *, power: ArrayLike) -> None:
        check_channel("the interferers' channel", channel)
        self.__attrs_init__(channel, non_negative_per_user("power", power, channel.users))


NoiseCovariance: TypeAlias = Interference | Callable[[Real], ArrayLike] | ArrayLike


def covariance_at(noise: NoiseCovariance, positions: Real, grid: Numerology) -> Complex:
    """(N, M, M). Of a constant one, fewer antennas are the first ones."""
    antennas = len(positions)
    limits.check_elements(subcarriers=grid.subcarriers, antennas=antennas, others=antennas)
    if isinstance(noise, Interference):
        return with_sources(noise.channel.response(positions, grid) * np.sqrt(noise.power))
    given = noise(positions) if callable(noise) else np.asarray(noise)[..., :antennas, :antennas]
    return checked_covariance(given, grid.subcarriers, antennas)


def checked_covariance(given: ArrayLike, subcarriers: int, antennas: int) -> Complex:
    """Broadcast to (subcarriers, M, M)."""
    matrix, shape = finite_array("noise_covariance", given, complex), (antennas, antennas)
    if matrix.shape not in (shape, (subcarriers, *shape)):
        raise InputError(
            f"noise_covariance must be {shape} or {(subcarriers, *shape)}, got {matrix.shape}"
        )
    skew = abs(matrix - matrix.conj().swapaxes(-1, -2)).max()
    if skew > 1e-6 * abs(matrix).max() or np.linalg.eigvalsh(matrix).min() <= 0:
        raise InputError("noise_covariance must be Hermitian and positive definite")
    return np.broadcast_to(matrix, (subcarriers, *shape))


def with_sources(g: Complex) -> Complex:
    """I + g g^H, for g (n, M, J)."""
    return np.asarray(np.eye(g.shape[1]) + g @ g.conj().swapaxes(1, 2))


class Whitening:
    """L^-1 h is a channel in white noise, for a covariance (n, M, M) of L L^H. None is white."""

    def __init__(self, covariance: Complex | None) -> None:
        self._root = None if covariance is None else np.linalg.cholesky(covariance)
        self._inverse = None if self._root is None else np.linalg.inv(self._root)

    def channel(self, h: Complex) -> Complex:
        """(n, M, K)."""
        return h if self._inverse is None else self._inverse @ h

    def combiner(self, w: Complex) -> Complex:
        """The one (n, M) on that channel that does what w does on h."""
        return w if self._root is None else (w[:, None] @ self._root.conj())[:, 0]

    def restored(self, white: Complex) -> Complex:
        """And back."""
        return white if self._inverse is None else (white[:, None] @ self._inverse.conj())[:, 0]
