"""Control updates, and the queue in which they wait for their tick."""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from ofdmfas.compat import StoredNames


@attrs.frozen(eq=False)
class Update:
    """Values that the block named ``source`` pushed. They all apply from ``tick`` on."""

    tick: int
    source: str
    values: Mapping[str, Any] = attrs.field(converter=StoredNames)


class Delivery(NamedTuple):
    """An update for ``hearers``, the blocks of one lag. ``targets`` take each value."""

    update: Update
    targets: Mapping[str, Iterable[str]]
    hearers: Sequence[str]


class UpdateQueue:
    """Pending deliveries by the run's clock, and in the order of their pushing within a tick."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, Delivery]] = []
        self._order = itertools.count()

    def add(self, time: int, delivery: Delivery) -> None:
        heapq.heappush(self._heap, (time, next(self._order), delivery))

    @property
    def next_time(self) -> int | None:
        return self._heap[0][0] if self._heap else None

    def due(self, time: int) -> Iterator[Delivery]:
        while self._heap and self._heap[0][0] <= time:
            yield heapq.heappop(self._heap)[2]
