"""A run's tags and antenna moves, gathered as SigMF annotations and capture segments."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from ofdmfas.io.sigmf.extension import any_numerology, channels_and_samples
from ofdmfas.io.sigmf.side_files import plain_value
from ofdmfas.numerics.arrays import Real
from ofdmfas.runtime import Spec
from ofdmfas.runtime.tags import Levels

LABELS = {"pilot": "sounding"}  # other tags are their own labels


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

    def __init__(self, spec: Spec, began: str | None = None) -> None:
        self._began = began
        self._channels, self._tick_samples = channels_and_samples(spec)
        self._numerology = any_numerology(spec)
        self.spatial = list(spec.axes)[:-1] == ["antenna"] and self._numerology is not None
        self.tags: set[str] = set()
        self.current: Levels = {}
        self._value_bytes = 0
        self._spans: list[_Span] = []
        self._open: dict[str, _Span] = {}
        self._layouts: list[tuple[int, Real | None]] = [(0, None)]
        self._skipped: dict[int, int] = {}  # a radio's samples that the file lacks, from a tick on

    @property
    def most_bytes(self) -> int:
        """A bound on the JSON of all segments and annotations."""
        name = 12 * max(map(len, self.tags), default=0)
        return (
            len(self._spans) * (200 + name)
            + self._value_bytes
            + (len(self._layouts) + len(self._skipped)) * (192 + 80 * self._channels)
        )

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
        if not self.spatial or value is None:
            return
        try:
            positions = np.asarray(value).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            return
        if positions.shape != (self._channels, 2) or not np.isfinite(positions).all():
            return
        if self._layouts[-1][0] == tick:
            self._layouts.pop()
        before = self._layouts[-1][1] if self._layouts else None
        if before is None or not np.array_equal(positions, before):
            self._layouts.append((tick, positions))

    def captures(self, ticks: int) -> Iterator[dict[str, Any]]:
        """The segments of the first ``ticks`` ticks. Each states all, as nothing carries over."""
        layouts, positions, skipped = dict(self._layouts), None, 0
        for tick in sorted(layouts.keys() | self._skipped):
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
                if positions is not None:
                    # In metres, on the plane across the boresight.
                    metres = (positions * self._numerology.wavelength).tolist()
                    points = [{"point": [0.0, y, z]} for y, z in metres]
                    segment["spatial:element_geometry"] = points
            yield segment

    def annotations(self, ticks: int) -> Iterator[dict[str, Any]]:
        """One annotation for each unbroken span of a tag within the first ``ticks`` ticks."""
        band = {}
        if grid := self._numerology:
            used, spacing = grid.indices[grid.active], grid.bandwidth_hz / grid.subcarriers
            low, high = (
                grid.carrier_hz + spacing * n for n in (used.min() - 0.5, used.max() + 0.5)
            )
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
