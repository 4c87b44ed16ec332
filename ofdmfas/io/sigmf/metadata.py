"""SigMF's sample formats, and its metadata: what other tools leave out is filled in, and noted."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas.errors import InputError, blaming, listed
from ofdmfas.io.sigmf.extension import OFDMFAS, SPATIAL, read_spec
from ofdmfas.numerics.arrays import Array, Complex
from ofdmfas.validation.checks import check_number, check_whole

_PATTERN = re.compile(r"([cr])(f16|f32|f64|[iu](?:8|16|32|64))(?:_([lb])e)?")


@attrs.frozen
class Datatype:
    """A format such as ``ci16_le``. ``component`` is one stored I or Q value."""

    name: str
    component: np.dtype[Any]

    @classmethod
    def parse(cls, name: Any) -> Self:
        """Without a stated byte order the format is little-endian."""
        match = _PATTERN.fullmatch(name.strip().lower()) if isinstance(name, str) else None
        if match is None:
            raise InputError(
                f"{name!r} is not a SigMF datatype; give c or r, then f32, f64, i32, i16, i8, "
                "u32, u16 or u8, then _le or _be, as in cf32_le for NumPy's complex64"
            )
        order = ">" if match[3] == "b" else "<"
        return cls(match[0], np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}"))

    @property
    def complex(self) -> bool:
        return self.name.startswith("c")

    @property
    def integer(self) -> bool:
        return self.component.kind != "f"

    @property
    def sample_bytes(self) -> int:
        return self.component.itemsize * (2 if self.complex else 1)

    @property
    def decoded(self) -> np.dtype[Any]:
        """The narrowest NumPy type that loses nothing."""
        return np.result_type(self.component, np.complex64 if self.complex else np.float32)

    @property
    def _full_scale(self) -> float:
        return 1.0 if self.component.kind == "f" else 2.0 ** (8 * self.component.itemsize - 1)

    def decode(self, raw: bytes, scale: float = 1.0) -> Array:
        """Flat samples. Integers are centred, and their full scale becomes ``scale``."""
        values = np.frombuffer(raw, self.component).astype(np.finfo(self.decoded).dtype)
        if self.component.kind == "u":
            values -= self._full_scale
        if scale != self._full_scale:
            values *= scale / self._full_scale
        return values.view(self.decoded)

    def encode(self, samples: Complex, scale: float = 1.0) -> tuple[Array, int]:
        """The components to store in a complex float or signed format, and the samples clipped."""
        values = np.ascontiguousarray(samples, self.decoded).view(np.finfo(self.decoded).dtype)
        if self.component.kind == "f":
            return (values if scale == 1 else values / scale).astype(self.component, copy=False), 0
        top = self._full_scale
        steps = np.rint(values * (top / scale))
        outside = ~((steps >= -top) & (steps < top))
        clipped = 0
        if outside.any():
            clipped = int(outside.reshape(-1, 2).any(axis=1).sum())
            steps = np.nan_to_num(steps).clip(-top, top - 1)
        return steps.astype(self.component), clipped


def look_mistyped(floats: Array) -> bool:
    """Bytes of another type, taken for floats, have exponents all over their range."""
    with np.errstate(all="ignore"):
        sizes = abs(floats[(floats != 0) & np.isfinite(floats)])
    return bool(len(sizes) and ((sizes < 1e-25) | (sizes > 1e15)).mean() >= 0.1)


Segment = Mapping[str, Any]
START, INDEX, FREQUENCY = "core:sample_start", "core:global_index", "core:frequency"
TIME = "core:datetime"
CHANNELS = 65_536

# A slip in one of these would change the samples read, without a word.
_LAYOUT_KEYS = (
    "core:num_channels",
    "core:sample_rate",
    "core:offset",
    "core:trailing_bytes",
    "core:header_bytes",
    "core:sha512",
    START,
)


class Metadata:
    """One recording's metadata. Segments and annotations are sorted, and count from sample 0."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self.fields: Mapping[str, Any] = document["global"]
        fields, self.notes = self.fields, list[str]()
        _check_extensions(fields.get("core:extensions"))
        if "core:datatype" not in fields:
            raise InputError("global has no core:datatype; add it, such as cf32_le")
        self.datatype = datatype = Datatype.parse(fields["core:datatype"])
        if "_" not in datatype.name and datatype.component.itemsize > 1:
            self.notes.append(f"{datatype.name} states no byte order, and is read as little-endian")
        self.captures = self._segments(document, "captures") or [{START: 0}]
        self.annotations = self._segments(document, "annotations")
        self.notes += _misspelt({*fields, *(key for capture in self.captures for key in capture)})
        self.channels = whole(fields, "core:num_channels", 1, low=1)
        check_whole("core:num_channels", self.channels, 1, CHANNELS)
        self.sample_rate = _positive(fields, "core:sample_rate")
        self.notes += _breaks(self.captures)
        self.scale = _positive(fields, "ofdmfas:scale") or 1.0
        self.spec = read_spec({k: _numbers(v) for k, v in fields.items() if "ofdmfas:" in k})

    def _segments(self, document: Mapping[str, Any], section: str) -> list[dict[str, Any]]:
        offset, notes = whole(self.fields, "core:offset", 0), self.notes
        from_file = any("core:offset" in note for note in notes)
        found = document.get(section) or []
        items = [found] if isinstance(found, dict) else found  # MATLAB unwraps a list of one
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise InputError(f"{section} must be a list of objects")
        for index, item in enumerate(items):
            if index and item.get(START) is None and "core:header_bytes" in item:
                raise InputError(f"{section}[{index}] has a header but no {START}; add it")
            with blaming(f"{section}[{index}]: "):
                item[START] = whole(item, START, offset)
        # Some tools state an offset, and count from the file all the same.
        ends = [item[START] + 1 if section == "captures" else _end(item) for item in items]
        if ends and (min(ends) if section == "captures" or from_file else max(ends)) <= offset:
            notes.append(
                f"{section} start before core:offset, and are taken to count from the file"
            )
        else:
            items = [item for item in items if _shifted(item, offset)]
        return sorted(items, key=lambda item: item[START])


