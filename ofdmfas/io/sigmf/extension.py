"""What we add to SigMF: metadata of a stream's spec, array and timeline, and binary side files.

The side files hold true sums, pilots, tags and applied updates. Each starts with one line of JSON
that gives its kind and version. Then come either rows of one shape, or records: a tick, some JSON,
and the raw arrays that the JSON describes. Both can be appended to, read as a stream, and read as
far as they go when cut short.
"""

import cmath
import functools
import json
import math
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import IO, Any

import attrs
import numpy as np

from ofdmfas.channel.coupling import IMPEDANCES, Coupling
from ofdmfas.errors import MALFORMED, InputError, notify, refusing
from ofdmfas.io.migrations import current_name, stored_name
from ofdmfas.io.sigmf.storage import Stored, reading
from ofdmfas.model import Numerology
from ofdmfas.model.pilots import TDM
from ofdmfas.model.ports import Ports
from ofdmfas.numerics.arrays import Array
from ofdmfas.runtime import Spec, Update
from ofdmfas.runtime.tags import Levels, Tags
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_number, check_whole, finite_array

VERSION = 1
_NUMERIC = "biufc"
_RECORD = struct.Struct("<QIQ")  # tick, bytes of JSON, bytes of arrays
_LONGEST_HEADER = 4096


def header(kind: str, row: Array | None = None) -> bytes:
    """A file's first line. A file of rows is given one row as an example."""
    fields: dict[str, Any] = {"format": f"ofdmfas.{kind}", "version": VERSION}
    if row is not None:
        fields |= {"dtype": row.dtype.str, "shape": row.shape}
    return f"{json.dumps(fields)}\n".encode()


def encode_update(update: Update) -> tuple[bytes, list[str]]:
    """An update's record, and the names of the values that are neither arrays nor plain data."""
    plain, arrays, unfit = {}, {}, []
    for name, given in update.values.items():
        value = given.item() if isinstance(given, np.generic) else given
        if isinstance(value, dict):  # such as a channel's variables
            value = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in value.items()}
        with suppress(TypeError, ValueError):
            plain[stored_name(name)] = json.loads(json.dumps(value, allow_nan=False))
            continue
        with suppress(TypeError, ValueError):
            if (array := np.asarray(value)).dtype.kind in _NUMERIC:
                arrays[stored_name(name)] = array
                continue
        unfit.append(name)
    layouts = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    fields = {"source": update.source, "values": plain, "arrays": layouts}
    return _record(update.tick, fields, b"".join(a.tobytes() for a in arrays.values())), unfit


def encode_tags(tick: int, levels: Levels) -> bytes:
    """The record which says that from ``tick`` on just these tags are set, with these values."""
    values = {name: plain_value(value) for name, value in levels.items() if value is not None}
    return _record(tick, list(levels), json.dumps(values).encode() if values else b"")


def plain_value(value: Any) -> Any:
    """A tag's value as JSON holds it: a complex one as [re, im], and one not finite as text."""
    if isinstance(value, float | complex) and not cmath.isfinite(value):
        return str(value)
    return [value.real, value.imag] if isinstance(value, complex) else value


def _record(tick: int, fields: Any, payload: bytes = b"") -> bytes:
    text = json.dumps(fields, separators=(",", ":")).encode()
    return _RECORD.pack(tick, len(text), len(payload)) + text + payload


def _layout(dtype: Any, shape: Any) -> tuple[np.dtype[Any], tuple[int, ...]]:
    parsed = np.dtype(str(dtype))
    if parsed.kind not in _NUMERIC or not all(type(size) is int and size >= 0 for size in shape):
        raise ValueError(f"no array has type {dtype} and shape {shape}")
    limits.check_elements(values=math.prod(shape))
    return parsed, tuple(shape)


