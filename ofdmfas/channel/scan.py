"""A channel that is known only at the points where it was measured."""

import warnings
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.channel.delay_fit import fit_delays
from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.model.channel import Channel
from ofdmfas.model.numerology import A_NUMEROLOGY, Numerology
from ofdmfas.model.scan_ports import ScanPorts
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, check_whole, finite_array


class Scan(Channel):
    """``h`` (S, K) of K users at ``points`` (S, 2) in wavelengths, flat in frequency.

    With ``delay``, (D,) or (K, D) in samples, ``h`` is the gains of those taps, (S, K, D).

    points  moved so that the middle of their extent is the origin
    centre  where that middle was
    ports   the points, as the region of a ``Problem``

    >>> scan = Scan([[1, 5], [2, 5], [4, 5]], [[1], [2j], [3]])
    >>> scan.points[:, 0].tolist(), scan.gains(np.array([[-0.4, 0]])).item()
    ([-1.5, -0.5, 1.5], 2j)
    """

    def __init__(self, points: ArrayLike, h: ArrayLike, *, delay: ArrayLike | None = None) -> None:
        places = _checked_points(points)
        taps = _checked_h(h, len(places), None if delay is None else "taps")
        self.taps: Complex = taps[..., None] if delay is None else taps
        late = finite_array("delay", [0.0] if delay is None else delay)
        users, count = self.taps.shape[1:]
        check_whole("the number of taps a user", count, 1, limits.PATHS)
        if late.shape not in ((count,), (users, count)) or abs(late).max() > limits.DELAY:
            raise InputError(
                f"delay must have shape ({count},) or ({users}, {count}), as h has {count} taps, "
                f"and lie within {limits.DELAY:,} samples"
            )
        self.delay = finite_array("delay", np.broadcast_to(late, (users, count)))
        self.centre: Real = (places.min(0) + places.max(0)) / 2
        self.points: Real = finite_array("points", (places - self.centre).round(12) + 0.0)
        width, height = (2 * abs(self.points).max(0)).tolist()
        if max(width, height) > limits.REGION:
            raise InputError(
                f"the scan spans {width:g} by {height:g} wavelengths, and the limit is "
                f"{limits.REGION:g} a side; check the unit of its points, and the carrier"
            )
        if len(np.unique(self.points.round(8) + 0.0, axis=0)) < len(places):
            raise InputError("two of the scan's points are at the same place; average their h")
        self.ports = ScanPorts(width, height, places=self.points)

    @classmethod
    def across_frequency(
        cls,
        points: ArrayLike,
        h: ArrayLike,
        *,
        offsets_hz: ArrayLike | None = None,
        numerology: Numerology | None = None,
    ) -> Self:
        """Taps fitted to ``h`` (S, K, F). What the fit leaves out comes as a warning.

        offsets_hz  (F,), from the carrier; by default those of all subcarriers, in FFT order
        """
        grid = numerology or Numerology()
        check_kind("numerology", grid, Numerology, A_NUMEROLOGY)
        values = _checked_h(h, len(_checked_points(points)), "frequencies")
        at: Real = grid.indices.astype(float)
        if offsets_hz is not None:
            at = finite_array("offsets_hz", offsets_hz) * grid.subcarriers / grid.bandwidth_hz
        if at.shape != values.shape[2:] or len(np.unique(at)) < len(at):
            raise InputError(
                f"h has {values.shape[2]} frequencies; give as many distinct ones in offsets_hz"
            )
        fit = fit_delays(values, at, grid)
        for note in fit.notes:
            warnings.warn(note, ModelWarning, stacklevel=2)
        return cls(points, fit.gains, delay=fit.delay)

    def gains(self, positions: Real, time: float = 0.0) -> Complex:
        """(M, K, D): those of the nearest points."""
        limits.check_elements(positions=len(positions), points=len(self.points))
        # |p - r|^2 without |r|^2, which is the same for all points
        apart = np.einsum("sd,sd->s", self.points, self.points) - 2 * positions @ self.points.T
        return np.asarray(self.taps[apart.argmin(1)])


def _checked_points(points: ArrayLike) -> Real:
    places = finite_array("points", points)
    if places.ndim != 2 or places.shape[1] != 2:
        raise InputError(f"points must have shape (points, 2), got {places.shape}")
    check_whole("the number of a scan's points", len(places), 1, limits.PORTS)
    return places


def _checked_h(h: ArrayLike, points: int, last: str | None) -> Complex:
    limits.check_elements(**{"values of h": getattr(h, "size", 0)})
    values = finite_array("h", h, complex)
    if values.ndim != (3 if last else 2) or len(values) != points or not values.size:
        raise InputError(
            f"h must have shape ({points} points, users{f', {last}' if last else ''}), got "
            f"{values.shape}" + "; for h across frequency, use Scan.across_frequency" * (not last)
        )
    check_whole("the number of users", values.shape[1], 1, limits.USERS)
    return values
