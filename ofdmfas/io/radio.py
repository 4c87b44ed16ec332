"""The signature of whatever stands between our transmitters and our receiver."""

from typing import Protocol, runtime_checkable

from typing_extensions import TypeAliasType

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Complex, Real


@runtime_checkable
class Radio(Protocol):
    """The protocol for something real in the place of the channel and the noise, as a stream.

    It returns one sample for each that it gets, at any gain, in any noise, and perhaps late.

    If it has ``start()`` and ``close()``, they are called as a run begins and however it ends.
    If it has ``arrived()``, that gives None while the antennas move, and then their positions.
    If its ``fixed`` is true, nothing moves them, and they stand as those of the scheme fpa.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import flows
        >>> class Cable:  # from one user to one antenna, with a little noise
        ...     rng = np.random.default_rng(0)
        ...     def move(self, r):
        ...         pass
        ...     def exchange(self, x, tick):
        ...         return x + 0.01 * self.rng.standard_normal((*x.shape, 2)) @ [1, 1j]
        >>> keys = {"channel.users": 1, "array.antennas": 1, "control.scheme": "fpa"}
        >>> flows.run(keys, radio=Cable(), symbols=400).mse < 0.1
        True
    """

    def exchange(self, x: Complex, tick: int) -> Complex:
        """Send the users' ticks (T, K, S) from ``tick`` on, and return the antennas' samples.

        That is (T, M, S), or (M, any number) if it holds samples back. In that case it may be
        called with no ticks, and should then wait for more to come.
        """

    def move(self, r: Real) -> None:
        """Put the antennas at (M, 2), in wavelengths, from the next sample that is sent on."""


@runtime_checkable
class BurstRadio(Protocol):
    """The protocol for a device whose clock runs on, and which sends and receives timed bursts.

    It may have ``start``, ``close`` and ``arrived`` too, as a ``Radio`` may.

    Example:
        >>> from ofdmfas.io import BurstRadio
        >>> from examples.virtual_bench import VirtualBench  # in a clone
        >>> isinstance(VirtualBench(), BurstRadio)
        True
    """

    def now(self) -> int:
        """The device's clock, in samples."""

    def burst(self, x: Complex, at: int) -> Complex | None:
        """Send x (K, n) from the sample ``at``, and return what was heard from then, (M, n).

        That is late by a delay that we find. None says that it was too late, or lost samples.
        """

    def move(self, r: Real) -> None:
        """Send the antennas to (M, 2), in wavelengths."""


AnyRadio = TypeAliasType("AnyRadio", Radio | BurstRadio)


def sends_bursts(radio: object) -> bool:
    """Which of the two kinds it is. One that is both streams, as it always has."""
    if not isinstance(radio, Radio | BurstRadio):
        raise InputError(
            "radio must be an object with move(r), and with exchange(x, tick) or else now() and "
            f"burst(x, at); got {type(radio).__name__}"
        )
    return not isinstance(radio, Radio)
