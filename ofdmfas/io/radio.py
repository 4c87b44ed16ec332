"""The signature of whatever stands between our transmitters and our receiver."""

from typing import Protocol, runtime_checkable

from ofdmfas.numerics.arrays import Complex, Real


@runtime_checkable
class Radio(Protocol):
    """It returns one sample for each that it gets, at any gain, in any noise, and perhaps late.

    If it has ``start()`` and ``close()``, they are called as a run begins and however it ends.
    """

    def exchange(self, x: Complex, tick: int) -> Complex:
        """Send the users' ticks (T, K, S) from ``tick`` on, and return the antennas' samples.

        That is (T, M, S), or (M, any number) if it holds samples back. In that case it may be
        called with no ticks, and should then wait for more to come.
        """

    def move(self, r: Real) -> None:
        """Put the antennas at (M, 2), in wavelengths, from the next sample that is sent on."""
