"""From a scan's table, arrays or Touchstone files to the channel that the user asked for."""

import itertools

import numpy as np

from ofdmfas.channel.scan import Scan, band_power, fit_delays
from ofdmfas.errors import InputError, blaming, listed
from ofdmfas.io.paths.source import Source
from ofdmfas.io.paths.tables import GAINS, PATHS, USERS, gains_of, number_users
from ofdmfas.io.tables.columns import AXES, Column, Fields, Schema, unit_factor, vocabulary
from ofdmfas.model import Numerology
from ofdmfas.numerics.arrays import Complex, Integers, Mask, Real
from ofdmfas.validation import limits

_PARTS = {
    "gain_re": "re real realu",
    "gain_im": "im imag imagu",
    "magnitude": "magnitude mag abs amplitude amp linmag linmagu",
    "decibels": "db magnitudedb magdb amplitudedb logmag logmagdb",
    "phase": "phase ang angle",
}
# Analyzers and solvers write S21(DB), S21 Log Mag(dB), db:Trc1_S21 or dB(S(2,1)).
_SPELT = ("{}", "h{}", "gain{}", "s21{}", "{}s21", "{}trc1s21")
_NAMES = {
    **{q: " ".join(s.format(n) for s in _SPELT for n in own.split()) for q, own in _PARTS.items()},
    "phase deg": "s21deg angdegs21deg",
    "gain": "h s21",
    "frequency": "frequency freq f",
    "subcarrier": "subcarrier subcarriers subcarrierindex",
}
POINTS = USERS | {axis: axis for axis in AXES}
SCAN = Schema(
    vocabulary(POINTS | _NAMES),
    needs=[GAINS, [("x",), ("y",)]],
    optional=("user", *AXES, "frequency", "subcarrier"),
    advice="a scan has user, x_m and y_m (or _mm, _wavelengths), and h_re and h_im (or magnitude "
    "or magnitude_db, with phase_deg); across frequency, also subcarrier or frequency_hz",
)

# The order of axes that their lengths leave open, as meshgrid and Scan have them.
ORDER = ("z", "y", "x", "user", "frequency", "subcarrier")
JUMP = 2  # times the power of any other step between neighbours, beyond which it is the band's edge
JUNK = 100  # times the power of the usual bend between neighbours, which no channel has
ALIKE = 0.1  # of their power, by which repeated measurements may scatter


def is_scan(source: Source) -> bool:
    """Whether it has a position or h. Every path file has a delay or a direction, and no scan."""
    if any({"delay", "theta", "zenith"} & {*PATHS.quantities(own)} for own in source.headings):
        return False
    found = ({*SCAN.quantities(names)} - {"user"} for names in source.headings)
    return any(len(own) > 1 and own & {"x", "y", "gain", "gain_re"} for own in found)


def read_columns(source: Source) -> Scan:
    """Read the scan in a table, or in arrays that are like h or run along some of its axes."""
    if not source.arrays:
        return scan_of(source, Fields.of_table(source.table, SCAN, source.notes))
    columns = SCAN.find(source.headings[0], str(source), source.notes)
    given = list(source.arrays.values())
    arrays = {quantity: given[column.position].squeeze() for quantity, column in columns.items()}
    if "gain" in arrays and arrays["gain"].dtype.kind != "c" and "phase" not in arrays:
        source.notes.append(f"{columns['gain'].name} is real, and is taken to have no phase")
    shape = next(array.shape for quantity, array in arrays.items() if quantity not in ORDER)
    starts = _axes(source, {q: array.shape for q, array in arrays.items()}, shape, columns)
    arrays.setdefault("user", np.arange(shape[starts["user"]]) if "user" in starts else np.array(0))
    for quantity, start in starts.items():
        own = arrays[quantity].shape
        arrays[quantity] = arrays[quantity].reshape(own + (1,) * (len(shape) - start - len(own)))
    return scan_of(source, Fields.of_arrays(str(source), columns, arrays))


