"""What a sweep found, as it returns it and as it is read back from its folder."""

import csv
import functools
import io
import itertools
import json
import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import numpy as np

from ofdmfas.errors import MALFORMED, InputError, refusing, suggest
from ofdmfas.flows.studies.study import MOST_CELLS, Study, text_of
from ofdmfas.flows.studies.tables import DETAILS_FORMAT, Row, TrialTable, result_rows
from ofdmfas.io.text import opened
from ofdmfas.optimize.registry import is_own_scheme
from ofdmfas.output.display import Rows, Summary

DETAILS = ("seconds", "travel")
NO_NUMBERS = ("check", "error", "release")


@attrs.frozen(eq=False, kw_only=True)
class SweepResult(Summary):
    """A finished sweep. ``print`` it for a table; a notebook shows that with its figure.

    ``to_frame`` gives the trials to pandas, and ``to_latex`` the table to a paper. Rows are dicts.

    Attributes:
        study: The study that was run.
        folder: Where its files are, or None if nothing was written.
        summary: The rows of summary.csv.
        differences: The rows of differences.csv.
        failures: The rows of failures.csv, each with the ``command`` that repeats it.
        computed: How many trials this call ran; the others came from the journal.
        releases: The versions of ofdmfas that computed them all.
        warnings: The sweep's warnings. Each trial's own are in details.jsonl.

    Example:
        >>> from ofdmfas import flows
        >>> study = flows.Study(grid={"snr_db": [0, 10]}, schemes="fpa", trials=3)
        >>> result = flows.sweep(study, jobs=1)
        >>> result.computed, [row["snr_db"] for row in result.summary]
        (6, [0, 10])
    """

    _headline = ("study", "folder", "computed")

    _table: TrialTable = attrs.field(repr=False)
    study: Study
    folder: Path | None
    summary: list[Row] = attrs.field(repr=False)
    differences: list[Row] = attrs.field(repr=False)
    failures: list[Row] = attrs.field(repr=False)
    computed: int
    releases: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def to_frame(self) -> Any:
        """Give the trials as a pandas frame, with the columns of results.csv."""
        with refusing("a frame needs pandas", "pip install 'ofdmfas[pandas]'", ImportError):
            import pandas
        rows = result_rows(self._table)
        return pandas.DataFrame({k: _in_a_frame(v) for k, v in row.items()} for row in rows)

    def _tables(self) -> list[Rows]:
        study = self.study
        place = [*(["varied", "value"] if study.each else []), *study.grid, "method", "scheme"]
        lines = {tuple(row[key] for key in place): _line(row, place, study) for row in self.summary}
        for row in self.differences:
            ratio = _give_or_take(row, "ratio_db", "+.2f", ".2f")
            lines[tuple(row[key] for key in place)][f"vs {self._rival(row)}"] = ratio
        titles = list(dict.fromkeys(itertools.chain(*lines.values())))
        if len(study.methods) == 1:
            titles.remove("method")
        table = [titles, *([line.get(title, "") for title in titles] for line in lines.values())]
        return [table, [[note] for note in self._notes()]]

    def _picture(self) -> Any:
        from ofdmfas.flows import plots  # which import this module

        return plots.study(self)

    def _rival(self, row: Row) -> str:
        key = row["compared"]
        if key in ("scheme", "method"):
            return str(row["against"])
        if key == "value":
            return "first value"
        name = key.rpartition(".")[2] if len(self.study.grid) == 1 else key
        two = len(self.study.grid[key]) == 2
        return f"{name}={text_of(row['against'])}" if two else f"previous {name}"

    def _notes(self) -> list[str]:
        study = self.study
        ways = [f"by {' and '.join(study.methods)}"] * bool(study.schemes)
        ways += ["as each curve gives them"] * bool(study.curves)  # one may run its own waveform
        notes = [f"Means {', and '.join(ways)}, with 95% intervals."]
        if self.differences:
            notes.append("vs: the ratio of mean MSEs in dB, paired by trial; below 0 is better.")
        if failed := sum(row.get("failed_checks", 0) for row in self.summary):
            notes.append(f"Trials that failed the MSE check, marked in results.csv: {failed:,}.")
        own = [label for label, scheme in study.schemes.items() if is_own_scheme(scheme)]
        if own and "waveform" in study.methods and study.scenario.control.refit:
            notes.append(
                f"On the waveform, the b and w of {', '.join(own)} are refitted to each new CSI, "
                "unless control.refit is false."
            )
        if self.failures:
            notes.append(f"Failed trials, left out of the means: {len(self.failures):,}.")
        if len(self.releases) > 1:
            notes.append(f"Warning: {mixed_releases(self.releases)}.")
        where = f" Tables and figure are in {self.folder}" if self.folder else ""
        return [*notes, f"New trials: {self.computed:,}.{where}"]


