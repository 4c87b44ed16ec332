"""The textbook's flat fading of unit power: independent from place to place, or after Jakes."""

import math

import attrs
import numpy as np

from ofdmfas.model import Numerology, Paths
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.channel import Channel, Wrapper
from ofdmfas.model.ports import Ports
from ofdmfas.model.region import Region, is_rectangle
from ofdmfas.numerics.arrays import Array, Complex, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_whole

WAVES = 128  # evenly spaced, which make the field Gaussian over some 18 wavelengths
SHIFTS = 32  # that make up a place's Doppler spectrum
GRAIN = 1e-6  # wavelengths, within which two places are the same


def jakes(
    rng: np.random.Generator | int,
    *,
    users: int,
    numerology: Numerology | None = None,
    doppler: float = 0.0,
) -> Paths:
    """Draw flat Rayleigh fading whose correlation over d wavelengths is J0(2 pi d).

    It is a ring of Gaussian waves in the array's plane, so that holds along any line in it. With
    a largest shift of ``doppler`` subcarrier spacings, the same law holds over time.

    Args:
        rng: A generator or a seed.
        users: The number of users K.
        numerology: Not used, since the channel is flat; every ``ChannelModel`` takes it.
        doppler: The largest Doppler shift, in subcarrier spacings.

    Returns:
        The channel, with a mean power gain of 1 for each user.

    Example:
        >>> from ofdmfas import Numerology
        >>> from ofdmfas.channel import jakes
        >>> jakes(0, users=2).response([[0, 0]], Numerology(subcarriers=1)).shape
        (1, 1, 2)
    """
    from scipy.special import ndtr  # slow to import

    check_whole("users", users, 1, limits.USERS)
    # A user's draws are consecutive, so adding users leaves the others' alone.
    draws = np.random.default_rng(rng).standard_normal((users, 3 * WAVES + 2))
    gain, heading = draws[:, : 2 * WAVES].view(complex), draws[:, 2 * WAVES : -2]
    turn = draws[:, -2:].view(complex)
    ring = turn / abs(turn) * np.exp(2j * np.pi * np.arange(WAVES) / WAVES)
    return Paths(
        gain=gain * math.sqrt(0.5 / WAVES),
        delay=0,
        direction=ring[..., None].view(float),
        doppler=doppler and doppler * np.cos(2 * np.pi * ndtr(heading)),
    )


def rayleigh(
    rng: np.random.Generator | int,
    *,
    users: int,
    numerology: Numerology | None = None,
    doppler: float = 0.0,
) -> Channel:
    """Draw flat Rayleigh fading that is independent at any two places, however close.

    With a largest shift of ``doppler`` subcarrier spacings, each place fades with Jakes' spectrum.

    Args:
        rng: A generator or a seed.
        users: The number of users K.
        numerology: Not used, since the channel is flat; every ``ChannelModel`` takes it.
        doppler: The largest Doppler shift, in subcarrier spacings.

    Returns:
        The channel, with a mean power gain of 1 for each user.

    Example:
        >>> from ofdmfas import Numerology
        >>> from ofdmfas.channel import rayleigh
        >>> rayleigh(0, users=2).response([[0, 0]], Numerology(subcarriers=1)).shape
        (1, 1, 2)
    """
    check_whole("users", users, 1, limits.USERS)
    keys = np.random.default_rng(rng).random((users, SHIFTS if doppler else 1)) * 2.0**63
    return Independent(keys.astype(np.uint64), doppler)


FLAT = {"rayleigh": rayleigh, "jakes": jakes}


@attrs.define(eq=False, slots=False)
class Independent(Channel):
    """Each tap's Gaussian gain is a hash of its key (K, D) and of the antenna's place."""

    keys: Array
    max_doppler: float

    def __attrs_post_init__(self) -> None:
        self.delay = np.zeros(self.keys.shape)

    def gains(self, positions: Real, time: float = 0.0) -> Complex:
        """(M, K, D)."""
        x, y = np.rint(positions.T / GRAIN).astype(np.int64).view(np.uint64)[..., None, None]
        bits = _mixed(_mixed(self.keys + x) + y)
        size, phase, heading = (
            (z + 0.5) / 2.0**64 for z in (bits, _mixed(bits), _mixed(self.keys))
        )
        turns = phase + self.max_doppler * time * np.cos(2 * np.pi * heading)
        return np.asarray(np.sqrt(-np.log(size) / self.keys.shape[1]) * np.exp(2j * np.pi * turns))

    def redrawn(self, rng: np.random.Generator) -> Channel:
        """Another draw."""
        return rayleigh(rng, users=self.users, doppler=self.max_doppler)


def ports_for(channel: Channel, region: Aperture) -> Ports | None:
    """The ports that stand for a rectangle under independent fading; else None.

    With no end of independent places, no layout would be the best. They are ``min_spacing`` apart,
    or else half a wavelength.
    """
    while isinstance(channel, Wrapper):
        channel = channel.channel
    if not (
        isinstance(channel, Independent) and isinstance(region, Region) and is_rectangle(region)
    ):
        return None
    steps = 2 * region.corner / (region.min_spacing or 0.5) + 1e-9
    counts = np.minimum(steps.astype(int) + 1, math.isqrt(limits.PORTS)).tolist()
    return Ports.on(region, counts)


def _mixed(z: Array) -> Array:
    """A step of SplitMix64, on unsigned integers that wrap."""
    z = z + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ z >> 31)