def _axes(
    source: Source,
    shapes: dict[str, tuple[int, ...]],
    whole: tuple[int, ...],
    columns: dict[str, Column],
) -> dict[str, int]:
    """Find the axis of h at which each array starts. One that is left over is the users'."""
    partial = {q: shapes[q] for q in ORDER if shapes.get(q, ()) not in ((), whole)}
    options = [
        [at for at in range(len(whole)) if whole[at : at + len(shape)] == shape]
        for shape in partial.values()
    ]
    fits, spanned = [], any(shapes.get(q) == whole for q in ORDER)
    agree = len(whole) <= len(ORDER) and all(shapes[q] == whole for q in shapes if q not in ORDER)
    for choice in itertools.product(*options) if agree else ():
        starts = dict(zip(partial, choice, strict=True))
        # Coordinates may share their axes, as a list of points does.
        runs = {(q in AXES or q, at, len(partial[q])) for q, at in starts.items()}
        taken = [axis for _, at, count in runs for axis in range(at, at + count)]
        left = [] if spanned else sorted({*range(len(whole))} - {*taken})
        if len(set(taken)) == len(taken) and len(left) <= ("user" not in shapes):
            fits.append((len(left), starts | dict(zip(["user"], left, strict=False))))
    if not fits:
        given = ", ".join(f"{columns[q].name} {shape}" for q, shape in shapes.items())
        raise InputError(
            f"{source}: the shapes of {given} do not fit together; give h the shape (points, "
            "users) or (points, users, frequencies), or every array one value a row"
        )
    best = min(fits, key=lambda fit: fit[0])[1]
    if len(fits) > 1:
        order = ", ".join(f"{quantity} along axis {at}" for quantity, at in best.items())
        source.notes.append(
            f"h has axes of one length, and is taken to have {order}, counted from 0; if not, "
            "give every array the shape of h"
        )
    return best


def scan_of(source: Source, fields: Fields) -> Scan:
    """Gather the picked users' rows by point and frequency, and fit taps across frequency."""
    users, owner = number_users(fields)
    user, values = source.pick(users)[owner], gains_of(source, fields, turn=90)
    band = "frequency" if "frequency" in fields.values else "subcarrier"
    for quantity in fields.values.keys() & {*AXES, band}:
        placed = np.isfinite(fields.values[quantity])
        lost = (user >= 0) & np.isfinite(values) & ~placed
        fields.refuse(quantity, lost, "or an empty cell is no place for h; fill it in")
        user[~placed] = -1
    fields, values, user = fields.only(user >= 0), values[user >= 0], user[user >= 0]
    if not np.isfinite(values).any():
        raise InputError(f"{source} has no value of h")
    zero, point = np.zeros(len(user)), np.zeros(len(user), int)
    for axis in AXES[::-1]:  # so that the order of the rows does not matter
        distinct, which = np.unique(fields.values.get(axis, zero).round(9), return_inverse=True)
        _, first, point = np.unique(point * len(distinct) + which, True, True)
    tones, tone = np.unique(fields.values.get(band, zero), return_inverse=True)
    shape = len(first), len(source.users), len(tones)
    limits.check_elements(points=shape[0], users=shape[1], frequencies=shape[2])
    cell, measured = np.ravel_multi_index((point, user, tone), shape), np.isfinite(values)
    cells, which, counts = np.unique(cell[measured], return_inverse=True, return_counts=True)
    h, parts = np.full(shape, np.nan, complex), (values[measured].real, values[measured].imag)
    h.flat[cells] = (np.bincount(which, parts[0]) + 1j * np.bincount(which, parts[1])) / counts
    at, kept = _offsets(source, fields, tones, h)
    measured[measured] = counts[which] > 1
    if (again := measured & kept[tone]).any():
        scatter = abs(values[again] - h.flat[cell[again]]) ** 2
        if scatter.sum() > ALIKE * (abs(values[again]) ** 2).sum():
            one, *_, other = np.flatnonzero(
                again & (cell == cell[again][scatter.argmax()])
            ).tolist()
            raise InputError(
                f"{source}, {fields.where('', other)} repeats the user, point and frequency of "
                f"{fields.where('', one)} with quite another h; keep one, or name the column that "
                "tells them apart subcarrier, frequency_hz or y_m"
            )
        source.notes.append(f"{again.sum():,} rows share a user, point and frequency: averaged")
    whole = _complete(source, h[..., kept])
    return _fitted(source, _points(source, fields)[first[whole]], at[kept], h[whole][..., kept])


