"""From a scan's table or arrays to the channel that the user asked for."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from ofdmfas.channel.scan import Scan, band_power, fit_delays
from ofdmfas.errors import InputError, blaming, listed
from ofdmfas.io.paths.columns import Column, meaning_of
from ofdmfas.io.paths.source import ARRAY_SUFFIXES, Source, amplitude, like_radians, picked_users
from ofdmfas.io.paths.tables import Where, complex_in, headed_table, number_users, where_in
from ofdmfas.io.tables.cells import is_missing
from ofdmfas.io.tables.table import plain_name
from ofdmfas.io.tables.totals import is_summary
from ofdmfas.model.numerology import SPEED_OF_LIGHT
from ofdmfas.numerics.arrays import Array, Complex, Integers, Mask, Real
from ofdmfas.validation import limits

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
AXES = ("x", "y", "z")
# Tried in order.
H_FORMS = [("h_re", "h_im"), ("h",), ("magnitude", "phase"), ("decibels", "phase")]
_LENGTHS = {unit: unit for unit in METRES} | dict.fromkeys(["metres", "meters"], "m")
_LENGTHS |= dict.fromkeys(["wavelengths", "wavelength", "lambda", "\u03bb"], "wavelengths")
_PARTS = {
    ("h_re", ""): "re real",
    ("h_im", ""): "im imag",
    ("magnitude", ""): "magnitude mag abs amplitude amp",
    ("decibels", ""): "db magnitudedb magdb amplitudedb",
    ("phase", "rad"): "phaserad phaseradians",
    ("phase", "deg"): "phasedeg phasedegrees",
    ("phase", ""): "phase",
}
_MEANINGS = {
    **{h + name: m for m, names in _PARTS.items() for name in names.split() for h in ("", "h")},
    **{h + name: m for m, ns in _PARTS.items() for name in ns.split() for h in ("gain", "s21")},
    **dict.fromkeys(["h", "s21"], ("h", "")),
    **{axis + name: (axis, unit) for axis in AXES for name, unit in (_LENGTHS | {"": ""}).items()},
    **{f + unit: ("frequency", unit) for f in ("frequency", "freq", "f") for unit in (*HERTZ, "")},
    **dict.fromkeys(["subcarrier", "subcarriers", "subcarrierindex"], ("subcarrier", "")),
}
_UNITS: dict[str, tuple[str, ...]] = dict.fromkeys(AXES, ("m", "mm", "wavelengths"))
_UNITS |= {"phase": ("deg", "rad"), "frequency": ("hz", "ghz")}
_FORMS = (
    "a scan has user, x_m and y_m (or _mm, _wavelengths), and h_re and h_im (or magnitude or "
    "magnitude_db, with phase_deg); across frequency, also subcarrier or frequency_hz"
)

# The order of axes that their lengths leave open, as meshgrid and Scan have them.
ORDER = ("z", "y", "x", "user", "frequency", "subcarrier")

JUMP = 4  # times the power of a step between neighbours, beyond which it is the band's edge

ALIKE = 0.1  # of their power, by which repeated measurements may scatter


@attrs.frozen(eq=False)
class Rows:
    """``values`` by quantity, NaN where missing. ``where`` names a quantity's cell in a row."""

    users: list[str]
    owner: Integers
    values: dict[str, Array]
    columns: dict[str, Column]
    where: Where


def is_scan(source: Source) -> bool:
    if source.suffix in ARRAY_SUFFIXES:
        headers = [[key.rpartition(".")[2] for key in source.arrays]]
    else:
        headers = [row.cells[:1000] for row in source.table.top]
    meanings = (meaning for names in headers for name in names if (meaning := meaning_of(name)))
    # Every path file has a delay or a direction, and no scan has.
    of_paths = (quantity in ("delay", "theta", "zenith") for quantity, _ in meanings)
    return any(map(_is_of_scan, headers)) and not any(of_paths)


