"""A study's results, read back from its folder without running anything."""

import csv
import io
import json
import math
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError, suggest
from ofdmfas.flows.studies.study import MOST_CELLS, text_of
from ofdmfas.flows.studies.tables import DETAILS_FORMAT, Row
from ofdmfas.io.text import opened

DETAILS = ("seconds", "travel")
NO_NUMBERS = ("check", "error", "release")


@attrs.frozen(eq=False)
class Cell:
    """One scheme at one point: the tables' first columns, and one thing of each trial."""

    place: Row
    trials: Any
    failed_checks: int = 0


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


def read_metric(folder: Path, metric: str) -> Stored:
    """Each cell's values of a column of results.csv, or of one of ``DETAILS``."""
    cells = (results := _read_results(folder, metric)).cells
    if metric in DETAILS:
        for key, number in _read_details(folder, results.columns, metric):
            with _blaming(folder / "details.jsonl"):
                cells[key].append(math.nan if number is None else number)
    finite = {key: np.array(values)[np.isfinite(values)] for key, values in cells.items()}
    return results.holding(finite)


def read_pairs(folder: Path, metric: str) -> Stored:
    """Each cell's (trials, 2): the first scheme's values at that point, and its own."""
    cells = (results := _read_results(folder, metric)).cells
    first, pairs = next(iter(cells))[-1], {}
    for key, values in cells.items():
        both = np.array([*zip(cells.get((*key[:-1], first), ()), values, strict=False)]).reshape(
            -1, 2
        )
        pairs[key] = both[(both > 0).all(1) & (key[-1] != first)]
    return results.holding(pairs)


def read_traces(folder: Path) -> Stored:
    """Each cell's traces, as (iterations, best MSE by then)."""
    results = _read_results(folder, "seconds")
    traces: dict[tuple[str, ...], list[Any]] = {key: [] for key in results.cells}
    for key, trace in _read_details(folder, results.columns, "trace"):
        if trace:
            with _blaming(folder / "details.jsonl"):
                traces[key].append(np.array([trace["iteration"], trace["mse"]], float))
    return results.holding(traces)


@attrs.frozen(eq=False)
class _Results:
    """results.csv, by the texts of its first ``columns``."""

    columns: list[str]
    cells: dict[tuple[str, ...], Any]
    failed_checks: Mapping[tuple[str, ...], int]
    releases: set[str]

    def holding(self, trials: Mapping[tuple[str, ...], Any]) -> Stored:
        def place(key: tuple[str, ...]) -> Row:
            return dict(zip(self.columns, map(_value, self.columns, key), strict=True))

        cells = [Cell(place(key), own, self.failed_checks[key]) for key, own in trials.items()]
        return Stored(cells, tuple(sorted(self.releases - {""})))


def _read_results(folder: Path, metric: str) -> _Results:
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
        known = [name for name in header[width + 1 :] if name not in NO_NUMBERS]
        if metric not in (*known, *DETAILS):
            raise InputError(
                f"{folder} has no metric {metric!r}; {suggest(metric, (*known, *DETAILS))}"
            )
        for row in filter(None, rows):
            named = dict(zip(header, row, strict=True))
            key = tuple(text.removeprefix("'") for text in row[:width])
            values = cells.setdefault(key, array("d"))
            failed[key] += named.get("check") == "failed"
            if metric in known:
                values.append(float(named[metric] or "nan"))
            releases.add(named.get("release", ""))
            if len(cells) > MOST_CELLS:
                raise ValueError(f"it has over {MOST_CELLS:,} points times schemes")
        if not cells:
            raise ValueError("it has no rows")
    return _Results(header[:width], cells, failed, releases)


def _read_details(folder: Path, columns: list[str], name: str) -> Iterator[tuple[Any, Any]]:
    file = folder / "details.jsonl"
    if not (file.exists() and file.stat().st_size):
        raise InputError(f"{folder} kept no {name} of its trials; run the study into a new folder")
    with opened(file) as stream, _blaming(file):
        for line in stream:
            row = json.loads(line)
            if row["format_version"] > DETAILS_FORMAT:
                raise InputError(
                    f"{file} has a format version over {DETAILS_FORMAT}; upgrade ofdmfas"
                )
            yield tuple(_text(row[column]) for column in columns), row[name]


@contextmanager
def _blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError, csv.Error) as error:
        raise InputError(
            f"{file} is not as a sweep wrote it ({error!s:.80}); run the sweep again, which writes "
            "it anew from the journal"
        ) from None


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