Source: TypeAlias = Path | SweepResult


def _in_a_frame(value: Any) -> Any:
    """As ``pandas.read_csv`` has it: a number, a text, or missing."""
    return value if isinstance(value, int | float) else text_of(value) or math.nan


def mixed_releases(releases: Iterable[str]) -> str:
    return (
        f"these trials come from ofdmfas {' and '.join(releases)}, whose numbers may differ; the "
        "tables' release column says which. Use a new folder to keep to one"
    )


def _line(row: Row, place: list[str], study: Study) -> dict[str, str]:
    line = {key: text_of(row[key]) for key in [*place, "trials"]}
    line["MSE"] = _give_or_take(row, "mse", "#.4g", "#.2g")
    line |= {name: _give_or_take(row, name, "#.4g", "#.2g") for name in study.metrics}
    if "data_share" in row:
        line["data"] = "" if math.isnan(row["data_share"]) else f"{row['data_share']:.1%}"
    return line


def _give_or_take(row: Row, name: str, style: str, margin_style: str) -> str:
    mean, margin = row[name], row[f"{name}_high"] - row[name]
    if math.isnan(mean):
        return ""
    text = f"{mean:{style}}" + ("" if math.isnan(margin) else f" +- {margin:{margin_style}}")
    return text.rstrip(".")


@attrs.frozen(eq=False)
class Cell:
    """One scheme at one point: the tables' first columns, and one thing of each trial."""

    columns: list[str]
    key: tuple[str, ...]  # their texts
    trials: Any
    failed_checks: int = 0

    @functools.cached_property
    def place(self) -> Row:
        return dict(zip(self.columns, map(_value, self.columns, self.key), strict=True))


@attrs.frozen(eq=False)
class Stored:
    """``releases`` are given only if the trials come from several."""

    cells: list[Cell]
    releases: tuple[str, ...] = ()

    def values(self, column: str) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(cell.place[column] for cell in self.cells))

    @property
    def grid(self) -> dict[str, tuple[Any, ...]]:
        fixed = ("varied", "value", "method", "scheme")
        return {key: self.values(key) for key in self.cells[0].place if key not in fixed}

    @property
    def each(self) -> dict[str, tuple[Any, ...]]:
        keys = self.values("varied") if "varied" in self.cells[0].place else ()
        return {key: self.matching({"varied": key}).values("value") for key in keys}

    def holding(self, trials: Callable[[Cell], Any]) -> "Stored":
        """The same cells with another thing of each trial."""
        return Stored([attrs.evolve(c, trials=trials(c)) for c in self.cells], self.releases)

    def matching(self, place: Row) -> "Stored":
        kept = [cell for cell in self.cells if place.items() <= cell.place.items()]
        return attrs.evolve(self, cells=kept)

    def where(self, wanted: Mapping[str, Any]) -> "Stored":
        """The cells that a user picks, by one value or a list of them for each column."""
        left = self
        for key, given in wanted.items():
            if key in self.each:
                left, key = left.matching({"varied": key}), "value"
            elif key not in self.cells[0].place:
                known = [*self.cells[0].place, *self.each]
                raise InputError(f"the study does not vary {key!r}; {suggest(key, known)}")
            there = left.values(key) if left.cells else ()
            one = not isinstance(given, list | tuple) or text_of(tuple(given)) in there
            picked = [_value(key, _text(value)) for value in ([given] if one else given)]
            if not picked or any(value not in there for value in picked):
                listed = ", ".join(map(text_of, there))
                raise InputError(f"the study has no {key} = {_text(given)}; it has {listed}")
            left = attrs.evolve(left, cells=[c for c in left.cells if c.place[key] in picked])
        return left


def read_metric(source: Source, metric: str) -> Stored:
    """Each cell's values of a column of results.csv, or of one of ``DETAILS``."""
    stored = _read_results(source, metric)
    if metric in DETAILS:
        stored = _read_details(source, stored, metric, lambda x: float("nan" if x is None else x))
    return stored.holding(lambda cell: np.array(cell.trials)[np.isfinite(cell.trials)])