def assemble_scan(source: Source) -> tuple[Scan, list[str]]:
    """The scan, and its users' names."""
    reading, grid = source.reading, source.numerology
    for name in ("node", "step", "facing", "tx_power_dbm", "baseband"):
        if getattr(reading, name) is not None:
            raise InputError(f"{source} is a scan, which file.{name} does not apply to; drop that")
    rows = _of_arrays(source) if source.suffix in ARRAY_SUFFIXES else _of_table(source)
    picked = picked_users(rows.users, source)
    names = [rows.users[k] for k in picked]
    places, tones, h = _gathered(source, rows, picked)
    places, tones, h = _complete(source, names, places, tones, h)
    delay: Real = np.zeros((len(names), 1))
    carrier, gains = None, h
    if "frequency" in rows.columns:
        tones, carrier = _of_frequencies(source, tones * HERTZ[rows.columns["frequency"].unit])
    elif "subcarrier" in rows.columns:
        tones = _of_subcarriers(source, tones, h)
    points = _points(source, rows, places, carrier)
    with blaming(f"{source}: "):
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
    if silent := [name for k, name in enumerate(names) if not h[:, k].any()]:
        source.notes.append(
            f"h is 0 everywhere for user {listed(silent)}, and each such user adds 1 to the MSE; "
            "pick the others with file.users"
        )
    return scan, names


def count_known(names: Sequence[str]) -> int:
    return sum(_meaning(name) is not None for name in names)


def _is_of_scan(names: Sequence[str]) -> bool:
    """Whether they hold a position, or h by that name."""
    found = {meaning[0] for name in names if (meaning := _meaning(name))}
    return bool(found & {"x", "y"} or {"hre", "h"} & set(map(plain_name, names))) and len(found) > 1


def with_unit(name: str, unit: str) -> str:
    """A heading, with the unit from the row under it where that makes a known name."""
    return f"{name} {unit}" if plain_name(unit) and _meaning(name + unit) else name


def find_columns(names: Sequence[str], source: str, notes: list[str]) -> dict[str, Column]:
    """The column of each quantity that is used. The others get a note."""
    found: dict[str, Column] = {}
    for position, name in enumerate(names):
        if meaning := _meaning(name):
            quantity, unit = meaning
            if quantity in found:
                raise InputError(
                    f"{source}: {found[quantity].name!r} and {name!r} both give the {quantity}; "
                    "keep one"
                )
            found[quantity] = Column(position, name, unit)
    form = next((form for form in H_FORMS if found.keys() >= set(form)), None)
    if form is None or not found.keys() & {"x", "y"}:
        raise InputError(f"{source} has no {'x' if form else 'whole h'}; {_FORMS}")
    used = {"user", *AXES, *form, "frequency" if "frequency" in found else "subcarrier"}
    found = {quantity: column for quantity, column in found.items() if quantity in used}
    others = [name for name in names if name and name not in [c.name for c in found.values()]]
    unitless = [(q, column.name) for q, column in found.items() if q in _UNITS and not column.unit]
    for name in others:  # such as y_in, without which the scan would pass for a line
        stem = name.casefold().replace("(", "_").replace(" ", "_").partition("_")[0]
        unitless += [(stem, name)] * (stem in ("x", "y", "frequency") and stem not in found)
    for quantity, name in unitless:
        choices = " or ".join(f"{quantity}_{unit}" for unit in _UNITS[quantity])
        raise InputError(f"{source}: {name!r} names no known unit; rename it {choices}")
    if others:
        notes.append(f"left out: {listed(others)}")
    return found


def _meaning(name: str) -> tuple[str, str] | None:
    return ("user", "") if meaning_of(name) == ("user", "") else _MEANINGS.get(plain_name(name))


