"""A channel that is known only at the points where it was measured."""

from typing import Self

import numpy as np

from ofdmfas.channel.scattering import FILTER_SPAN
from ofdmfas.errors import InputError, ModelWarning, notify
from ofdmfas.model.channel import Channel, delay_response
from ofdmfas.model.numerology import A_NUMEROLOGY, Numerology
from ofdmfas.model.ports import ScanPorts
from ofdmfas.numerics.arrays import ArrayLike, Complex, Integers, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, check_whole, finite_array

STEP = 0.25  # samples between the delays to choose from
REACH = 256  # samples that those span, unless the prefix is over half of that
MOST_TAPS = 64
MOST_POINTS = 128  # on which delays are chosen; the gains are fitted at all of them
RIDGE = 1e-4  # against a tap's energy, so that neighbours do not cancel with huge gains
ENOUGH, NOTED = 1e-4, 1e-3  # of a user's power, left unexplained


def fit_delays(
    h: Complex, at: Real, grid: Numerology, remove_delay: str | None = None
) -> tuple[Real, Complex, list[str]]:
    """Fit taps to h (S, K, F) at distinct offsets (F,) from the carrier, in subcarrier spacings.

    It gives their delays (K, D) and gains (S, K, D), with notes on what they miss or assume.

    remove_delay  "user" starts each user's taps at 0, and "common" takes the same off all
    """
    h, at, notes = _in_band(h, at, grid)
    points, users, count = h.shape
    # Delays that are a period apart look alike at these frequencies.
    period = grid.subcarriers / float(np.median(np.diff(np.sort(at)))) if count > 1 else STEP
    span = min(period, max(REACH, 2 * grid.cp))
    early = np.floor(span / 8 / STEP)
    delays = (np.arange(max(round(span / STEP), 1)) - early) * STEP
    limits.check_elements(frequencies=count, delays=len(delays))
    limits.check_elements(points=points, users=users, taps=min(MOST_TAPS, count))
    atoms = delay_response(at, delays, grid.subcarriers) / np.sqrt(count)
    inside = np.flatnonzero((delays >= 0) & (delays <= max(grid.cp - FILTER_SPAN, 0)))
    with one_blas_thread():
        fits = [_fit(h[:, k].T, atoms, inside) for k in range(users)]
    most = max(len(chosen) for chosen, _, _ in fits)
    delay, gains = np.zeros((users, most)), np.zeros((points, users, most), complex)
    for k, (chosen, own, _) in enumerate(fits):
        delay[k] = np.resize(delays[chosen], most)  # padding must not stretch a filter
        gains[:, k, : len(chosen)] = own.T / np.sqrt(count)
    if remove_delay and (heard := gains.any((0, 2))).any():
        delay -= delay.min(1, keepdims=True) if remove_delay == "user" else delay[heard].min()
        delay[~heard] = 0
    if count > 1 and period < grid.cp:
        notes.append(
            f"frequencies this far apart cannot tell delays {period:.3g} samples apart, so h "
            "between them is a guess unless the delays span less"
        )
    if (residual := max(left for _, _, left in fits)) > NOTED:
        notes.append(
            f"the fitted taps leave out up to {100 * residual:.2g}% of a user's power "
            f"({10 * np.log10(residual):.0f} dB), as noise or as echoes too many to fit"
        )
    if delay.min() < 0 or delay.max() > grid.cp:
        notes.append(
            f"the taps lie from {delay.min():g} to {delay.max():g} samples, outside the prefix of "
            f"{grid.cp}; take a common delay off (file.remove_delay), or raise ofdm.cp. If they "
            "are mostly negative, h may be conjugated"
        )
    return delay, gains, notes


def band_power(gains: Complex, delay: Real, grid: Numerology) -> Real:
    """(K,): the mean of |h|^2 over the points of gains (S, K, D), and the active subcarriers."""
    spectra = (delay_response(grid.indices[grid.active], own, grid.subcarriers) for own in delay)
    grams = (own.T @ own.conj() / len(own) for own in spectra)
    powers = [np.vdot(gains[:, k], gains[:, k] @ gram).real for k, gram in enumerate(grams)]
    return np.array(powers) / len(gains)


def _in_band(h: Complex, at: Real, grid: Numerology) -> tuple[Complex, Real, list[str]]:
    spacing, notes = grid.bandwidth_hz / grid.subcarriers / 1e6, []
    kept = abs(at) <= grid.subcarriers / 2 + 1e-6
    if not kept.any():
        raise InputError(
            f"no frequency of the scan is within the band of {grid.bandwidth_hz / 1e6:g} MHz "
            "about the carrier; set ofdm.carrier_hz or ofdm.bandwidth_hz"
        )
    if not kept.all():
        notes.append(
            f"{(~kept).sum():,} of {len(at):,} frequencies are left out, as they lie outside the "
            f"band of {grid.bandwidth_hz / 1e6:g} MHz (ofdm.bandwidth_hz)"
        )
        h, at = h[..., kept], at[kept]
    used = grid.indices[grid.active]
    if len(at) == 1:
        notes.append("with one frequency, the channel is taken as flat")
    elif beyond := int(((used < at.min() - 1) | (used > at.max() + 1)).sum()):
        notes.append(
            f"the scan covers {at.min() * spacing:.4g} to {at.max() * spacing:.4g} MHz about the "
            f"carrier, so h on {beyond:,} subcarriers is extrapolated; leave them empty with "
            "ofdm.guard, or lower ofdm.bandwidth_hz"
        )
    return h, at, notes