def _number(value: Any) -> Any:
    """Some tools write 4 as "4" or 4.0."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = int(value) if value.strip().isdigit() else float(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _numbers(item) for key, item in value.items()}
    return [_numbers(item) for item in value] if isinstance(value, list) else _number(value)


def whole(fields: Mapping[str, Any], key: str, default: int, low: int = 0) -> int:
    """A field that counts something. Null is as good as absent."""
    value = fields.get(key)
    if type(value) is int and value >= low:
        return value
    value = default if value is None else _number(value)
    check_whole(key, value, low)
    return int(value)


def _positive(fields: Mapping[str, Any], key: str) -> float | None:
    if (value := _number(fields.get(key))) in (None, 0):
        return None
    check_number(key, value, 0)
    return float(value)


def _check_extensions(declared: Any) -> None:
    # Before SigMF 1.0 they were an object of names, which cannot make any of them required.
    for extension in declared if isinstance(declared, list) else ():
        if not isinstance(extension, dict):
            continue
        name, version = extension.get("name"), str(extension.get("version"))
        major = _number(version.lstrip("v").partition(".")[0])
        if name == OFDMFAS["name"] and not (isinstance(major, int) and major <= 1):
            raise InputError(
                f"it uses version {version} of the ofdmfas extension, and this release reads "
                f"{OFDMFAS['version']}; upgrade ofdmfas"
            )
        required = str(extension.get("optional")).lower() == "false"
        if required and name not in (OFDMFAS["name"], SPATIAL["name"]):
            raise InputError(
                f"it cannot be read without the extension {name!r}, which ofdmfas does not know. "
                'If the samples do not depend on it, set its "optional" to true'
            )


def _end(item: Mapping[str, Any]) -> int:
    return int(item[START] + whole(item, "core:sample_count", 1))


def _shifted(item: dict[str, Any], offset: int) -> bool:
    """Count from the file's first sample, and cut off what lies before it. False if all does."""
    item[START] -= offset
    if item[START] < 0 and item.get("core:sample_count") is not None:
        item["core:sample_count"] = _end(item)
        if item["core:sample_count"] <= 0:
            return False
    item[START] = max(item[START], 0)
    return True


def _misspelt(keys: set[str]) -> list[str]:
    notes = []
    for key in sorted(keys.difference(_LAYOUT_KEYS)):
        name = key.lower().strip()
        name = name if ":" in name else f"core:{name}"
        near = difflib.get_close_matches(name, _LAYOUT_KEYS, n=1, cutoff=0.9)
        if near and near[0] not in keys:
            notes.append(f"{key!r} is no SigMF key, and is ignored; did you mean {near[0]!r}?")
    return notes


def _breaks(captures: Sequence[Segment]) -> list[str]:
    """A note on the gaps between a recording's segments, and one on its retunings."""
    # Without a global index, a segment follows on from the one before.
    behind = [(c[START], i - c[START]) for c in captures if (i := _field(c, INDEX)) is not None]
    behind = [(0, 0), *behind] if behind and behind[0][0] > captures[0][START] else behind
    gaps = [f"{b - a:+,.0f} at sample {at:,}" for (_, a), (at, b) in pairwise(behind) if a != b]
    tuned = [(c[START], hertz) for c in captures if (hertz := _field(c, FREQUENCY)) is not None]
    moves = [f"to {b:,.0f} Hz at sample {at:,}" for (_, a), (at, b) in pairwise(tuned) if a != b]
    return [
        *[f"it has gaps, which are read across: {INDEX} jumps by {listed(gaps, 3)}"] * bool(gaps),
        *[f"it is retuned {listed(moves, 3)}, and is read as one stream"] * bool(moves),
    ]


def disagreements(members: Sequence[Sequence[Segment]]) -> Iterator[str]:
    """A note for each thing in which the segments of a collection's recordings differ."""
    for key, what in {FREQUENCY: "frequency", INDEX: "global index", TIME: "start time"}.items():
        stated = [tuple(_changes(captures, key)) for captures in members]
        if len({own for own in stated if own}) > 1:
            firsts = listed(dict.fromkeys(own[0][1] for own in stated if own), 3)
            yield f"the recordings differ in {what} ({firsts}), and may not belong together"


def _changes(captures: Sequence[Segment], key: str) -> Iterator[tuple[int, Any]]:
    last = None
    for capture in captures if key != TIME else captures[:1]:
        number = _field(capture, key)
        value = (str(capture.get(key) or "") or None) if number is None else number
        value = number - capture[START] if key == INDEX and number is not None else value
        if value is not None and value != last:
            yield capture[START], (last := value)


def _field(capture: Segment, key: str) -> float | None:
    return value if type(value := _number(capture.get(key))) in (int, float) else None
