"""Feeding a pool: cheap trials in batches, few in flight, and lost ones sent again."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TypeAlias

from ofdmfas.flows.studies.pools import Outcomes, Pool
from ofdmfas.flows.studies.trial import Case, Outcome

Task: TypeAlias = tuple[int, int]  # the case's place, and the trial's number
Finished: TypeAlias = list[tuple[int, int, Outcome]]

BATCH_SECONDS = 0.2  # long enough to hide the cost of sending, short enough to lose


class Dispatcher:
    """Yields finished batches.

    A dead worker takes innocent trials with it. So lost trials are first sent again singly, then
    with nothing else in flight, and only one that is lost even then has failed.
    """

    def __init__(self, pool: Pool, cases: Sequence[Case], trials: Iterator[Task]) -> None:
        self._pool, self._cases, self._trials = pool, cases, trials
        self._seconds = [math.inf] * len(cases)  # what each case's last trial took
        self._flying: dict[Future[Outcomes], tuple[list[Task], int]] = {}  # and times lost
        self._lost_once: deque[Task] = deque()
        self._lost_twice: deque[Task] = deque()

    def __iter__(self) -> Iterator[Finished]:
        self._fill()
        while self._flying:
            for future in wait(self._flying, timeout=1, return_when=FIRST_COMPLETED).done:
                yield self._land(future)
            self._fill()

    def _fill(self) -> None:
        while len(self._flying) < self._pool.window:
            if self._lost_twice:
                if not self._flying:
                    self._send([self._lost_twice[0]], losses=2)
                return
            if self._lost_once:
                self._send([self._lost_once.popleft()], losses=1)
            elif batch := self._next_batch():
                self._send(batch, losses=0)
            else:
                return

    def _next_batch(self) -> list[Task]:
        batch, seconds = [], 0.0
        for case, trial in self._trials:
            batch.append((case, trial))
            seconds += self._seconds[case]
            if seconds >= BATCH_SECONDS:
                break
        return batch

    def _send(self, batch: list[Task], losses: int) -> None:
        future = self._pool.submit(
            [(self._cases[case].only(trial), trial) for case, trial in batch]
        )
        self._flying[future] = batch, losses

    def _land(self, future: Future[Outcomes]) -> Finished:
        batch, losses = self._flying.pop(future)
        outcomes = self._pool.collect(future)
        if losses == 2:
            self._lost_twice.popleft()
        if outcomes is None:
            if losses == 2:
                return [(*batch[0], "its worker died every time, perhaps for lack of memory")]
            (self._lost_twice if losses else self._lost_once).extend(batch)
            return []
        finished: Finished = []
        for (case, trial), (outcome, seconds) in zip(batch, outcomes, strict=True):
            if not isinstance(outcome, str):  # a failure is quick, and says nothing of the next
                self._seconds[case] = seconds
            finished.append((case, trial, outcome))
        return finished
