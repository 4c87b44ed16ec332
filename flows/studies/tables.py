"""A sweep's outcomes so far, the trials still wanted, and the rows of its tables."""

import csv
import functools
import json
import math
import os
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
from scipy.special import stdtrit

from ofdmfas.flows.studies.journal import Entry, Journal
from ofdmfas.flows.studies.plan import Plan, Point
from ofdmfas.flows.studies.study import Study, StudyPaths, labels_of, one_a_trial, text_of
from ofdmfas.flows.studies.trial import CHECKS, Case, Measures
from ofdmfas.numerics.arrays import Array, Integers, Real
from ofdmfas.output.files import atomic
from ofdmfas.scenario.draws import is_model
from ofdmfas.scenario.keys import is_table_name
from ofdmfas.scenario.loading import reference_of
from ofdmfas.scenario.parts import is_part

FEWEST_TRIALS = 20  # before a point may stop; fewer can agree by luck
STRIDE = 256  # flat trials of one case in a row

Row: TypeAlias = dict[str, Any]

DETAILS_FORMAT = 1
VERDICTS = {number: verdict for verdict, number in CHECKS.items()}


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


class Series(NamedTuple):
    """The trials of one scheme at one point.

    place     the columns that every table starts with
    values    (trials, columns), with NaN for what failed or does not apply
    releases  that computed each trial, by their places in the table's
    offsets   of their lines in the journal, or -1
    """

    place: Row
    case: int
    values: Real
    releases: Array
    offsets: Integers


class TrialTable:
    """A point stops at the first n for which trials 0 to n - 1 are precise enough.

    Later trials that happen to be done are left out, so n depends on neither the order of
    arrival nor interruptions.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, trials = plan, plan.study.trials
        self.failures: dict[tuple[int, int], str] = {}
        self._measures = len(Measures._fields) if "waveform" in plan.study.methods else 1
        self.columns = (*Measures._fields[: self._measures], *plan.study.metrics)
        self._values = np.full((len(plan.cases), trials, len(self.columns)), np.nan)
        self._known = np.zeros((len(plan.cases), trials), np.uint8)  # by its place in releases
        self.releases = {None: 0, "": 1}  # none is not run yet, and "" failed
        self._offsets = np.full(self._known.shape, -1)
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
        if isinstance(outcome, str):
            self.failures[case, trial], release = outcome, ""
        else:
            values, release, self._offsets[case, trial] = outcome
            self._values[case, trial] = values[: self._measures] + values[len(Measures._fields) :]
        self._known[case, trial] = self.releases.setdefault(release, len(self.releases))
        if precision := self.plan.study.precision:
            for point in self._points_of[case]:
                self._judge(point, precision)

    def wanted(self) -> Iterator[tuple[int, int]]:
        """Each missing (case, trial). Every case gets a trial, or a block, before any gets more."""
        stride = STRIDE if all(case.flat for case in self.plan.cases) else 1
        for first in range(0, self.plan.study.trials, stride):
            ends = [min(self._needs(case), first + stride) for case in range(len(self._known))]
            if max(ends) <= first:
                return
            for case, end in enumerate(ends):
                yield from ((case, t) for t in range(first, end) if not self._known[case, t])

    @property
    def missing(self) -> int:
        """How many trials are left, unless more points stop early."""
        needed = (known[: self._needs(case)] for case, known in enumerate(self._known))
        return sum(len(known) - int(np.count_nonzero(known)) for known in needed)

    def series(self) -> Iterator[Series]:
        """In the order of the tables' rows."""
        for point, cases in self.plan.points.items():
            settings, varied = point.settings, point.varied
            place: Row = {"varied": varied, "value": settings[varied]} if varied else {}
            place |= {key: settings[key] for key in self.plan.study.grid} | {"method": point.method}
            for scheme, case in cases.items():
                kept = np.s_[case, : self._counts[point]]
                arrays = self._values[kept], self._known[kept], self._offsets[kept]
                yield Series(place | {"scheme": scheme}, case, *arrays)

    def releases_used(self) -> list[str]:
        """Those that computed the trials in the tables."""
        return sorted(set().union(*map(self.releases_of, self.series())))

    def releases_of(self, series: Series) -> list[str]:
        return sorted(
            name for name, code in self.releases.items() if name and code in series.releases
        )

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


def result_rows(table: TrialTable) -> Iterator[Row]:
    """One a point, scheme and trial."""
    mixed = len(table.releases_used()) > 1
    for place, case, values, releases, _ in table.series():
        for trial, numbers in enumerate(values):
            row = place | {"trial": trial} | dict(zip(table.columns, numbers.tolist(), strict=True))
            row["error"] = table.failures.get((case, trial), "")
            if mixed:
                row["release"] = [*table.releases][releases[trial]]
            if place["method"] == "waveform" and not row["error"]:
                row["check"] = VERDICTS.get(row["check"], "not enforced")
            yield row


