"""The outcomes so far, and from them the trials still wanted."""

from collections.abc import Iterator

import attrs
import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.flows.studies.intervals import margin_of
from ofdmfas.flows.studies.plan import Plan, Point
from ofdmfas.flows.studies.trial import Measures, Outcome

FEWEST_TRIALS = 20  # before a point may stop; fewer can agree by luck


@attrs.define
class _Moments:
    """Welford's running mean and variance."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, value: float) -> None:
        self.count += 1
        step = value - self.mean
        self.mean += step / self.count
        self.squares += step * (value - self.mean)

    def within(self, precision: float) -> bool:
        if self.count < FEWEST_TRIALS:
            return False
        return margin_of(self.squares / (self.count - 1), self.count) <= precision * self.mean


class Ledger:
    """A point stops at the first n for which trials 0 to n - 1 are precise enough.

    Later trials that happen to be done are left out, so n depends on neither the order of
    arrival nor interruptions.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, trials = plan, plan.study.trials
        self.failures: dict[tuple[int, int], str] = {}
        self._values = np.full((len(plan.cases), trials, len(Measures._fields)), np.nan)
        self._known = np.zeros((len(plan.cases), trials), bool)
        self._counts = dict.fromkeys(plan.points, trials)
        self._judged = dict.fromkeys(plan.points, 0)
        self._moments = {
            p: {case: _Moments() for case in c.values()} for p, c in plan.points.items()
        }
        self._points_of: list[list[Point]] = [[] for _ in plan.cases]
        for point, cases in plan.points.items():
            for case in cases.values():
                self._points_of[case].append(point)

    def record(self, case: int, trial: int, outcome: Outcome) -> None:
        if trial >= self.plan.study.trials:
            return
        self._known[case, trial] = True
        if isinstance(outcome, str):
            self.failures[case, trial] = outcome
        else:
            self._values[case, trial] = outcome
        if precision := self.plan.study.precision:
            for point in self._points_of[case]:
                self._judge(point, precision)

    def wanted(self) -> Iterator[tuple[int, int]]:
        """Each missing (case, trial). Every case gets a trial before any gets the next."""
        for trial in range(self.plan.study.trials):
            cases = [case for case in range(len(self._known)) if trial < self._needs(case)]
            if not cases:
                return
            yield from ((case, trial) for case in cases if not self._known[case, trial])

    @property
    def missing(self) -> int:
        """How many trials are left, unless more points stop early."""
        needed = (known[: self._needs(case)] for case, known in enumerate(self._known))
        return sum(len(known) - int(np.count_nonzero(known)) for known in needed)

    def measures(self, point: Point, scheme: str) -> Real:
        """(trials, fields of Measures), with NaN for what failed or does not apply."""
        return self._values[self.plan.points[point][scheme], : self._counts[point]]

    def _needs(self, case: int) -> int:
        return max(self._counts[point] for point in self._points_of[case])

    def _judge(self, point: Point, precision: float) -> None:
        moments = self._moments[point]
        while (trial := self._judged[point]) < self._counts[point]:
            if not all(self._known[case, trial] for case in moments):
                return
            for case, running in moments.items():
                if (case, trial) not in self.failures:
                    running.add(float(self._values[case, trial, 0]))
            self._judged[point] += 1
            if all(running.within(precision) for running in moments.values()):
                self._counts[point] = trial + 1