def _fitted(source: Source, points: Real, at: Real, h: Complex) -> Scan:
    grid, gains = source.numerology, h
    delay: Real = np.zeros((h.shape[1], 1))
    source.note_silent(h.any(2).any(0))
    with blaming(f"{source}: "):
        if len(at) > 1:
            delay, gains, notes = fit_delays(h, at, grid, remove_delay=source.reading.remove_delay)
            source.notes += notes
        gains = source.normalized(gains, lambda own: band_power(own, delay, grid))
        return Scan(points, gains, delay=delay)


def _offsets(source: Source, fields: Fields, tones: Real, h: Complex) -> tuple[Real, Mask]:
    """Convert sorted tones to subcarrier spacings from the carrier, and say which hold data."""
    # Wi-Fi cards write 0 for the subcarriers that they leave empty, or else junk.
    kept = np.asarray((abs(h) > 0).any((0, 1)) | ~(abs(h) > 0).any())
    if not kept.all():
        source.notes.append(
            f"{(~kept).sum():,} of {len(tones):,} frequencies are left out, as h is 0 or missing "
            "there at every point"
        )
    at, h = np.zeros(len(tones)), np.nan_to_num(h)
    if "frequency" in fields.values:
        hertz = tones * unit_factor(
            "frequency", fields.columns["frequency"].unit, source.numerology
        )
        at[kept] = _of_frequencies(source, hertz[kept])
    elif kept.sum() > 1:
        at[kept] = _of_subcarriers(source, tones[kept], h[..., kept])
    steps = np.diff(np.sort(at[kept]))
    on_grid = len(steps) > 7 and np.allclose(at, at.round(), 0, 1e-3) and np.median(steps) < 2.5
    if on_grid and (empty := kept & _is_empty(at, source.numerology)).any():
        source.notes.append(
            f"{empty.sum():,} subcarriers are left out, as the run leaves them empty"
        )
        kept &= ~empty
    if on_grid and kept.sum() > 16:
        order, slopes = _slopes(at, h, kept)
        bends = (abs(np.diff(slopes)) ** 2).sum((0, 1))
        usual = max(JUNK * np.median(bends), np.median((abs(h[..., kept]) ** 2).sum((0, 1))))
        if len(junk := tones[order[1:-1][bends > usual]]):
            raise InputError(
                f"{source}: h jumps at {listed(f'{tone:.12g}' for tone in junk)}, as where a Wi-Fi "
                "card writes junk on empty subcarriers; set ofdm.preset=wifi-20 for 20 MHz, or "
                "ofdm.guard=6 and ofdm.nulls=[-1,0,1] for 40 or 80, or delete the rows with junk"
            )
    return at, kept


def _is_empty(at: Real, grid: Numerology) -> Mask:
    return np.isin(at.round(), grid.indices[~grid.active])


def _slopes(at: Real, h: Complex, kept: Mask) -> tuple[Integers, Complex]:
    """Sort the kept tones from the band's lower edge up, and give h's slope between them."""
    order = np.flatnonzero(kept)[at[kept].argsort()]
    return order, np.diff(h[..., order]) / np.diff(at[order])


