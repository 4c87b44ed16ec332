"""The outcomes so far, and from them the trials still wanted."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import stdtrit

from ofdmfas.flows.studies.journal import Entry
from ofdmfas.flows.studies.plan import Plan, Point
from ofdmfas.flows.studies.trial import Measures
from ofdmfas.numerics.arrays import Integers, Real


class Interval(NamedTuple):
    """A mean of ``trials`` values, give or take ``margin``. What too few cannot give is NaN."""

    trials: int
    mean: float
    margin: float


def margin_of(variance: float, count: int) -> float:
    """Half the width of the interval on a mean."""
    return float(stdtrit(count - 1, 0.975)) * math.sqrt(variance / count)


def mean_of(values: Real) -> Interval:
    kept = values[~np.isnan(values)]
    count = len(kept)
    margin = margin_of(float(kept.var(ddof=1)), count) if count > 1 else math.nan
    return Interval(count, float(kept.mean()) if count else math.nan, margin)


def compare(values: Real, others: Real) -> tuple[Interval, Interval]:
    """The mean difference, and the ratio of the means in dB, over the trials that both have.

    The ratio's interval is the delta method's: to first order, the error of log(A / B) is the
    mean of a / A - b / B.
    """
    count = min(len(values), len(others))
    both = ~np.isnan(values[:count] + others[:count])
    a, b = values[:count][both], others[:count][both]
    if not (a.any() and b.any()):
        return mean_of(a - b), Interval(len(a), math.nan, math.nan)
    spread = mean_of(a / a.mean() - b / b.mean()).margin
    ratio = Interval(len(a), 10 * math.log10(a.mean() / b.mean()), 10 / math.log(10) * spread)
    return mean_of(a - b), ratio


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


class TrialTable:
    """A point stops at the first n for which trials 0 to n - 1 are precise enough.

    Later trials that happen to be done are left out, so n depends on neither the order of
    arrival nor interruptions.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, trials = plan, plan.study.trials
        self.failures: dict[tuple[int, int], str] = {}
        self.columns = (*Measures._fields, *plan.study.metrics)
        self.releases: list[str] = []
        self._values = np.full((len(plan.cases), trials, len(self.columns)), np.nan)
        self._sources = np.full((len(plan.cases), trials, 2), -1)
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

    def record(self, case: int, trial: int, outcome: Entry | str) -> None:
        """Take a trial, or why it failed. The first word on each counts."""
        if self._known[case, trial]:
            return
        self._known[case, trial] = True
        if isinstance(outcome, str):
            self.failures[case, trial] = outcome
        else:
            if outcome.release not in self.releases:
                self.releases.append(outcome.release)
            self._values[case, trial] = outcome.values
            self._sources[case, trial] = self.releases.index(outcome.release), outcome.offset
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
        """(trials, columns), with NaN for what failed or does not apply."""
        return self._values[self.plan.points[point][scheme], : self._counts[point]]

    def sources(self, point: Point, scheme: str) -> Integers:
        """(trials, 2): the place in ``releases`` and the offset in the journal, or -1."""
        return self._sources[self.plan.points[point][scheme], : self._counts[point]]

    def releases_used(self) -> list[str]:
        """Those that computed the trials in the tables."""
        cells = ((point, scheme) for point, cases in self.plan.points.items() for scheme in cases)
        used = {int(place) for cell in cells for place in np.unique(self.sources(*cell)[:, 0])}
        return sorted(self.releases[place] for place in used - {-1})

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