def summary_rows(table: TrialTable) -> Iterator[Row]:
    """One a point and scheme."""
    study, mixed = table.plan.study, len(table.releases_used()) > 1
    for series in table.series():
        values = dict(zip(table.columns, series.values.T, strict=True))
        mse = mean_of(values["mse"])
        row = series.place | {"trials": mse.trials, "failed": len(series.values) - mse.trials}
        row |= _columns("mse", mse)
        if "waveform" in study.methods:
            row |= {name: mean_of(values[name]).mean for name in ("mse_analytical", "data_share")}
            row["failed_checks"] = int((values["check"] == 0).sum())
        for name in study.metrics:
            row |= _columns(name, mean_of(values[name]))
        if mixed:
            row["release"] = " ".join(table.releases_of(series))
        yield row


def difference_rows(table: TrialTable) -> Iterator[Row]:
    """Each point and scheme against those that differ from it in one column, ``compared``.

    They are every earlier scheme, the first value of a key swept alone, and the previous value
    of each key of the grid and of the method.
    """
    by_place = {tuple(series.place.values()): series.values[:, 0] for series in table.series()}
    for series in table.series():
        for column, against in _rivals(table.plan.study, series.place):
            rival = by_place[tuple((series.place | {column: against}).values())]
            difference, ratio = compare(series.values[:, 0], rival)
            row = dict(series.place, compared=column, against=against, trials=difference.trials)
            yield row | _columns("difference", difference) | _columns("ratio_db", ratio)


def failure_rows(table: TrialTable) -> Iterator[Row]:
    """One a failed trial, with what repeats it."""
    for place, case, values, _, _ in table.series():
        for trial in np.flatnonzero(np.isnan(values[:, 0])).tolist():
            command = _command_for(table.plan.cases[case], trial, table.plan.study.paths)
            yield place | {"trial": trial, "error": table.failures[case, trial], "command": command}


def write_details(path: Path, table: TrialTable, journal: Journal) -> None:
    """A line of JSON for each row of the results that has details, in their order."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        for series in table.series():
            place = json.dumps({"format_version": DETAILS_FORMAT, **series.place}, default=text_of)
            for trial, offset in enumerate(series.offsets):
                if offset >= 0 and (details := journal.details(offset)):
                    stream.write(f'{place[:-1]}, "trial": {trial}, {details}}}\n')


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Stream rows to a file, with every digit of each number."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        for number, row in enumerate(rows):
            if number == 0:
                writer.writerow(row)
            writer.writerow(map(_cell, row.values()))


def _rivals(study: Study, place: Row) -> Iterator[tuple[str, Any]]:
    schemes = labels_of(study)
    yield from (("scheme", scheme) for scheme in schemes[: schemes.index(place["scheme"])])
    if study.each and place["value"] != (first := study.each[place["varied"]][0]):
        yield "value", first
    for column, values in {**study.grid, "method": study.methods}.items():
        if index := values.index(place[column]):
            yield column, values[index - 1]


def _columns(name: str, interval: Interval) -> Row:
    _, mean, margin = interval
    return {name: mean, f"{name}_low": mean - margin, f"{name}_high": mean + margin}


def _cell(value: Any) -> str:
    if isinstance(value, str):  # which a spreadsheet must not take for a formula
        return f"'{value}" if value.lstrip().startswith(("-", "+", "=", "@")) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else str(value)
    return str(value) if type(value) is int else text_of(value)


def _command_for(case: Case, trial: int, paths: StudyPaths) -> str:
    """A shell command, or a Python call if no command can."""
    settings = case.scenario.changes() | {"trial": trial}
    settings |= {
        k: part for k, part in case.scenario.code().items() if not is_table_name(settings[k])
    }
    verb = "optimize" if case.method == "formula" else "run"
    listed = one_a_trial(paths)
    given: Any = listed[trial] if listed else None if is_model(paths) else paths
    file = str(given) if isinstance(given, str | os.PathLike) else None
    texts = {k: reference_of(v) if is_part(v) else text_of(v) for k, v in settings.items()}
    in_python = case.scenario.aggregate.modem or case.hook or case.radio or callable(case.curve)
    if all(texts.values()) and not in_python and (file or given is None):
        words = ["ofdmfas", verb, *(["--paths", file] if file else [])]
        words += ["--certify"] * (case.curve == "global_bound")
        return shlex.join([*words, *(w for k, v in texts.items() for w in ("--set", f"{k}={v}"))])
    keys = ", ".join(f"{key!r}: {_python(value)}" for key, value in settings.items())
    arguments = f"flows.Scenario({{{keys}}})"
    if given is not None:
        of_study = "study.paths" + f"[{trial}]" * bool(listed)
        arguments += f", paths={repr(file) if file else of_study}"
    arguments += ", radio=radio" * bool(case.radio)
    if callable(case.curve):
        return f"{_python(case.curve)}(flows.problem({arguments}))"
    arguments += ", certify=True" * (case.curve == "global_bound")
    if case.scenario.aggregate.modem:
        return f'flows.aggregate(values, "sum", scenario={arguments})'
    if case.hook:
        return f"loop = flows.build_loop({arguments}); {_python(case.hook)}(loop); flows.run(loop)"
    return f"flows.{verb}({arguments})"


def _python(value: Any) -> str:
    if isinstance(value, functools.partial):
        keywords = "".join(f", {name}={_python(item)}" for name, item in value.keywords.items())
        return f"functools.partial({_python(value.func)}{keywords})"
    return text_of(value) if callable(value) else repr(value)
