"""Channels that are a sum of plane waves."""

from typing import Any, Self, TypeGuard

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.channel import Channel, delay_response, is_ours
from ofdmfas.model.numerology import Numerology
from ofdmfas.numerics.arrays import Array, ArrayLike, Complex, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole, finite_array


def steering(positions: Real, direction: Real) -> Complex:
    """exp(-j 2 pi r . u) for positions (M, 2) in wavelengths and directions (..., 2): (M, ...)."""
    return np.asarray(np.exp(-2j * np.pi * np.inner(positions, direction)))


@attrs.frozen(init=False, eq=False)
class Paths(Channel):
    r"""A channel of L plane waves for each of K users.

    $$
    h_{n,m,k} = \sum_l g_{k,l} \, e^{-j 2 \pi \mathbf{r}_m \cdot \mathbf{u}_{k,l}} \, e^{-j 2 \pi n
    p_{k,l} / N}
    $$

    A user with fewer has the rest at zero gain.

    Args:
        gain: g, (K, L) complex amplitudes at time zero.
        delay: p, (K, L), in samples of 1 / bandwidth.
        direction: u, (K, L, 2): (sin(theta) cos(phi), cos(theta)), which is all that a planar array
            sees.
        doppler: (K, L), in subcarrier spacings.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Paths
        >>> wave = Paths(gain=[[1]], delay=0, direction=[[[1, 0]]])
        >>> wave.gains(np.array([[0.25, 0]])).round(3).item()  # a quarter of a wavelength on
        -1j
    """

    gain: Complex
    delay: Real
    direction: Real
    doppler: Real

    def __init__(
        self, *, gain: ArrayLike, delay: ArrayLike, direction: ArrayLike, doppler: ArrayLike = 0.0
    ) -> None:
        gains = finite_array("gain", gain, complex)
        if gains.ndim != 2:
            raise InputError(f"gain must have shape (users, paths), got {gains.shape}")
        check_whole("the number of users", gains.shape[0], 1, limits.USERS)
        check_whole("the number of paths a user", gains.shape[1], 1, limits.PATHS)
        delays = filled("delay", delay, gains.shape)
        if abs(delays).max() > limits.DELAY:
            raise InputError(
                f"a delay of {abs(delays).max():g} samples is over the limit of {limits.DELAY}; "
                "check its unit"
            )
        self.__attrs_init__(
            gains,
            delays,
            filled("direction", direction, (*gains.shape, 2)),
            filled("doppler", doppler, gains.shape),
        )

    @classmethod
    def from_angles(
        cls,
        *,
        gain: ArrayLike,
        delay: ArrayLike,
        theta: ArrayLike,
        phi: ArrayLike,
        doppler: ArrayLike = 0.0,
    ) -> Self:
        """From (K, L) arrays with the angles of arrival in radians."""
        thetas = filled("theta", theta, np.shape(gain))
        phis = filled("phi", phi, np.shape(gain))
        direction = np.stack([np.sin(thetas) * np.cos(phis), np.cos(thetas)], axis=-1)
        return cls(gain=gain, delay=delay, direction=direction, doppler=doppler)

    @property
    def users(self) -> int:
        """The number of users K."""
        return len(self.gain)

    def scaled(self, factor: complex | Array) -> Self:
        """The same paths with their gains multiplied; an array must broadcast to (K, L)."""
        return attrs.evolve(self, gain=self.gain * factor)

    def at(self, time: float | Real) -> Self:
        """The paths as Doppler has turned them by ``time``, in 1 / subcarrier spacing."""
        return self.scaled(np.exp(2j * np.pi * self.doppler * time))

    def redrawn(self, rng: np.random.Generator) -> Self:
        """The same paths with new phases, as after every user has moved a few wavelengths."""
        return self.scaled(np.exp(2j * np.pi * rng.random(self.gain.shape)))

    def spectrum(self, numerology: Numerology) -> Complex:
        """Each path's part of h at the origin, (N, K, L)."""
        users, paths = self.gain.shape
        limits.check_elements(subcarriers=numerology.subcarriers, users=users, paths=paths)
        return self.gain * delay_response(numerology.indices, self.delay, numerology.subcarriers)

    @property
    def max_doppler(self) -> float:  # type: ignore[override]
        """The largest Doppler shift of any path."""
        return float(abs(self.doppler).max())

    def gains(self, positions: Real, time: float = 0.0) -> Complex:
        """Each path's gain at each antenna, (M, K, L)."""
        turned = self.gain * np.exp(2j * np.pi * self.doppler * time)
        return np.asarray(turned * steering(positions, self.direction))

    def as_paths(self) -> "Paths":
        """Return these paths, unless a subclass has gains of its own."""
        return self if is_plane(self) else Channel.as_paths(self)


def is_plane(channel: Channel) -> TypeGuard[Paths]:
    """Whether a channel is plane waves and nothing else."""
    return isinstance(channel, Paths) and getattr(channel.gains, "__func__", None) is Paths.gains


def is_rays(channel: Channel) -> TypeGuard[Paths]:
    """Whether a channel's gains are those of its paths, as plane waves or in our near field."""
    return is_plane(channel) or (isinstance(channel, Paths) and is_ours(type(channel)))


def per_path(paths: Paths) -> tuple[type[Paths], dict[str, Any]]:
    """Our class that holds such paths, and the arrays (K, L, ...) to make them from."""
    kind = next(base for base in type(paths).__mro__ if is_ours(base))
    arrays = {name: getattr(paths, name) for name in attrs.fields_dict(kind)}
    return kind, {name: array for name, array in arrays.items() if array is not None}


def filled(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Real:
    array = finite_array(name, value)
    if array.shape not in ((), shape):
        raise InputError(f"{name} must have shape {shape}, got {array.shape}")
    return array if array.shape else finite_array(name, np.full(shape, array))