def _of_frequencies(source: Source, hertz: Real) -> Real:
    """Frequencies are absolute if all are over the bandwidth, and then state the carrier."""
    grid = source.numerology
    spacing, middle = grid.bandwidth_hz / grid.subcarriers, float(hertz[0] + hertz[-1]) / 2
    if 0 < abs(hertz).max() < spacing / 10:
        raise InputError(
            f"{source}: no frequency is over {abs(hertz).max():g} Hz; check the unit in the "
            "column's name, such as frequency_ghz, or set ofdm.bandwidth_hz"
        )
    if hertz[0] > grid.bandwidth_hz:
        # With an even number of them, as with subcarriers, one more lies below the carrier.
        above = float(hertz[np.searchsorted(hertz, middle - 1e-3)])
        source.state_carrier(
            middle if above - middle > 0.51 * spacing else above, *hertz[[0, -1]].tolist()
        )
    elif hertz[0] >= 0 and len(hertz) > 1:
        source.notes.append(
            "the frequencies are taken as offsets from the carrier, though none is negative; "
            "if they count from the band's edge, subtract their middle"
        )
    return (hertz - (source.carrier or 0)) / spacing


def _of_subcarriers(source: Source, numbers: Real, h: Complex) -> Real:
    """Give sorted subcarrier numbers their signs. h (S, K, F) helps to tell their order."""
    size, low, high = source.numerology.subcarriers, numbers[0], numbers[-1]
    if (numbers % 1).any() or high > (size if low >= 0 else size / 2) or low < -size / 2:
        raise InputError(
            f"{source}: the subcarriers run from {low:g} to {high:g}, and must be whole numbers "
            f"of the {size} in ofdm.subcarriers; set that and ofdm.bandwidth_hz, or give "
            "frequency_hz"
        )
    if low < 0:
        return numbers

    def roughness(at: Real) -> float:
        slopes = _slopes(at, h, ~_is_empty(at, source.numerology))[1]
        return float((abs(slopes) ** 2).sum((0, 1)).max(initial=0))

    counted = numbers - (high == size and low > 0)  # from 1, as MATLAB does
    rising, wrapped = numbers - np.ceil((low + high) / 2), counted - size * (counted >= size / 2)
    at, order = rising, f"to rise across the band, with {low - rising[0]:g} at the carrier"
    if counted[0] <= 1 and counted[-1] == size - 1 and high - low < size:
        # In FFT order the last is next to the first, and the band's edges meet in the middle.
        gap = wrapped.min() + size - wrapped.max()
        if gap > 2 or roughness(wrapped) <= JUMP * roughness(rising):
            at, order = wrapped, "in FFT order, with the upper half below the carrier"
    source.notes.append(
        f"subcarriers {low:g} to {high:g} are taken {order}; if not, number them with signs"
    )
    return np.asarray(at)


def _complete(source: Source, h: Complex) -> Mask:
    """Say which points have every user and frequency."""
    has = np.asarray(np.isfinite(h).all(2))
    worst = np.argsort(has.sum(0), kind="stable")
    lacking = listed(source.users[k] for k in worst if not has[:, k].all())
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
    return kept


def _points(source: Source, fields: Fields) -> Real:
    """Give each row's point (x, y) in wavelengths."""
    given = [axis for axis in AXES if axis in fields.values]
    if any(fields.columns[axis].unit != "wavelengths" for axis in given):
        source.note_default_carrier("metres become wavelengths")
    points = np.zeros((len(fields.values["user"]), 3))
    for axis in given:
        points[:, AXES.index(axis)] = fields.scaled(axis, source.numerology)
    if (varies := np.ptp(points, axis=0) > 0).all():
        raise InputError(f"{source}: x, y and z all vary, and a scan is a plane; keep two of them")
    if varies[2]:
        source.notes.append(f"z is taken as {AXES[int(varies[0])]}, which does not vary")
        points[:, int(varies[0])] = points[:, 2]
    return points[:, :2]