class SideFile:
    """A side file's reader. Making one checks the first line."""

    def __init__(self, stored: Stored, kind: str) -> None:
        self.stored, self.kind = stored, kind
        with self._parsing(), self.stored.open() as file:
            line = file.readline(_LONGEST_HEADER)
            fields = json.loads(line)
            if fields["format"] != f"ofdmfas.{self.kind}":
                raise ValueError(f"its format is {fields['format']}")
            if fields["version"] > VERSION:
                raise InputError(
                    f"{self.stored.label} has format version {fields['version']}, and this "
                    f"release reads up to {VERSION}; upgrade ofdmfas"
                )
        self._start, self._fields = len(line), fields

    @functools.cached_property
    def row(self) -> Array:
        """In a file of rows: zeros with a row's shape and type."""
        with self._parsing():
            dtype, shape = _layout(self._fields["dtype"], self._fields["shape"])
            if len(shape) != 1 or not shape[0]:
                raise ValueError(f"a row cannot have shape {shape}")
        return np.zeros(shape, dtype)

    def __len__(self) -> int:
        """The number of whole rows."""
        return (self.stored.size - self._start) // self.row.nbytes

    def rows(self, file: IO[bytes], start: int, count: int) -> Array:
        """Up to ``count`` rows from the opened file."""
        row, count = self.row, max(min(count, len(self) - start), 0)
        with self._parsing():
            file.seek(self._start + start * row.nbytes)
            return np.frombuffer(file.read(count * row.nbytes), row.dtype).reshape(count, row.size)

    def read(self, start: int, count: int) -> Array:
        """A copy of up to ``count`` rows."""
        with reading(self.stored.label), self.stored.open() as file:
            return self.rows(file, start, count).copy()

    def updates(self) -> Iterator[Update]:
        """The updates, one at a time."""
        with self._parsing():
            for tick, fields, payload in self._records():
                values, offset = {current_name(k): v for k, v in fields["values"].items()}, 0
                for name, layout in fields["arrays"].items():
                    dtype, shape = _layout(*layout)
                    array = np.frombuffer(payload, dtype, math.prod(shape), offset).reshape(shape)
                    values[current_name(name)] = array if shape else array.item()
                    offset += array.nbytes
                yield Update(tick, fields["source"], values)

    def tags(self) -> Iterator[tuple[int, Levels]]:
        """Each tick at which the tags change, with those that are set from then on."""
        with self._parsing():
            for tick, names, payload in self._records():
                values = json.loads(payload or b"{}")
                plain = {k: complex(*v) if isinstance(v, list) else v for k, v in values.items()}
                yield tick, {str(name): plain.get(name) for name in names}

    def whole_ticks(self) -> int:
        """In a file that was cut short: the ticks at the start of which it still tells all."""
        if self.kind == "sums":
            return len(self)
        with self._parsing():
            return max((tick for tick, _, _ in self._records()), default=0)

    def _records(self) -> Iterator[tuple[int, Any, bytes]]:
        position, latest = self._start, 0
        with self.stored.open() as file:
            file.seek(position)
            while position + _RECORD.size <= self.stored.size:
                tick, text, payload = _RECORD.unpack(file.read(_RECORD.size))
                position += _RECORD.size + text + payload
                if position > self.stored.size:
                    return
                if tick < latest:
                    raise ValueError(f"tick {tick} follows tick {latest}")
                latest = tick
                yield tick, json.loads(file.read(text)), file.read(payload)

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        label, fault = self.stored.label, f"is damaged, or is not a file of {self.kind}"
        with (
            reading(label),
            refusing(f"{label} {fault}", "copy it again", *MALFORMED, struct.error),
        ):
            yield


class TagCursor:
    """Turns a stream of tag changes back into the tags of chunk after chunk."""

    def __init__(self, changes: Iterator[tuple[int, Levels]], names: list[str]) -> None:
        self._changes, self._names = changes, names
        self._tick = 0
        self._set: Levels = {}
        self._next = next(changes, None)

    def take(self, ticks: int) -> Tags:
        """Those on the next ``ticks`` ticks."""
        tags, first, end = Tags(ticks), self._tick, self._tick + ticks
        for name in self._names:
            tags._put(name, slice(0))
        while self._tick < end:
            stop = min(self._next[0], end) if self._next else end
            for name, value in self._set.items():
                tags._put(name, slice(self._tick - first, stop - first), value)
            self._tick = stop
            if self._next and self._next[0] == stop:
                self._set, self._next = self._next[1], next(self._changes, None)
        return tags


