"""Antennas that hear some directions better than others."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from ofdmfas.errors import InputError, ModelWarning, listed, notify
from ofdmfas.model import Paths
from ofdmfas.model.channel import Channel
from ofdmfas.numerics.arrays import ArrayLike, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_choice, finite_array

WIDEST_GAP = 90  # degrees, that are bridged without a warning
BORESIGHT = (90, 0)  # its zenith and azimuth
TILT = 30  # degrees from boresight, within which a peak may be meant to lie
BAND = 0.1  # of the carrier, within which a pattern's frequency serves
FACTS = ("peak_dbi", "peak_zenith", "peak_azimuth", "beamwidth_azimuth", "beamwidth_zenith")
Pattern: TypeAlias = Callable[[Any, Any], ArrayLike]


@attrs.frozen(eq=False)
class PatternTable:
    """``dbi`` on a grid of degrees, whose azimuths close the circle. Linear in dB in between."""

    zenith: Real
    azimuth: Real
    dbi: Real
    name: str = "a table"
    hertz: float = 0.0  # if it is known
    bands: dict[float, Any] = attrs.Factory(dict)  # by hertz, if there are several to pick from

    @classmethod
    def of(
        cls, rows: ArrayLike, name: str = "a table", hertz: float = 0.0, *, signed: bool = False
    ) -> Self:
        """Make it from rows of zenith, azimuth and dBi. Each zenith may have its own azimuths.

        If ``signed``, a zenith may go on over a pole: -t at an azimuth is t at the opposite one.
        """
        table = _checked(finite_array("the pattern", rows), signed)
        level = table[:, 0].min() < 0 and abs(table[:, 0]).max() <= 90
        over = table[:, 0] % 360 > 180
        table[over, :2] = (table[over, :2] * [-1, 1] + [0, 180]).round(9)
        # A direction that is there twice, such as at 0 and 360, gets the mean of both.
        directions, which = np.unique((table[:, :2] % 360).round(9), axis=0, return_inverse=True)
        gains = np.bincount(which.ravel(), table[:, 2]) / np.bincount(which.ravel())
        size = 10 ** ((np.c_[table[:, 2], gains[which.ravel()]] - table[:, 2].max()) / 20)
        pole = size[table[:, 0] == 0, 0]
        if level and max(2 * abs(np.diff(size)).max(), np.ptp(pole) if len(pole) else 0) > 0.3:
            raise InputError(
                "theta -t at phi is not t at phi + 180, or the gain at theta 0 changes with phi; "
                "if theta is measured from the horizon, head the column elevation"
            )
        zenith, starts = np.unique(directions[:, 0], return_index=True)
        azimuth = np.unique([0, *directions[:, 1], 360])
        limits.check_elements(zeniths=len(zenith), azimuths=len(azimuth))
        rings, own = (np.split(column, starts[1:]) for column in (directions[:, 1], gains))
        dbi = [np.interp(azimuth, *ring, period=360) for ring in zip(rings, own, strict=True)]
        around = [np.diff(ring, append=ring[0] + 360).max() for ring in rings]
        up = np.diff([-zenith[0], *zenith, 360 - zenith[-1]])  # over the poles
        for angle, gaps in (("azimuth", np.sin(np.radians(zenith)) * around), ("zenith", up)):
            if gaps.max() > WIDEST_GAP:
                fault = f"{name} has a gap of {gaps.max():.0f} degrees in {angle}"
                mend = "add rows for the directions that paths may come from"
                notify(f"{fault}, which is filled in from its edges; {mend}", ModelWarning)
        return cls(zenith, azimuth, np.array(dbi), name, hertz)

    def __call__(self, zenith: ArrayLike, azimuth: ArrayLike) -> Real:
        from scipy.interpolate import RegularGridInterpolator  # slow to import

        if known := listed(f".at({hertz:.12g})" for hertz in self.bands):
            raise InputError(f"{self.name} has several frequencies; pick one with {known}")
        between = RegularGridInterpolator((self.zenith, self.azimuth), self.dbi)
        return np.asarray(between((np.clip(zenith, *self.zenith[[0, -1]]), np.mod(azimuth, 360))))

    def at(self, hertz: float) -> Self:
        """Give the pattern for a carrier: the nearest of several, or the only one."""
        nearest = min(self.bands or [self.hertz], key=lambda own: abs(own - hertz))
        table: Self = self.bands.get(nearest, self)
        if nearest and abs(nearest - hertz) > BAND * hertz:
            fault = f"{self.name} has no frequency near the carrier of {hertz / 1e9:g} GHz"
            fault += f"; for its nearest, set ofdm.carrier_hz={nearest:.12g}"
            if self.bands:
                raise InputError(fault)
            notify(f"{fault}, or else it serves as it is")
        if self.bands:
            notify(f"{self.name} is taken at {nearest / 1e9:g} GHz, where {table.summary}")
        return table

    @functools.cached_property
    def peak(self) -> tuple[float, float]:
        """The zenith and azimuth of the highest gain: amid equal ones, or towards boresight."""
        rows, columns = np.nonzero(self.dbi[:, :-1] >= self.dbi.max() - 1e-9)
        zenith, azimuth = self.zenith[rows], self.azimuth[columns]
        towards = _vectors(zenith, azimuth)
        best = (towards @ (towards.mean(0) + np.array([0.01, 0, 0]))).argmax()
        signed = azimuth[best] - 360 * (azimuth[best] > 180)
        return float(zenith[best]), float(signed if zenith[best] % 180 else 0)

    @functools.cached_property
    def facts(self) -> dict[str, float]:
        """The peak, where it points, and the degrees between the half-power points round it."""
        (zenith, azimuth), ahead, top = self.peak, self.turned(self.peak), float(self.dbi.max())
        off = np.outer([1, -1], np.arange(3601) / 20)
        # Near a pole, a ring of one zenith is no cut through the beam.
        level = self(zenith, azimuth + off) if abs(zenith - 90) < 45 else ahead(90, off)
        within = np.array([level, ahead(90 + off, 0)]) >= top - 3
        widths = np.minimum((within.cumprod(2).sum((1, 2)) - 1) / 20, 360).round(1).tolist()
        return dict(zip(FACTS, [round(top, 3), zenith, azimuth, *widths], strict=True))

    @property
    def summary(self) -> str:
        """The same in a line."""
        line = "the peak is {:.2f} dBi at zenith {:g} and azimuth {:g}, and the beam {:.0f} degrees"
        return f"{line} wide and {{:.0f}} high".format(*self.facts.values())

    def turned(self, boresight: Any = None) -> Pattern:
        """Turn the antenna, so that its direction (zenith, azimuth) or its "peak" faces ahead.

        With None it stays, and is refused if it points elsewhere.
        """
        away = _vectors(*self.peak)[0] < np.cos(np.radians(TILT + 0.01))
        if boresight is None and away and self(*BORESIGHT) < self.dbi.max() - 3:
            raise InputError(
                f"{self.name} points away from boresight, which is at zenith 90 and azimuth 0: "
                f"{self.summary}; to turn its peak there, set channel.boresight=peak, and to "
                "leave it, channel.boresight=[90,0] (in with_pattern, boresight=)"
            )
        zenith, azimuth = self.peak if boresight == "peak" else boresight or BORESIGHT
        axes = _vectors([zenith, 90, zenith - 90], [azimuth, azimuth + 90, azimuth])

        def gain(*angles: ArrayLike) -> Real:
            x, y, z = np.moveaxis(_vectors(*angles) @ axes, -1, 0)
            return self(*np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)]))

        return self if (zenith, azimuth) == BORESIGHT else gain

    @property
    def __name__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the name, so that a study knows it by its numbers."""
        more = ("a table", 0.0, self.bands) if self.bands else ()
        return type(self), (self.zenith, self.azimuth, self.dbi, *more)


