"""From a scan's table, arrays or Touchstone files to the channel that the user asked for."""

import io
import itertools
import re
from pathlib import Path

import numpy as np

from ofdmfas.channel.scan import Scan, band_power, fit_delays
from ofdmfas.errors import InputError, blaming, listed, refusing
from ofdmfas.io.paths.source import Source
from ofdmfas.io.paths.tables import GAINS, PATHS, USERS, gains_of, number_users
from ofdmfas.io.tables.columns import AXES, Column, Fields, Schema, vocabulary
from ofdmfas.io.tables.table import TABLES, read_table
from ofdmfas.io.text import check_expanded, library, read_text
from ofdmfas.numerics.arrays import Complex, Mask, Real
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
    "carrier": "carrier carrierfrequency centerfrequency centrefrequency fc",
    "subcarrier": "subcarrier subcarriers subcarrierindex",
}
POINTS = USERS | {axis: axis for axis in AXES}
SCAN = Schema(
    vocabulary(POINTS | _NAMES),
    needs=[GAINS, [("x",), ("y",)]],
    optional=("user", *AXES, "frequency", "subcarrier", "carrier"),
    advice="a scan has user, x_m and y_m (or _mm, _wavelengths), and h_re and h_im (or magnitude "
    "or magnitude_db, with phase_deg); across frequency, also subcarrier or frequency_hz",
    spare=("angledeg", "anglerad"),  # which may be a turntable's
)
_FILE = re.compile(r"[^.].*\.(s\d\d?p|ts)", re.IGNORECASE)
_AXIS = r"(?:(?<![a-z])|(?<=mm)|(?<=cm))([xyz])"
_COORDINATE = re.compile(rf"(?i){_AXIS}[_=]?([-+]?\d+(?:[.,p]\d+)?)_?(mm|cm|m|wavelengths)?")
_LIST = Schema(
    vocabulary(POINTS | {"file": "file filename", "parameter": "parameter sparameter"}),
    needs=[[("file",)], [("x",), ("y",)]],
    optional=("user", "parameter", *AXES),
    advice="list the files in a table beside them, such as points.csv, with the columns file, "
    "user, x_mm and y_mm",
)

Shape = tuple[int, ...]
# The order of axes that their lengths leave open, as meshgrid and Scan have them.
ORDER = ("z", "y", "x", "user", "frequency", "subcarrier", "carrier")
JUMP = 1.5  # times the roughness of the other order of subcarriers, which rules one out
MIDDLE = 6  # subcarriers each side of the carrier, where the wrong order has the band's edges
JUNK = 30  # times the power of the usual bend between neighbours, which no channel has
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
        return _scan_of(source, Fields.of_table(source.table, SCAN, source.notes))
    columns = SCAN.find(source.headings[0], str(source), source.notes)
    given = list(source.arrays.values())
    arrays = {quantity: given[column.position].squeeze() for quantity, column in columns.items()}
    if "gain" in arrays and arrays["gain"].dtype.kind != "c" and "phase" not in arrays:
        source.notes.append(f"{columns['gain'].name} is real, and is taken to have no phase")
    shape = next(array.shape for quantity, array in arrays.items() if quantity not in ORDER)
    starts = _axes(source, {q: array.shape for q, array in arrays.items()}, shape)
    arrays.setdefault("user", np.arange(shape[starts["user"]]) if "user" in starts else np.array(0))
    for quantity, start in starts.items():
        own = arrays[quantity].shape
        arrays[quantity] = arrays[quantity].reshape(own + (1,) * (len(shape) - start - len(own)))
    return _scan_of(source, Fields.of_arrays(str(source), columns, arrays))