def _of_table(source: Source) -> Rows:
    table, header, rows, columns = headed_table(source, count_known, with_unit, find_columns)
    if not (rows := [row for row in rows if not all(map(is_missing, row.cells))]):
        raise InputError(f"{source}, line {header.line}: no points follow the header")
    labels = [row.cell(columns["user"].position) for row in rows]
    if is_summary(labels[-1]) and labels.count(labels[-1]) == 1:
        source.notes.append(f"line {rows.pop().line} is left out, as a summary of other rows")
        labels.pop()
    where = where_in(source, rows, columns)
    real = {q: column.position for q, column in columns.items() if q not in ("user", "h")}
    numbers = table.numbers(rows, list(real.values()), header, gaps=True)
    values: dict[str, Array] = dict(zip(real, numbers.T, strict=True))
    if "decibels" in real:  # where -inf is a null, and no gap
        silent = [row.cell(real["decibels"]).casefold() == "-inf" for row in rows]
        values["decibels"][silent] = -np.inf
    if "h" in columns:
        texts = enumerate(row.cell(columns["h"].position) for row in rows)
        values["h"] = np.array(
            [np.nan if _is_gap(text) else complex_in(text, where("h", i), "h") for i, text in texts]
        )
    return Rows(*number_users(labels, where), values, columns, where)


def _is_gap(cell: str) -> bool:
    return is_missing(cell) or "nan" in cell.casefold()


def _of_arrays(source: Source) -> Rows:
    """Each array is like h, or runs along some of its axes."""
    keys = list(source.arrays)
    columns = find_columns([k.rpartition(".")[2] for k in keys], str(source), source.notes)
    arrays = {q: source.arrays[keys[column.position]].squeeze() for q, column in columns.items()}
    for quantity, array in arrays.items():
        kinds = {"user": "iufUS", "h": "iufc"}.get(quantity, "iuf")
        if array.dtype.kind not in kinds or not array.size:
            kind = {"user": "numbers or strings", "h": "numbers"}.get(quantity, "real numbers")
            raise InputError(f"{source}, {columns[quantity].name} must be an array of {kind}")
    if "h" in arrays and arrays["h"].dtype.kind != "c":
        source.notes.append(
            f"{columns['h'].name} is real, and is taken as amplitudes with no phase"
        )
    parts = [quantity for quantity in arrays if quantity not in ORDER]
    shape = arrays[parts[0]].shape
    if arrays[parts[-1]].shape != shape:
        raise InputError(
            f"{source}: {' and '.join(columns[q].name for q in parts)} differ in shape"
        )
    starts = _axes(source, {q: arrays[q].shape for q in ORDER if q in arrays}, shape, columns)
    if "user" not in arrays:
        arrays["user"] = np.arange(shape[starts["user"]]) if "user" in starts else np.array(0)

    def spread(quantity: str, array: Array) -> Array:
        after = len(shape) - starts.get(quantity, 0) - array.ndim
        return np.broadcast_to(array.reshape(array.shape + (1,) * after), shape).ravel()

    def where(quantity: str, index: int) -> str:
        at = [int(i) for i in np.unravel_index(index, shape)]
        return f"{source}, {columns[quantity].name} at {columns[parts[0]].name}{at}"

    given = arrays.pop("user")
    labels, which = np.unique(given.ravel(), return_inverse=True)
    texts = np.char.decode(labels, "latin-1") if labels.dtype.kind == "S" else labels
    users, owner = number_users(
        [str(label).strip() for label in texts.tolist()], lambda *_: f"{source}, user"
    )
    values = {
        q: spread(q, array.astype(np.result_type(array, float))) for q, array in arrays.items()
    }
    return Rows(users, spread("user", owner[which].reshape(given.shape)), values, columns, where)