def _vectors(*angles: ArrayLike) -> Real:
    """Convert degrees of zenith and azimuth to unit vectors (..., 3)."""
    z, a = np.radians(np.broadcast_arrays(*angles))
    return np.stack([np.sin(z) * np.cos(a), np.sin(z) * np.sin(a), np.cos(z)], axis=-1)


def _checked(table: Real, signed: bool) -> Real:
    if table.ndim != 2 or table.shape[1] != 3 or not len(table):
        raise InputError(f"a pattern has rows of zenith, azimuth and dBi, not {table.shape}")
    table = np.unique(table, axis=0)
    (zenith, azimuth, dbi), twice = table.T, (np.diff(table[:, :2], axis=0) == 0).all(1)
    small = [abs(table[:, :2]).max() <= 6.3]
    faults = {
        "a zenith is from 0 to 180 degrees; if from the horizon, head the column elevation, and "
        "if it goes over a pole, theta": abs(zenith - 90) > (270 if signed else 90),
        "an azimuth is within a turn of 0": abs(azimuth) > 360,
        "no angle is over 6.3; if they are radians, end their headings in _rad": small,
        "the direction has two gains; keep one frequency and polarization": twice,
        "a gain is at most 100 dBi": dbi > 100,
    }
    for fault, bad in faults.items():
        for row in table[np.flatnonzero(bad)]:
            raise InputError(f"at zenith {row[0]:g} and azimuth {row[1]:g}: {fault}")
    return table


