"""Control updates, and the queue in which they wait for their tick."""

import heapq
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import attrs


@attrs.frozen(eq=False)
class Update:
    """Values that the block named ``source`` pushed. They all apply from ``tick`` on."""

    tick: int
    source: str
    values: Mapping[str, Any]


class UpdateQueue:
    """Pending updates by tick, and in the order of their pushing within a tick."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, Update]] = []
        self._order = itertools.count()

    def add(self, update: Update) -> None:
        heapq.heappush(self._heap, (update.tick, next(self._order), update))

    @property
    def next_tick(self) -> int | None:
        return self._heap[0][0] if self._heap else None

    def due(self, tick: int) -> Iterator[Update]:
        while self._heap and self._heap[0][0] <= tick:
            yield heapq.heappop(self._heap)[2]