def _axes(source: Source, shapes: dict[str, Shape], whole: Shape) -> dict[str, int]:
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
        raise InputError(
            f"{source}: the shapes {shapes} do not fit together; give h the shape (points, "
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


def is_touchstone(path: Path) -> bool:
    """Whether it is such a file, or a folder with any."""
    return any(_FILE.fullmatch(file.name) for file in (path.iterdir() if path.is_dir() else [path]))


def read_touchstone(source: Source) -> Scan:
    """Read S21 of each file, at the point that a table beside them gives, or else its name."""
    folder = source.path
    if not folder.is_dir():
        raise InputError(f"{source} is one point of a scan; give its folder, {folder.parent}")
    files = sorted(file.name for file in folder.iterdir() if _FILE.fullmatch(file.name))
    points = _listed(source) or _named(source, files)
    names = points.values["file"]
    points.refuse("file", ~np.isin(names, files), f"is none of the folder's {listed(files, 3)}")
    if unlisted := sorted({*files} - {*names}):
        source.notes.append(f"{listed(unlisted)} is left out, as {points.file} does not list it")
    check_expanded(source, sum((folder / name).stat().st_size for name in names))
    parameters = points.values.get("parameter", [""] * len(names))
    sweeps = [_sweep(folder / name, own) for name, own in zip(names, parameters, strict=True)]
    rows = np.repeat(range(len(names)), [len(hertz) for hertz, _ in sweeps])
    values = {"user": np.zeros(len(rows), int)} | {q: v[rows] for q, v in points.values.items()}
    values["frequency"], values["gain"] = map(np.concatenate, zip(*sweeps, strict=True))
    columns = {**points.columns, "frequency": Column(0, "frequency", "hz")}
    return _scan_of(source, Fields(points.file, columns, values, lambda _, at: names[rows[at]]))


def _listed(source: Source) -> Fields | None:
    """Read the folder's table with a column of files, if it has one."""
    beside = (file for file in sorted(source.path.iterdir()) if file.suffix.lower() in TABLES)
    tables = [read_table(f) for f in beside if f.stat().st_size and f.name[0] not in ".~"]
    tables = [t for t in tables if any({*_LIST.quantities(r.cells)} > {"file"} for r in t.top)]
    if len(tables) > 1:
        raise InputError(f"{listed(table.file for table in tables)} each list points; keep one")
    return Fields.of_table(tables[0], _LIST, source.notes) if tables else None


def _named(source: Source, files: list[str]) -> Fields:
    """Take each point from a name such as door_x0mm_y-12.5mm.s2p, whose rest is the user."""
    stems, mend = [Path(name).stem for name in files], f"rename the files, or {_LIST.advice}"
    found = [_COORDINATE.findall(stem.lower()) for stem in stems]
    units = {axis: unit for axis, _, unit in found[0]}
    for name, own in zip(files, found, strict=True):
        if not (units and all(units.values()) and [(a, u) for a, _, u in own] == [*units.items()]):
            like = "as in door_x0mm_y-12.5mm.s2p, with the axes and units of all others"
            raise InputError(f"{source}: {name} does not name its point {like}; {mend}")
    texts = np.array([[re.sub("[,p]", ".", number) for _, number, _ in own] for own in found])
    users = [re.sub(r"[\W_]+", "_", _COORDINATE.sub("", stem)).strip("_") or "0" for stem in stems]
    if np.char.startswith(texts, "-").all():
        raise InputError(f"{source}: a dash in {files[0]} may or may not be a minus; {mend}")
    if 1 < len(files) == len({*users}):
        raise InputError(f"{source}: no two names, less their points, give one user; {mend}")
    values = dict(zip(units, texts.astype(float).T, strict=True))
    values |= {"file": np.array(files, object), "user": np.array(users, object)}
    columns = {axis: Column(0, axis, unit) for axis, unit in units.items()}
    return Fields(str(source), columns, values, lambda _, index: files[index])


def _sweep(file: Path, parameter: str) -> tuple[Real, Complex]:
    """Give a file's frequencies in Hz, and one S-parameter at them."""
    reader = library("skrf.io.touchstone", "touchstone", file)
    stream = io.StringIO(text := read_text(file))
    stream.name = file.name
    if re.search(r"(?i)\[number of ports\]\s*0*[1-9]\d\d", text):
        raise InputError(f"{file} is over the limit of 99 ports")
    # On a damaged file, the parser raises many kinds.
    with refusing(f"{file} is damaged, or is no Touchstone file", "save it again", Exception):
        hertz, s = reader.Touchstone(stream).get_sparameter_arrays()
    if not len(hertz):
        raise InputError(f"{file} holds no sweep; measure it again, or delete it")
    ports = re.fullmatch(r"[sS](\d|\d+(?=,)),?(\d+)", parameter or "S21" * (s.shape[1] == 2))
    if not ports or not all(0 < int(port) <= s.shape[1] for port in ports.groups()):
        raise InputError(
            f"{file} has S11 to S{s.shape[1]}{s.shape[1]}; to say which is h, {_LIST.advice}, and "
            "a column parameter with entries such as S21"
        )
    return hertz.round(3), s[:, int(ports[1]) - 1, int(ports[2]) - 1].copy()


def _band(source: Source, fields: Fields) -> str:
    """Name the column that spans the band. One frequency beside subcarriers is the carrier."""
    given = [quantity for quantity in ("frequency", "carrier") if quantity in fields.values]
    stated = {quantity: np.unique(fields.scaled(quantity, source.numerology)) for quantity in given}
    swept = len(stated.get("frequency", ())) > ("subcarrier" in fields.values)
    for quantity in given[swept:]:
        if len(hertz := stated[quantity]) > 1 or not hertz[0] > source.numerology.bandwidth_hz:
            name = fields.columns[quantity].name
            raise InputError(f"{source}: {name} must be one carrier; mend it, or its unit")
        source.state_carrier(hertz.item())
    return "frequency" if swept else "subcarrier"


def _scan_of(source: Source, fields: Fields) -> Scan:
    """Gather the picked users' rows by point and frequency, and fit taps across frequency."""
    users, owner = number_users(fields)
    user, values = source.pick(users)[owner], gains_of(source, fields, turn=90)
    band = _band(source, fields)
    for quantity in fields.values.keys() & {*AXES, band}:
        placed = np.isfinite(fields.values[quantity])
        lost = (user >= 0) & np.isfinite(values) & ~placed
        fields.refuse(quantity, lost, "or an empty cell is no place for h; fill it in")
        user[~placed] = -1
    fields, values, user = fields.only(user >= 0), values[user >= 0], user[user >= 0]
    if not np.isfinite(values).any():
        raise InputError(f"{source} has no value of h")
    point = np.zeros(len(user), int)
    for axis in filter(fields.values.__contains__, AXES[::-1]):  # whatever the order of the rows
        distinct, which = np.unique(fields.values[axis].round(9), return_inverse=True)
        _, first, point = np.unique(point * len(distinct) + which, True, True)
    tones, tone = np.unique(fields.scaled(band, source.numerology), return_inverse=True)
    shape = len(first), len(source.users), len(tones)
    limits.check_elements(points=shape[0], users=shape[1], frequencies=shape[2])
    cell, measured = np.ravel_multi_index((point, user, tone), shape), np.isfinite(values)
    cells, which, counts = np.unique(cell[measured], return_inverse=True, return_counts=True)
    h, parts = np.full(shape, np.nan, complex), (values[measured].real, values[measured].imag)
    h.flat[cells] = (np.bincount(which, parts[0]) + 1j * np.bincount(which, parts[1])) / counts
    at, kept = _offsets(source, band, tones, h)
    measured[measured] = counts[which] > 1
    if (again := measured & kept[tone]).any():
        scatter = abs(values[again] - h.flat[cell[again]]) ** 2
        if scatter.sum() > ALIKE * (abs(values[again]) ** 2).sum():
            one, *_, other = np.flatnonzero(cell == cell[again][scatter.argmax()]).tolist()
            raise InputError(
                f"{source}, {fields.where('', other)} repeats the user, point and frequency of "
                f"{fields.where('', one)} with quite another h; keep one, or name the column that "
                "tells them apart subcarrier, frequency_hz or y_m"
            )
        source.notes.append(f"{again.sum():,} rows share a user, point and frequency: averaged")
    whole, grid = _complete(source, h[..., kept]), source.numerology
    points, gains = _points(source, fields)[first[whole]], h[whole][..., kept]
    delay: Real = np.zeros((len(source.users), 1))
    with blaming(f"{source}: "):
        if kept.sum() > 1:
            delay, gains, notes = fit_delays(gains, at[kept], grid, source.reading.remove_delay)
            source.notes += notes
        gains = source.normalized(gains, lambda own: band_power(own, delay, grid))
        return Scan(points, gains, delay=delay)


def _offsets(source: Source, band: str, tones: Real, h: Complex) -> tuple[Real, Mask]:
    """Convert sorted tones to subcarrier spacings from the carrier, and say which hold data."""
    # Wi-Fi cards write 0 for the subcarriers that they leave empty, or else junk.
    kept = np.asarray((abs(h) > 0).any((0, 1)) | ~(abs(h) > 0).any())
    at, h = np.zeros(len(tones)), np.where(np.isnan(h[..., kept]).any(2, keepdims=True), 0, h)
    if band == "frequency":
        at[kept] = _of_frequencies(source, tones[kept])
    elif kept.sum() > 1:
        at[kept] = _of_subcarriers(source, tones[kept], h[..., kept])
    steps = np.diff(np.sort(at[kept]))
    on_grid = len(steps) > 7 and np.allclose(at, at.round(), 0, 1e-3) and np.median(steps) < 2.5
    empty = np.isin(at.round(), source.numerology.indices[~source.numerology.active])
    if not (kept := kept & ~(on_grid & empty)).all():
        source.notes.append(
            f"{(~kept).sum():,} of {len(tones):,} frequencies are left out, as the run leaves them "
            "empty, or h is 0 or missing there at every point"
        )
    if on_grid and kept.sum() > 16:
        order = np.flatnonzero(kept)[at[kept].argsort()]
        bends = (abs(np.diff(np.diff(h[..., order]) / np.diff(at[order]))) ** 2).sum((0, 1))
        usual = max(JUNK * np.median(bends), np.median((abs(h[..., kept]) ** 2).sum((0, 1))))
        if len(junk := tones[order[1:-1][bends > usual]]):
            raise InputError(
                f"{source}: h jumps at {listed(f'{tone:.12g}' for tone in junk)}, as where a Wi-Fi "
                "card writes junk on empty subcarriers; set ofdm.preset=wifi-20 and your channel's "
                "ofdm.carrier_hz, or at 40 and 80 MHz ofdm.guard=6 and ofdm.nulls=[-1,0,1]"
            )
    return at, kept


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
        middle = middle if above - middle > 0.51 * spacing else above
        source.state_carrier(middle, hertz[[0, -1]].tolist())
        hertz = hertz - source.numerology.carrier_hz
    elif hertz[0] >= 0 and len(hertz) > 1:
        source.notes.append(
            "the frequencies are taken as offsets from the carrier, though none is negative; "
            "if they count from the band's edge, subtract their middle"
        )
    return hertz / spacing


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

    counted = numbers - (high == size and low > 0)  # from 1, as MATLAB does
    rising, wrapped = numbers - np.ceil((low + high) / 2), counted - size * (counted >= size / 2)
    at, order = rising, f"to rise across the band, with {low - rising[0]:g} at the carrier"
    if counted[0] <= 1 and counted[-1] == size - 1 and high - low < size:
        # In FFT order the last is next to the first, and the band's edges meet in the middle.
        gap, grid = wrapped.min() + size - wrapped.max(), source.numerology
        odds = np.inf if gap > 2 else _roughness(rising, h, size) / _roughness(wrapped, h, size)
        # With every subcarrier in use, the two orders deal out the same values.
        if 1 / JUMP < odds < JUMP and not grid.active.all():
            raise InputError(
                f"{source}: subcarriers {low:g} to {high:g} may be in FFT order or rise across "
                f"the band, as h fits both; number them with signs, from {-size // 2}"
            )
        if odds > 1 / JUMP:
            at, order = wrapped, "in FFT order, with the upper half below the carrier"
    source.notes.append(
        f"subcarriers {low:g} to {high:g} are taken {order}; if not, number them with signs"
    )
    return np.asarray(at)


def _roughness(at: Real, h: Complex, size: int) -> float:
    """Say how badly h about the carrier fits the echoes of the rest of the band: 1 if it fits."""
    # They are learnt between the carrier and the edges, which either order has alike, with no junk.
    taper = 1 + np.cos(np.pi * np.clip(6 * abs(at) / size - 1.5, -1, 1))
    far, near = h * taper, (at != 0) & (abs(at) <= MIDDLE)
    pairs = (np.intersect1d(at + lag, at, return_indices=True) for lag in range(2 * MIDDLE + 1))
    alike = np.array([np.vdot(far[..., lower], far[..., upper]) for _, lower, upper in pairs])
    alike[0] *= 1 + 1e-5  # for a file without noise
    lags, own = np.subtract.outer(at[near], at[near]), h[..., near].reshape(h[..., 0].size, -1).T
    expected = np.r_[alike, alike[:0:-1].conj()][lags.astype(int)]
    distance = np.vdot(own, np.linalg.pinv(expected) @ own).real * (taper**2).sum()
    return max(float(distance) / max(len(own), 1), 1)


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
        count = f"{(~kept).sum():,} of {len(kept):,} points"
        source.notes.append(f"{count} are left out, as h is missing there for user {lacking}")
    return kept


def _points(source: Source, fields: Fields) -> Real:
    """Give each row's point (x, y) in wavelengths."""
    if any(fields.columns[axis].unit != "wavelengths" for axis in fields.columns.keys() & AXES):
        source.note_default_carrier("metres become wavelengths")
    points = np.column_stack([fields.scaled(axis, source.numerology) for axis in AXES])
    if (varies := np.ptp(points, axis=0) > 0).all():
        raise InputError(f"{source}: x, y and z all vary, and a scan is a plane; keep two of them")
    if varies[2]:
        source.notes.append(f"z is taken as {AXES[int(varies[0])]}, which does not vary")
        points[:, int(varies[0])] = points[:, 2]
    return points[:, :2]
