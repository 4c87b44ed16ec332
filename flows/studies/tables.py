"""The rows of a sweep's tables."""

import csv
import functools
import itertools
import json
import math
import os
import re
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ofdmfas.flows.studies.channels import StudyPaths, one_a_trial
from ofdmfas.flows.studies.journal import Journal
from ofdmfas.flows.studies.plan import Point
from ofdmfas.flows.studies.study import Study, labels_of, text_of
from ofdmfas.flows.studies.trial import Case, Measures
from ofdmfas.flows.studies.trial_table import Interval, TrialTable, compare, mean_of
from ofdmfas.output.files import atomic
from ofdmfas.scenario.draws import is_model
from ofdmfas.scenario.keys import is_table_name
from ofdmfas.scenario.loading import reference_of
from ofdmfas.scenario.parts import is_part


def command_for(case: Case, trial: int, paths: StudyPaths) -> str:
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
        arguments += (
            f", paths={file!r}" if file else f", paths=study.paths{f'[{trial}]' * bool(listed)}"
        )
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


Row: TypeAlias = dict[str, Any]

DETAILS_FORMAT = 1
VERDICTS = {1: "passed", 0: "failed"}


def place_of(study: Study, point: Point, scheme: str) -> Row:
    """The columns that every table starts with."""
    each = {"varied": point.varied, "value": point.settings[point.varied]} if point.varied else {}
    grid = {key: point.settings[key] for key in study.grid}
    return {**each, **grid, "method": point.method, "scheme": scheme}


def result_rows(table: TrialTable) -> Iterator[Row]:
    """One a point, scheme and trial."""
    study = table.plan.study
    unused = () if "waveform" in study.methods else Measures._fields[1:]
    mixed = len(table.releases_used()) > 1
    for point, cases in table.plan.points.items():
        for scheme, case in cases.items():
            place, sources = place_of(study, point, scheme), table.sources(point, scheme)
            for trial, values in enumerate(table.measures(point, scheme)):
                row = place | {"trial": trial}
                row |= {
                    k: v
                    for k, v in zip(table.columns, values.tolist(), strict=True)
                    if k not in unused
                }
                row["error"] = table.failures.get((case, trial), "")
                if mixed:
                    row["release"] = "" if row["error"] else table.releases[sources[trial, 0]]
                if point.method == "waveform" and not row["error"]:
                    row["check"] = VERDICTS.get(row["check"], "not enforced")
                yield row


def summary_rows(table: TrialTable) -> Iterator[Row]:
    """One a point and scheme."""
    study, mixed = table.plan.study, len(table.releases_used()) > 1
    for point, scheme in itertools.product(table.plan.points, labels_of(study)):
        values = dict(zip(table.columns, table.measures(point, scheme).T, strict=True))
        mse = mean_of(values["mse"])
        row = place_of(study, point, scheme)
        row |= {"trials": mse.trials, "failed": len(values["mse"]) - mse.trials}
        row |= _columns("mse", mse)
        if "waveform" in study.methods:
            row |= {name: mean_of(values[name]).mean for name in ("mse_analytical", "data_share")}
            row["failed_checks"] = int((values["check"] == 0).sum())
        for name in study.metrics:
            row |= _columns(name, mean_of(values[name]))
        if mixed:
            places = set(table.sources(point, scheme)[:, 0].tolist()) - {-1}
            row["release"] = " ".join(sorted(table.releases[place] for place in places))
        yield row


def difference_rows(table: TrialTable) -> Iterator[Row]:
    """Each point and scheme against those that differ from it in one column, ``compared``.

    They are every earlier scheme, the first value of a key swept alone, and the previous value
    of each key of the grid and of the method.
    """
    study = table.plan.study
    cells = [
        (place_of(study, point, scheme), table.measures(point, scheme)[:, 0])
        for point, scheme in itertools.product(table.plan.points, labels_of(study))
    ]
    by_place = {tuple(place.values()): mse for place, mse in cells}
    for place, mse in cells:
        for column, against in _rivals(study, place):
            difference, ratio = compare(mse, by_place[tuple((place | {column: against}).values())])
            yield (
                place
                | {"compared": column, "against": against, "trials": difference.trials}
                | _columns("difference", difference)
                | _columns("ratio_db", ratio)
            )


def failure_rows(table: TrialTable) -> Iterator[Row]:
    """One a failed trial, with what repeats it."""
    plan = table.plan
    for point, cases in plan.points.items():
        for scheme, case in cases.items():
            for trial in np.flatnonzero(np.isnan(table.measures(point, scheme)[:, 0])).tolist():
                yield place_of(plan.study, point, scheme) | {
                    "trial": trial,
                    "error": table.failures[case, trial],
                    "command": command_for(plan.cases[case], trial, plan.study.paths),
                }


def write_details(path: Path, table: TrialTable, journal: Journal) -> None:
    """A line of JSON for each row of the results that has details, in their order."""
    study = table.plan.study
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        for point, scheme in itertools.product(table.plan.points, labels_of(study)):
            place = {"format_version": DETAILS_FORMAT, **place_of(study, point, scheme)}
            for trial, offset in enumerate(table.sources(point, scheme)[:, 1].tolist()):
                if offset >= 0 and (details := journal.details(offset)):
                    line = json.dumps(place | {"trial": trial} | details, default=text_of)
                    stream.write(f"{line}\n")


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
    if isinstance(value, str) and re.match(r"\s*[-+=@]", value):
        return f"'{value}"  # or a spreadsheet would take it for a formula
    return "" if isinstance(value, float) and math.isnan(value) else text_of(value)