def element_3gpp(zenith: ArrayLike, azimuth: ArrayLike) -> Real:
    """Compute the gain of the antenna element of 3GPP TR 38.901 (table 7.3-1).

    Args:
        zenith: In degrees, with 90 at the horizon.
        azimuth: In degrees from boresight.

    Returns:
        The gain, in dBi.

    Example:
        >>> from ofdmfas.channel import element_3gpp
        >>> element_3gpp(90, [0, 32.5, 180]).tolist()
        [8.0, 5.0, -22.0]
    """
    upright = np.minimum(12 * ((np.asarray(zenith) - 90) / 65) ** 2, 30)
    level = np.minimum(12 * (np.asarray(azimuth) / 65) ** 2, 30)
    return np.asarray(8 - np.minimum(upright + level, 30))


PATTERNS: dict[str, Pattern] = {"3gpp": element_3gpp}


def with_pattern(channel: Channel, pattern: str | Pattern, boresight: Any = None) -> Paths:
    """Weight a channel's paths by the pattern of the antennas' element.

    Args:
        channel: The paths of a CDL model, the isotropic one or a ray tracer.
        pattern: "3gpp" for the element of TR 38.901 (table 7.3-1), or a function of arrays that
            gives dBi for the zenith (0 to 180 degrees) and the azimuth from boresight (-180 to
            180).
        boresight: For a pattern from ``read_pattern``, the direction that is turned to face ahead:
            "peak", or a zenith and an azimuth in degrees.

    Returns:
        The paths as such elements receive them.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology
        >>> from ofdmfas.channel import CDL, with_pattern
        >>> plain = CDL("c")(np.random.default_rng(0), users=1, numerology=Numerology())
        >>> louder = with_pattern(plain, lambda zenith, azimuth: 20 + 0 * zenith)
        >>> np.allclose(louder.gain, 10 * plain.gain)
        True
    """
    if not callable(pattern):
        check_choice("pattern", pattern, tuple(PATTERNS))
    if not isinstance(channel, Paths) or (azimuth := getattr(channel, "azimuth", None)) is None:
        raise InputError(
            "a pattern must tell front from back, and this channel does not; use a CDL model, the "
            "isotropic one, or a path file with zenith and azimuth"
        )
    function = pattern if callable(pattern) else PATTERNS[pattern]
    if isinstance(pattern, PatternTable):
        function = pattern.turned(boresight)
    elif boresight is not None:
        raise InputError("boresight turns only a table; leave it out")
    angles = np.degrees(np.arccos(np.clip(-channel.direction[..., 1], -1, 1))), np.degrees(azimuth)
    try:
        decibels = function(*angles)
    except (TypeError, ValueError):  # it takes one direction at a time
        decibels = np.vectorize(function, otypes=[float])(*angles)
    dbi = finite_array("the pattern's gain", np.where(np.equal(decibels, -np.inf), -300, decibels))
    if dbi.shape not in ((), azimuth.shape) or dbi.max() > 100:
        raise InputError("the pattern must give one gain in dBi for each direction, of at most 100")
    return channel.scaled(10 ** (dbi / 20))
