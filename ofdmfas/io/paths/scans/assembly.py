"""From a scan's rows to the channel that the user asked for."""

import numpy as np

from ofdmfas.channel.delay_fit import band_power, fit_delays
from ofdmfas.channel.scan import Scan
from ofdmfas.errors import InputError, listed
from ofdmfas.io.paths.assembly import picked_users
from ofdmfas.io.paths.scans.band import has_carrier, of_frequencies, of_subcarriers
from ofdmfas.io.paths.scans.columns import AXES, HERTZ, METRES
from ofdmfas.io.paths.scans.rows import Rows, rows_of
from ofdmfas.io.paths.source import Source, amplitude, like_radians
from ofdmfas.model.numerology import SPEED_OF_LIGHT
from ofdmfas.numerics.arrays import Complex, Integers, Mask, Real
from ofdmfas.validation import limits

ALIKE = 0.1  # of their power, by which repeated measurements may scatter


def assemble_scan(source: Source) -> tuple[Scan, list[str]]:
    """The scan, and its users' names."""
    reading, grid = source.reading, source.numerology
    for name in ("node", "step", "facing", "tx_power_dbm", "baseband"):
        if getattr(reading, name) is not None:
            raise InputError(f"{source} is a scan, which file.{name} does not apply to; drop that")
    rows = rows_of(source)
    picked = picked_users(rows.users, source)
    names = [rows.users[k] for k in picked]
    places, tones, h = _gathered(source, rows, picked)
    places, tones, h = _complete(source, names, places, tones, h)
    delay: Real = np.zeros((len(names), 1))
    carrier, gains = None, h
    if "frequency" in rows.columns:
        tones, carrier = of_frequencies(source, tones * HERTZ[rows.columns["frequency"].unit])
    elif "subcarrier" in rows.columns:
        tones = of_subcarriers(source, tones, h)
    points = _points(source, rows, places, carrier)
    try:
        if len(tones) > 1:
            fit = fit_delays(h, tones, grid, remove_delay=reading.remove_delay)
            delay, gains = fit.delay, fit.gains
            source.notes += fit.notes
        if reading.normalize and gains.any():
            gains = gains / abs(gains).max()
            power = band_power(gains, delay, grid)
            power = power if reading.normalize == "user" else power[power > 0].mean(keepdims=True)
            gains = gains / np.sqrt(np.where(power > 0, power, 1))[:, None]
        scan = Scan(points, gains, delay=delay)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if silent := [name for k, name in enumerate(names) if not h[:, k].any()]:
        source.notes.append(
            f"h is 0 everywhere for user {listed(silent)}, and each such user adds 1 to the MSE; "
            "pick the others with file.users"
        )
    return scan, names


def _h(rows: Rows) -> Complex:
    """Of each row; NaN where it is missing."""
    values = rows.values
    if "phase" not in values:
        with np.errstate(invalid="ignore"):
            h = values["h"] if "h" in values else values["h_re"] + 1j * values["h_im"]
        return np.asarray(h, complex)
    phase, unit = values["phase"], rows.columns["phase"].unit
    known = phase[np.isfinite(phase)]
    if unit == "deg" and like_radians(known):
        mend = "and no phase is over 6.3, which looks like radians; rename the column phase_rad"
        _refuse(rows, "phase", np.isfinite(phase), mend)
    # A phase that was unwrapped across frequency may be large, but seldom ends just at a turn.
    if unit == "rad" and 90 < abs(known).max(initial=0) <= 360:
        mend = "which looks like degrees; rename the column phase_deg, or wrap the radians"
        _refuse(rows, "phase", abs(phase) > 90, mend)
    if "magnitude" in values:
        mend = "which is no magnitude; if the column is in decibels, rename it magnitude_db"
        _refuse(rows, "magnitude", values["magnitude"] < 0, mend)
    size = values["magnitude"] if "magnitude" in values else amplitude(values["decibels"])
    with np.errstate(invalid="ignore"):
        return np.asarray(size * np.exp(1j * (np.radians(phase) if unit == "deg" else phase)))


def _refuse(rows: Rows, quantity: str, bad: Mask, fault: str) -> None:
    if bad.any():
        index = int(bad.argmax())
        raise InputError(
            f"{rows.where(quantity, index)} is {rows.values[quantity][index]:g}, {fault}"
        )


