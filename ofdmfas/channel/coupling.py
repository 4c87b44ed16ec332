"""Antennas that load each other."""

from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.channel import Channel, Wrapper, a_channel, checked_gains
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.validation.checks import check_choice, finite_array

Impedance: TypeAlias = Callable[[Any], ArrayLike]
NUDGE = 1e-5  # wavelengths


def dipole(distance: ArrayLike) -> Complex:
    r"""Compute the mutual impedance of two half-wave dipoles side by side.

    $$
    Z(d) = 30 \, [2 \mathrm{Ci}(u_0) - \mathrm{Ci}(u_1) - \mathrm{Ci}(u_2)] - 30 j \, [2
    \mathrm{Si}(u_0) - \mathrm{Si}(u_1) - \mathrm{Si}(u_2)]
    $$

    $$u_0 = 2 \pi d, \quad u_{1,2} = 2 \pi (\sqrt{d^2 + 1/4} \pm 1/2)$$

    Z(0) is a dipole's own impedance.

    Args:
        distance: d, in wavelengths.

    Returns:
        The impedance, in ohms.

    Example:
        >>> from ofdmfas.channel import dipole
        >>> dipole([0, 0.5]).round(1).tolist()
        [(73.1+42.5j), (-12.5-29.9j)]
    """
    from scipy.special import sici  # slow to import

    d = np.maximum(distance, 1e-12)
    far = np.sqrt(d**2 + 0.25) + 0.5
    si, ci = sici(2 * np.pi * np.array([d, far, d**2 / far]))
    terms = ci - 1j * si
    return np.asarray(30 * (2 * terms[0] - terms[1] - terms[2]))


IMPEDANCES: dict[str, Impedance] = {"dipole": dipole}


class Coupling:
    """C = (Z(0) + Z_L) (Z + Z_L I)^-1, for matched loads Z_L = conj(Z(0))."""

    def __init__(self, impedance: str | Impedance) -> None:
        if not callable(impedance):
            check_choice("coupling", impedance, tuple(IMPEDANCES))
        function = impedance if callable(impedance) else IMPEDANCES[impedance]
        self.name: str = getattr(function, "__name__", type(function).__name__)
        self.built_in, self._function = function in IMPEDANCES.values(), function
        try:
            function(np.array([0.0, 0.5]))
        except (TypeError, ValueError):  # it takes one distance at a time
            self._function = np.vectorize(function, otypes=[complex])
        self._own = complex(self.impedance(np.array([0.0, 0.5]))[0])
        if self._own.real <= 0:
            raise InputError(
                f"{self.name}(0) is an antenna's own impedance, and must have a resistance"
            )

    def impedance(self, distance: Real) -> Complex:
        """Z in ohms."""
        name = f"the impedance from {self.name}"
        values = finite_array(name, self._function(distance), complex)
        if values.shape != distance.shape:
            raise InputError(f"{name} must have one value for each distance")
        return values

    def inverse(self, positions: Real) -> Complex:
        """C^-1, (M, M)."""
        loads = self._own.conjugate() * np.eye(len(positions))
        return np.asarray((self.impedance(_apart(positions)[1]) + loads) / (2 * self._own.real))

    def matrix(self, positions: Real) -> Complex:
        """C, (M, M)."""
        return np.asarray(np.linalg.inv(self.inverse(positions)), complex)

    def slope(self, positions: Real) -> Complex:
        """(M, M, 2): how entries [i, j] and [j, i] of C^-1 change as antenna i moves."""
        apart, distance = _apart(positions)
        ahead, behind = self.impedance(np.array([distance + NUDGE, abs(distance - NUDGE)]))
        rate = (ahead - behind) / (4 * NUDGE * self._own.real * np.maximum(distance, NUDGE))
        return np.asarray(rate[..., None] * apart)


def as_coupling(coupling: "str | Impedance | Coupling") -> Coupling:
    return coupling if isinstance(coupling, Coupling) else Coupling(coupling)


@attrs.define(eq=False, slots=False)
class Coupled(Wrapper):
    r"""Any channel as mutually coupled antennas receive it: h becomes C h, before the noise.

    $$\mathbf{C} = (Z(0) + Z_L) (\mathbf{Z} + Z_L \mathbf{I})^{-1}, \quad Z_L = Z(0)^*$$

    Args:
        channel: The channel without coupling.
        coupling: "dipole", or a function from distances in wavelengths to mutual impedances Z in
            ohms.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, random_paths
        >>> from ofdmfas.channel import Coupled
        >>> plain, grid = random_paths(0), Numerology()
        >>> coupled = Coupled(plain, "dipole")  # which leaves a lone antenna as it is
        >>> np.allclose(coupled.response([[0, 0]], grid), plain.response([[0, 0]], grid))
        True
    """

    channel: Channel = attrs.field(validator=a_channel)
    coupling: Coupling = attrs.field(factory=lambda: Coupling("dipole"), converter=as_coupling)

    def __attrs_post_init__(self) -> None:
        self.delay, self.max_doppler = self.channel.delay, self.channel.max_doppler

    def gains(self, positions: Real, time: float = 0.0, **values: Real) -> Complex:
        """The coupled gains (M, K, D). Moving one antenna changes those of all."""
        alone = checked_gains(self.channel, positions, time, values or None)
        return np.tensordot(self.coupling.matrix(positions), alone, 1)

    def as_paths(self) -> Any:
        """Refuse, since it is not made of plane waves."""
        raise InputError("coupled antennas do not receive plane waves alone")


def coupled(channel: Channel, coupling: "str | Impedance | Coupling | None") -> Channel:
    """The channel, with this coupling if there is any."""
    return channel if coupling is None else Coupled(channel, coupling)


def uncoupled(channel: Channel) -> tuple[Channel, Coupling | None]:
    """The inverse of ``coupled``."""
    return (channel.channel, channel.coupling) if type(channel) is Coupled else (channel, None)


def _apart(positions: Real) -> tuple[Real, Real]:
    apart = positions[:, None] - positions
    return apart, np.hypot(apart[..., 0], apart[..., 1])