LEVELS = {"noise_variance": "ofdmfas:noise_variance", "power": "ofdmfas:pilot_power"}
MEND = "mend it, or take it out"
LABELS = {"pilot": "sounding"}  # other tags are their own labels
DISTANCES = np.arange(513) / 32  # wavelengths, at which a user's impedance is stored


# Both are optional, so any SigMF reader can take the samples without knowing them.
OFDMFAS = {"name": "ofdmfas", "version": "1.3.0", "optional": True}
SPATIAL = {"name": "spatial", "version": "1.1.0", "optional": True}
FIRST_FIELDS = {"subcarriers", "cp", "oversampling", "guard", "bandwidth_hz", "carrier_hz"}

# The core's other keys say how to read the samples.
FREE = ("author", "description", "hw", "license", "geolocation", "meta_doi", "data_doi")


def channels_and_samples(spec: Spec) -> tuple[int, int]:
    """A tick's size. The last axis is time, and all before it make the channels."""
    return math.prod(spec.shape[:-1]), math.prod(spec.shape[-1:])


def foreign_spec(axis: str, channels: int, grid: Numerology | None, tick: int | None) -> Spec:
    """Return the spec of bare samples, cut into ticks of that length or else into symbols."""
    if not (samples := tick or (grid and grid.symbol_samples)):
        raise InputError("nothing says how long a tick is; give numerology= or tick_samples=")
    axes, rate = {axis: channels, "sample": samples}, grid.sample_rate if grid else None
    return Spec(axes, domain="time", numerology=grid, sample_rate=rate)


def note_partial(whose: object, rest: int, samples: int) -> None:
    """Warn of the samples after the last whole tick, if there are any."""
    if rest:
        notify(f"{whose} ends with a partial tick, {rest:,} of {samples:,} samples; it is left out")


def any_numerology(spec: Spec) -> Numerology | None:
    return spec.numerology if isinstance(spec.numerology, Numerology) else None


def spec_fields(spec: Spec) -> dict[str, Any]:
    """The global fields from which ``read_spec`` restores a spec."""
    numerology = any_numerology(spec)
    ticks_a_second = numerology and numerology.sample_rate / numerology.symbol_samples
    rate = spec.sample_rate or (ticks_a_second and ticks_a_second * channels_and_samples(spec)[1])
    fields: dict[str, Any] = {"core:sample_rate": float(rate)} if rate else {}
    fields["ofdmfas:axes"] = [{"name": name, "size": size} for name, size in spec.axes.items()]
    fields["ofdmfas:delay"] = spec.delay
    if "pilot_plan" in spec.metadata:
        fields["ofdmfas:pilot_plan"] = stored_name(str(spec.metadata["pilot_plan"]))
    for name in LEVELS.keys() & spec.metadata:
        fields[LEVELS[name]] = np.asarray(spec.metadata[name], float).tolist()
    if numerology:
        stated = attrs.asdict(numerology).items()
        fields["ofdmfas:numerology"] = {k: v for k, v in stated if v or k in FIRST_FIELDS}
    return fields


def read_spec(fields: Mapping[str, Any]) -> Spec | None:
    """The recorded spec without its type and rate, or None in another tool's capture."""
    if "ofdmfas:axes" not in fields:
        return None
    with refusing("ofdmfas:axes or ofdmfas:numerology is damaged", MEND, TypeError, KeyError):
        axes = {str(axis["name"]): axis["size"] for axis in fields["ofdmfas:axes"]}
        grid = fields.get("ofdmfas:numerology")
        # Fields newer than the capture had their defaults, and a later minor version may add more.
        known = () if grid is None else FIRST_FIELDS | (attrs.fields_dict(Numerology).keys() & grid)
        numerology = None if grid is None else Numerology(**{key: grid[key] for key in known})
    for name, size in axes.items():
        check_whole(f"the size of {name} in ofdmfas:axes", size, 1)
    delay = fields.get("ofdmfas:delay", 0)
    check_whole("ofdmfas:delay", delay, -math.inf)
    plan = current_name(str(fields.get("ofdmfas:pilot_plan", TDM.name)))
    metadata: dict[str, Any] = {"pilot_plan": plan}
    if (variance := fields.get("ofdmfas:noise_variance")) is not None:
        check_number("ofdmfas:noise_variance", variance, 0)
        metadata["noise_variance"] = float(variance)
    if (power := fields.get("ofdmfas:pilot_power")) is not None:
        metadata["power"] = finite_array("ofdmfas:pilot_power", power)
    if coupling := read_coupling(fields):
        metadata["coupling"] = coupling
    return Spec(axes, domain="time", numerology=numerology, delay=delay, metadata=metadata)