def read_pairs(source: Source, metric: str) -> Stored:
    """Each cell's (trials, 2): the first scheme's values at that point, and its own."""
    stored = _read_results(source, metric)
    first = stored.cells[0].key[-1]
    rivals = {c.key[:-1]: c.trials for c in stored.cells if c.key[-1] == first}

    def paired(cell: Cell) -> Any:
        rival = rivals.get(cell.key[:-1], ())
        both = np.array([*zip(rival, cell.trials, strict=False)]).reshape(-1, 2)
        return both[(both > 0).all(1) & (cell.key[-1] != first)]

    return stored.holding(paired)


def read_traces(source: Source) -> Stored:
    """Each cell's traces, as (iterations, best MSE by then)."""
    stored = _read_results(source, "seconds")
    traces = _read_details(
        source, stored, "trace", lambda x: np.array([x["iteration"], x["mse"]] if x else [], float)
    )
    return traces.holding(lambda cell: [*filter(len, cell.trials)])


def _check_metric(metric: str, columns: Iterable[str]) -> None:
    known = [name for name in (*columns, *DETAILS) if name not in NO_NUMBERS]
    if metric not in known:
        raise InputError(f"the study has no metric {metric!r}; {suggest(metric, known)}")


def _results_in(table: TrialTable, metric: str) -> Stored:
    _check_metric(metric, table.columns)
    cells, releases = [], table.releases_used()
    for place, _, values, *_ in table.series():
        columns = dict(zip(table.columns, values.T, strict=True))
        failed = int(np.sum(columns.get("check", 1) == 0))
        cells.append(Cell([*place], (*map(text_of, place.values()),), columns.get(metric), failed))
    return Stored(cells, tuple(releases) if releases[1:] else ())


def _read_results(folder: Source, metric: str) -> Stored:
    if isinstance(folder, SweepResult):
        return _results_in(folder._table, metric)
    file = folder / "results.csv"
    if not file.exists():
        raise InputError(f"{folder} holds no results.csv; name the folder of a finished sweep")
    cells: dict[tuple[str, ...], array[float]] = {}
    with opened(file) as stream, _blaming(file):
        rows = csv.reader(io.TextIOWrapper(stream, "utf-8-sig", newline=""))
        header, releases, failed = next(rows, []), set(), Counter[tuple[str, ...]]()
        width = header.index("trial")
        if header[width - 2 : width] != ["method", "scheme"]:
            raise ValueError("method and scheme must stand before trial")
        _check_metric(metric, header[width + 1 :])
        for row in filter(None, rows):
            named = dict(zip(header, row, strict=True))
            key = tuple(text.removeprefix("'") for text in row[:width])
            values = cells.setdefault(key, array("d"))
            failed[key] += named.get("check") == "failed"
            if metric in named:
                values.append(float(named[metric] or "nan"))
            releases.add(named.get("release", ""))
            if len(cells) > MOST_CELLS:
                raise ValueError(f"it has over {MOST_CELLS:,} points times schemes")
        if not cells:
            raise ValueError("it has no rows")
    found = [Cell(header[:width], key, own, failed[key]) for key, own in cells.items()]
    return Stored(found, tuple(sorted(releases - {""})))


def _read_details(
    source: Source, stored: Stored, name: str, convert: Callable[[Any], Any]
) -> Stored:
    folder = source.folder if isinstance(source, SweepResult) else source
    if not (folder and (file := folder / "details.jsonl").exists() and file.stat().st_size):
        raise InputError(
            f"{folder or 'a sweep with no out'} kept no {name} of its trials; run the study into a "
            "new folder"
        )
    columns = stored.cells[0].columns
    cells: dict[tuple[str, ...], list[Any]] = {cell.key: [] for cell in stored.cells}
    with opened(file) as stream, _blaming(file):
        for line in stream:
            row = json.loads(line)
            if row["format_version"] > DETAILS_FORMAT:
                raise InputError(
                    f"{file} has a format version over {DETAILS_FORMAT}; upgrade ofdmfas"
                )
            cells[tuple(_text(row[key]) for key in columns)].append(convert(row[name]))
    return stored.holding(lambda cell: cells[cell.key])


def _blaming(file: Path) -> AbstractContextManager[None]:
    mend = "run the sweep again, which writes it anew from the journal"
    return refusing(f"{file} is not as a sweep wrote it", mend, *MALFORMED, csv.Error)


def _text(value: Any) -> str:
    return f"[{','.join(map(_text, value))}]" if isinstance(value, list) else text_of(value)


def _value(column: str, text: str) -> Any:
    """A number or None where the text is one, since those have a place on an axis."""
    if column != "scheme":
        for kind in (int, float):
            with suppress(ValueError, OverflowError):
                if math.isfinite(number := kind(text)):
                    return number
    return None if text == "none" and column != "scheme" else text
