"""The metadata that we write: a stream's spec, its array, the user's words, and the timeline."""

import functools
import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import attrs
import numpy as np

from ofdmfas.channel.coupling import IMPEDANCES, Coupling
from ofdmfas.errors import MALFORMED, InputError, notify, refusing
from ofdmfas.io.migrations import current_name, stored_name
from ofdmfas.io.sigmf.side_files import plain_value
from ofdmfas.model import Numerology
from ofdmfas.model.pilots import TDM
from ofdmfas.model.ports import Ports
from ofdmfas.runtime import Spec
from ofdmfas.runtime.tags import Levels
from ofdmfas.validation.checks import check_number, check_whole, finite_array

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
            if self.spatial and (positions := finite_array("r", value)).shape == (
                self._channels,
                2,
            ):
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