def own_fields(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """As global fields. A key with no namespace goes into "user"."""
    fields = {}
    for given, value in metadata.items():
        key = str(given) if ":" in str(given) else f"{'core' if given in FREE else 'user'}:{given}"
        space, _, name = key.partition(":")
        if not re.fullmatch(r"[A-Za-z][\w-]*:[A-Za-z_]\w*", key, re.ASCII):
            raise InputError(
                f"the key {given!r} must be a name of letters, digits and _, or space:name"
            )
        if space in ("ofdmfas", "spatial") or (space == "core" and name not in FREE):
            raise InputError(
                f"{key} is written by the sink; give keys of your own, such as lab:room"
            )
        with refusing(
            f"{key} must be text, finite numbers, or lists and dicts", "convert it", *MALFORMED
        ):
            fields[key] = json.loads(
                json.dumps(value, allow_nan=False, default=lambda v: v.tolist())
            )
    return fields


def extensions_of(fields: Mapping[str, Any], *, spatial: bool) -> list[dict[str, Any]]:
    """SigMF asks that every namespace be declared."""
    spaces = {key.partition(":")[0] for key in fields} - {"core", "ofdmfas", "spatial"}
    own = [{"name": space, "version": "1.0.0", "optional": True} for space in sorted(spaces)]
    return [OFDMFAS, *[SPATIAL] * spatial, *own]


def timestamp(when: datetime | str) -> str:
    """In RFC 3339 and UTC, from "now", a datetime or ISO 8601. One with no zone is local."""
    mend = "give a datetime, or one like 2031-05-02T10:00Z"
    with refusing(f'start_time must be "now" or a time, not {when!r}', mend, *MALFORMED):
        moment = datetime.now(UTC) if when == "now" else when
        moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
        return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def array_fields(ports: Ports | None, coupling: Coupling | None) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if ports:
        fields["ofdmfas:ports"] = ports.points.tolist()
    if coupling:
        fields["ofdmfas:coupling"] = {"model": coupling.name}
    if coupling and not coupling.built_in:
        ohms = coupling.impedance(DISTANCES)
        table = {"distance": DISTANCES, "resistance": ohms.real, "reactance": ohms.imag}
        fields["ofdmfas:coupling"] |= {name: column.tolist() for name, column in table.items()}
    return fields


def read_coupling(fields: Mapping[str, Any]) -> Coupling | None:
    """A built-in one by name, and a user's from its table, which ends in no coupling."""
    if (stored := fields.get("ofdmfas:coupling")) is None:
        return None
    with refusing("ofdmfas:coupling is damaged, or of a later release", MEND, *MALFORMED):
        if "distance" not in stored:
            return Coupling(IMPEDANCES[stored["model"]])
        at, real, imaginary = (
            finite_array(name, stored[name]) for name in ("distance", "resistance", "reactance")
        )
        return Coupling(functools.partial(np.interp, xp=at, fp=real + 1j * imaginary, right=0))


@attrs.define
class _Span:
    tag: str
    start: int
    value: Any
    stop: int | None = None


class Timeline:
    """Spans and layouts in the order of their first ticks, so that nothing needs sorting.

    tags     the names seen so far, set or not
    current  the tags that are set
    """

    def __init__(self, spec: Spec, began: str | None = None, positions: Any = None) -> None:
        self._began = began
        self._channels, self._tick_samples = channels_and_samples(spec)
        self._numerology = any_numerology(spec)
        self.spatial = list(spec.axes)[:-1] == ["antenna"] and self._numerology is not None
        self.tags: set[str] = set()
        self.current: Levels = {}
        self._value_bytes = 0
        self._spans: list[_Span] = []
        self._open: dict[str, _Span] = {}
        self._layouts: dict[int, Any] = {}  # from a tick on
        self._skipped: dict[int, int] = {}  # a radio's samples that the file lacks, from a tick on
        self.move(0, positions)

    @property
    def located(self) -> bool:
        """Whether the antennas' places are known from the start, which ``spatial`` requires."""
        return 0 in self._layouts

    @property
    def most_bytes(self) -> int:
        """A bound on the JSON of all segments and annotations."""
        name = 12 * max(map(len, self.tags), default=0)
        segments = (1 + len(self._layouts) + len(self._skipped)) * (192 + 80 * self._channels)
        return len(self._spans) * (200 + name) + self._value_bytes + segments

    def set_tags(self, tick: int, levels: Levels) -> None:
        """From ``tick`` on, just these tags are set. A new value starts a new span."""
        for name, span in list(self._open.items()):
            if name not in levels or levels[name] != span.value:
                self._open.pop(name).stop = tick
        for name, value in levels.items():
            if name not in self._open:
                self._open[name] = _Span(name, tick, value)
                self._spans.append(self._open[name])
                self._value_bytes += 0 if value is None else 60 + 24 * len(str(value))
        if type(skipped := levels.get("skipped")) is int and skipped != self.current.get("skipped"):
            self._skipped[tick] = skipped
        self.current = levels

    def move(self, tick: int, value: Any) -> None:
        """Start a segment, if ``value`` is a new layout of this stream's antennas."""
        with suppress(TypeError, ValueError):
            positions = finite_array("r", value)
            if self.spatial and positions.shape == (self._channels, 2):
                self._layouts.pop(tick, None)
                if (points := positions.tolist()) != next(reversed(self._layouts.values()), None):
                    self._layouts[tick] = points

    def captures(self, ticks: int) -> Iterator[dict[str, Any]]:
        """The segments of the first ``ticks`` ticks. Each states all, as nothing carries over."""
        layouts, positions, skipped = self._layouts, list[Any](), 0
        for tick in sorted({0, *layouts, *self._skipped}):
            if tick >= max(ticks, 1):
                return
            positions, skipped = layouts.get(tick, positions), self._skipped.get(tick, skipped)
            segment: dict[str, Any] = {"core:sample_start": tick * self._tick_samples}
            if self._skipped:
                segment["core:global_index"] = max(tick * self._tick_samples + skipped, 0)
            if self._began and not tick:
                segment["core:datetime"] = self._began
            if self._numerology:
                segment["core:frequency"] = float(self._numerology.carrier_hz)
                if self.located:  # in metres, on the plane across the boresight
                    metres = self._numerology.wavelength
                    points = [{"point": [0.0, y * metres, z * metres]} for y, z in positions]
                    segment["spatial:element_geometry"] = points
            yield segment

    def annotations(self, ticks: int) -> Iterator[dict[str, Any]]:
        """One annotation for each unbroken span of a tag within the first ``ticks`` ticks."""
        band = {}
        if grid := self._numerology:
            used, spacing = grid.indices[grid.active], grid.bandwidth_hz / grid.subcarriers
            low, high = grid.carrier_hz + spacing * np.array([used.min() - 0.5, used.max() + 0.5])
            band = {"core:freq_lower_edge": float(low), "core:freq_upper_edge": float(high)}
        for span in self._spans:
            if span.start >= ticks:
                return
            stop = ticks if span.stop is None else min(span.stop, ticks)
            # The comment is what other viewers show.
            valued = {"core:comment": str(span.value), "ofdmfas:value": plain_value(span.value)}
            yield {
                "core:sample_start": span.start * self._tick_samples,
                "core:sample_count": (stop - span.start) * self._tick_samples,
                "core:label": LABELS.get(span.tag, span.tag),
                **band,
                **({} if span.value is None else valued),
            }