def _fit(h: Complex, atoms: Complex, inside: Integers) -> tuple[list[int], Complex, float]:
    """One user's taps for h (F, S): within the prefix, unless others explain much more."""
    if not (scale := abs(h).max()):
        return [int(inside[0])], np.zeros((1, h.shape[1]), complex), 0.0
    h = h / scale
    some = h[:, :: -(-h.shape[1] // MOST_POINTS)]
    some = some if some.any() else h[:, [abs(h).max(0).argmax()]]
    chosen = inside[_choose(some, atoms[:, inside])].tolist()
    gains, left = _solve(h, atoms[:, chosen])
    if left > NOTED:
        others = _choose(some, atoms)
        wider, less = _solve(h, atoms[:, others])
        # Each tap takes up its share of any noise, so compare what is left to each dimension.
        spare, fewer = (max(len(h) - len(taps), 0.5) for taps in (chosen, others))
        if less / fewer < 0.7 * left / spare:
            chosen, gains, left = others, wider, less
    return chosen, gains * scale, left


def _choose(h: Complex, atoms: Complex) -> list[int]:
    """Orthogonal least squares: each step adds the delay that explains most, at all points."""
    count, total = len(h), float((abs(h) ** 2).sum())
    match, left = atoms.conj().T @ h, total
    energy = np.full(atoms.shape[1], 1 + RIDGE)  # of each atom, beyond those chosen
    factor = np.zeros((atoms.shape[1], 0), complex)
    chosen: list[int] = []
    # What the best of the atoms would explain of white noise, against one dimension's share.
    chance = (1 + np.sqrt(np.log(atoms.shape[1] + 1) / h.shape[1])) ** 2
    while len(chosen) < min(MOST_TAPS, count, atoms.shape[1]):
        explained = (abs(match) ** 2).sum(1) / np.maximum(energy, RIDGE)
        explained[chosen] = -1
        best, spare = int(explained.argmax()), count - len(chosen)
        noise = chance * (left - explained[best]) / max(spare - 1, 1) if spare > 8 else 0
        if chosen and explained[best] < max(noise, ENOUGH * total / 4):
            break
        column = atoms.conj().T @ atoms[:, best] - factor @ factor[best].conj()
        column /= np.sqrt(energy[best])
        match = match - np.outer(column, match[best] / np.sqrt(energy[best]))
        energy, left = energy - abs(column) ** 2, left - explained[best]
        factor = np.column_stack([factor, column])
        chosen.append(best)
    return sorted(chosen)


def _solve(h: Complex, atoms: Complex) -> tuple[Complex, float]:
    """The gains (D, S), and the share of the power that they leave."""
    gram, match = atoms.conj().T @ atoms, atoms.conj().T @ h
    inverse = np.linalg.inv(gram + RIDGE * np.eye(len(gram)))
    gains = inverse @ match
    gains += inverse @ (match - gram @ gains)  # undoes the ridge's shrinking of distinct taps
    return gains, float((abs(h - atoms @ gains) ** 2).sum() / (abs(h) ** 2).sum())


class Scan(Channel):
    """A channel that is known at measured points.

    Args:
        points: The S positions (S, 2), in wavelengths. They are kept as ``points``, moved so that
            the middle of their extent, ``centre``, is the origin. ``ports`` has them as the region
            of a ``Problem``.
        h: The gains (S, K) of K users, flat in frequency; with ``delay``, those of D taps, (S, K,
            D).
        delay: The taps' delays, (D,) or (K, D), in samples of 1 / bandwidth.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.channel import Scan
        >>> scan = Scan([[1, 5], [2, 5], [4, 5]], [[1], [2j], [3]])
        >>> scan.points[:, 0].tolist(), scan.gains(np.array([[-0.4, 0]])).item()
        ([-1.5, -0.5, 1.5], 2j)
    """

    _headline = ("users", "points")

    def __init__(self, points: ArrayLike, h: ArrayLike, *, delay: ArrayLike | None = None) -> None:
        places, taps = _checked(points, h, None if delay is None else "taps")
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
        values = _checked(points, h, "frequencies")[1]
        at: Real = grid.indices.astype(float)
        if offsets_hz is not None:
            at = finite_array("offsets_hz", offsets_hz) * grid.subcarriers / grid.bandwidth_hz
        if at.shape != values.shape[2:] or len(np.unique(at)) < len(at):
            raise InputError(
                f"h has {values.shape[2]} frequencies; give as many distinct ones in offsets_hz"
            )
        delay, gains, notes = fit_delays(values, at, grid)
        for note in notes:
            notify(note, ModelWarning)
        return cls(points, gains, delay=delay)

    def gains(self, positions: Real, time: float = 0.0) -> Complex:
        """The gains (M, K, D) at the nearest measured points."""
        limits.check_elements(positions=len(positions), points=len(self.points))
        # |p - r|^2 without |r|^2, which is the same for all points
        apart = np.einsum("sd,sd->s", self.points, self.points) - 2 * positions @ self.points.T
        return np.asarray(self.taps[apart.argmin(1)])


def _checked(points: ArrayLike, h: ArrayLike, last: str | None) -> tuple[Real, Complex]:
    """Check the points, and h, whose ``last`` axis has that name if it has a third."""
    limits.check_elements(**{"values of h": getattr(h, "size", 0)})
    places, values = finite_array("points", points), finite_array("h", h, complex)
    if places.ndim != 2 or places.shape[1] != 2:
        raise InputError(f"points must have shape (points, 2), got {places.shape}")
    check_whole("the number of a scan's points", len(places), 1, limits.PORTS)
    if values.ndim != (3 if last else 2) or len(values) != len(places) or not values.size:
        raise InputError(
            f"h must have shape ({len(places)} points, users{f', {last}' if last else ''}), got "
            f"{values.shape}" + "; for h across frequency, use Scan.across_frequency" * (not last)
        )
    check_whole("the number of users", values.shape[1], 1, limits.USERS)
    return places, values
