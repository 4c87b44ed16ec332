"""What a sweep found."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path

import attrs

from ofdmfas.flows.studies.study import Study, text_of
from ofdmfas.flows.studies.tables import Row
from ofdmfas.optimize.registry import is_own_scheme


@attrs.frozen(eq=False, kw_only=True)
class SweepResult:
    """A finished sweep. ``print`` it for a table. Rows are dicts, as pandas takes them.

    summary      the rows of summary.csv
    differences  the rows of differences.csv
    failures     the rows of failures.csv, each with the ``command`` that repeats it
    computed     how many trials this call ran; the others came from the journal
    releases     the versions of ofdmfas that computed them all
    """

    study: Study
    folder: Path
    summary: list[Row] = attrs.field(repr=False)
    differences: list[Row] = attrs.field(repr=False)
    failures: list[Row] = attrs.field(repr=False)
    computed: int
    releases: tuple[str, ...] = ()

    def __str__(self) -> str:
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
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        text = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        return "\n".join([*text, "", *self._notes()])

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
        notes = [f"Means by {' and '.join(self.study.methods)}, with 95% intervals."]
        if self.differences:
            notes.append("vs: the ratio of mean MSEs in dB, paired by trial; below 0 is better.")
        if failed := sum(row.get("failed_checks", 0) for row in self.summary):
            notes.append(f"Trials that failed the MSE check, marked in results.csv: {failed:,}.")
        study = self.study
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
        return [*notes, f"New trials: {self.computed:,}. Tables and figure are in {self.folder}"]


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