def _axes(
    source: Source,
    shapes: dict[str, tuple[int, ...]],
    whole: tuple[int, ...],
    columns: dict[str, Column],
) -> dict[str, int]:
    """The axis of h at which each array starts. One that is left over is the users'."""
    partial = {q: shape for q, shape in shapes.items() if shape not in ((), whole)}
    if any(shapes.get(axis) == whole for axis in AXES) and not partial:
        return {}
    options = [
        [at for at in range(len(whole)) if whole[at : at + len(shape)] == shape]
        for shape in partial.values()
    ]
    fits = []
    for choice in itertools.product(*options) if len(whole) <= len(ORDER) else ():
        starts = dict(zip(partial, choice, strict=True))
        # Coordinates may share their axes, as a list of points does.
        runs = {(q in AXES or q, at, len(partial[q])) for q, at in starts.items()}
        taken = [axis for _, at, count in runs for axis in range(at, at + count)]
        left = [] if whole in shapes.values() else sorted({*range(len(whole))} - {*taken})
        if len(set(taken)) == len(taken) and len(left) <= ("user" not in shapes):
            fits.append((len(left), starts | dict(zip(["user"], left, strict=False))))
    if not fits:
        given = ", ".join(f"{columns[q].name} {shape}" for q, shape in shapes.items())
        raise InputError(
            f"{source}: h has shape {whole}, which does not fit {given}; give h the shape (points, "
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


def _of_frequencies(source: Source, hertz: Real) -> tuple[Real, float | None]:
    """Sorted frequencies in subcarrier spacings from the carrier, and that if they tell it."""
    grid = source.numerology
    spacing = grid.bandwidth_hz / grid.subcarriers
    if 0 < abs(hertz).max() < spacing / 10:
        raise InputError(
            f"{source}: no frequency is over {abs(hertz).max():g} Hz; check the unit in the "
            "column's name, such as frequency_ghz, or set ofdm.bandwidth_hz"
        )
    if hertz[0] <= grid.bandwidth_hz:
        if hertz[0] >= 0 and len(hertz) > 1:
            source.notes.append(
                "the frequencies are taken as offsets from the carrier, though none is negative; "
                "if they count from the band's edge, subtract their middle"
            )
        return hertz / spacing, None
    carrier = grid.carrier_hz
    if not (source.has_carrier and hertz[0] <= carrier <= hertz[-1]):
        # With an even number of them, as with subcarriers, one more lies below the carrier.
        carrier = float(hertz[np.searchsorted(hertz, (hertz[0] + hertz[-1]) / 2 - 1e-3)])
        if abs(carrier - (middle := float(hertz[0] + hertz[-1]) / 2)) > 0.51 * spacing:
            carrier = middle
        if carrier != grid.carrier_hz:
            source.notes.append(
                f"the carrier is taken as {carrier / 1e9:.9g} GHz, the middle of the frequencies"
                + "; ofdm.carrier_hz can choose another among them" * (len(hertz) > 1)
            )
    return (hertz - carrier) / spacing, carrier


def _of_subcarriers(source: Source, numbers: Real, h: Complex) -> Real:
    """Signed numbers from sorted ones, which h (S, K, F) helps to tell the order of."""
    size, low, high = source.numerology.subcarriers, numbers[0], numbers[-1]
    if len(numbers) == 1:
        return np.zeros(1)
    if (numbers % 1).any() or high > (size if low >= 0 else size / 2) or low < -size / 2:
        raise InputError(
            f"{source}: the subcarriers run from {low:g} to {high:g}, and must be whole numbers "
            f"of the {size} in ofdm.subcarriers; set that and ofdm.bandwidth_hz, or give "
            "frequency_hz"
        )
    if low < 0:
        return numbers
    counted = numbers - (high == size and low > 0)  # from 1, as MATLAB does
    upper = int(np.searchsorted(counted, size / 2))
    if counted[0] <= 1 and counted[-1] == size - 1 and high - low < size:
        # In FFT order the last is next to the first, and the band's edges meet in the middle.
        around, across = ((abs(h[..., at] - h[..., at - 1]) ** 2).sum() for at in (0, upper))
        if around <= JUMP * across or counted[upper] - counted[upper - 1] > 2:
            source.notes.append(
                f"subcarriers {low:g} to {high:g} are taken in FFT order, with {numbers[upper]:g} "
                "and up below the carrier; if they rise across the band, number them with signs"
            )
            return np.asarray(counted - size * (counted >= size / 2))
    middle = np.ceil((low + high) / 2)
    source.notes.append(
        f"subcarriers {low:g} to {high:g} are taken to rise across the band, with {middle:g} at "
        "the carrier; if not, number them with signs"
    )
    return np.asarray(numbers - middle)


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
    if carrier is None and not source.has_carrier and METRES.keys() & set(units):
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