def _gathered(source: Source, rows: Rows, picked: list[int]) -> tuple[Real, Real, Complex]:
    """The places (S, 3) and frequencies (F,) as written, and h (S, K, F) with NaN in its gaps."""
    number = np.full(len(rows.users), -1)
    number[picked] = range(len(picked))
    values, zero = _h(rows), np.zeros(len(rows.owner))
    wanted, measured = number[rows.owner] >= 0, np.isfinite(values)
    band = "frequency" if "frequency" in rows.values else "subcarrier"
    for quantity in rows.values.keys() & {*AXES, band}:
        placed = np.isfinite(rows.values[quantity])
        _refuse(rows, quantity, wanted & measured & ~placed, "but h is given; fill it in")
        wanted &= placed
    if not (wanted & measured).any():
        raise InputError(f"{source} has no value of h")
    point = np.zeros(wanted.sum(), int)
    coordinates = [rows.values.get(axis, zero)[wanted] for axis in AXES]
    for along in coordinates[::-1]:  # so that the order of the rows does not matter
        distinct, which = np.unique(along.round(9), return_inverse=True)
        _, first, point = np.unique(
            point * len(distinct) + which, return_index=True, return_inverse=True
        )
    tones, tone = np.unique(rows.values.get(band, zero)[wanted], return_inverse=True)
    shape = len(first), len(picked), len(tones)
    limits.check_elements(points=shape[0], users=shape[1], frequencies=shape[2])
    cell = np.ravel_multi_index((point, number[rows.owner[wanted]], tone), shape)
    h = np.full(shape, np.nan, complex)
    cells, means = _averaged(
        source, rows, np.flatnonzero(wanted & measured), cell[measured[wanted]], values
    )
    h.flat[cells] = means
    return np.stack(coordinates, axis=1)[first], tones, h


def _averaged(
    source: Source, rows: Rows, used: Integers, cell: Integers, values: Complex
) -> tuple[Integers, Complex]:
    """The distinct cells of the rows ``used``, and their mean values."""
    cells, which, counts = np.unique(cell, return_inverse=True, return_counts=True)
    h = values[used]
    means = (np.bincount(which, h.real) + 1j * np.bincount(which, h.imag)) / counts
    if (repeated := counts[which] > 1).any():
        scatter = abs(h - means[which]) ** 2
        if scatter.sum() > ALIKE * (abs(h[repeated]) ** 2).sum():
            first, *_, last = used[which == which[scatter.argmax()]].tolist()
            name = next(quantity for quantity in rows.values if quantity in AXES)
            raise InputError(
                f"{rows.where(name, last)} repeats the user, point and frequency of "
                f"{rows.where(name, first).removeprefix(f'{source}, ')} with quite another h; keep "
                "one, or name the column that tells them apart subcarrier, frequency_hz or y_m"
            )
        source.notes.append(
            f"{len(cell) - len(cells):,} rows repeat a user, point and frequency, and are averaged"
        )
    return cells, np.asarray(means, complex)


def _complete(
    source: Source, names: list[str], places: Real, tones: Real, h: Complex
) -> tuple[Real, Real, Complex]:
    """Without the frequencies that nobody has, and the points that anybody lacks."""
    # Receivers write 0 for the subcarriers that they leave empty.
    if (heard := (abs(h) > 0).any((0, 1))).any() and not heard.all():
        source.notes.append(
            f"{(~heard).sum():,} of {len(tones):,} frequencies are left out, as h is 0 or missing "
            "there at every point"
        )
        tones, h = tones[heard], h[..., heard]
    has = np.asarray(np.isfinite(h).all(2))
    lacking = listed(names[k] for k in np.argsort(has.sum(0), kind="stable") if not has[:, k].all())
    if not (kept := np.asarray(has.all(1))).any():
        raise InputError(
            f"{source}: no point has h for every user and frequency, with gaps for user {lacking}; "
            "give all the same points and frequencies, rounded alike, or pick with file.users"
        )
    if not kept.all():
        source.notes.append(
            f"{(~kept).sum():,} of {len(kept):,} points are left out, as h is missing there for "
            f"user {lacking}"
        )
    return places[kept], tones, h[kept]


def _points(source: Source, rows: Rows, places: Real, carrier: float | None) -> Real:
    """(S, 2) in wavelengths."""
    grid, varies = source.numerology, np.ptp(places, axis=0) > 0
    units = [rows.columns[axis].unit if axis in rows.columns else "" for axis in AXES]
    if carrier is None and not has_carrier(grid) and METRES.keys() & set(units):
        source.notes.append(
            f"metres become wavelengths at the default carrier of {grid.carrier_hz / 1e9:g} GHz, "
            "which is wrong unless the scan had that too; set ofdm.carrier_hz"
        )
    wavelength = SPEED_OF_LIGHT / (carrier or grid.carrier_hz)
    points = places * [METRES[unit] / wavelength if unit in METRES else 1.0 for unit in units]
    if varies.all():
        raise InputError(f"{source}: x, y and z all vary, and a scan is a plane; keep two of them")
    if varies[2]:
        flat = int(varies[0])
        source.notes.append(f"z is taken as {AXES[flat]}, which does not vary")
        points[:, flat] = points[:, 2]
    return np.asarray(points[:, :2])
