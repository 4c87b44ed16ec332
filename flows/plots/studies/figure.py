"""A study's figure, sized for a journal's column or page."""

import math
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofdmfas.errors import InputError, ResultWarning
from ofdmfas.flows.plots import style
from ofdmfas.flows.plots.studies.drawing import Drawing
from ofdmfas.flows.plots.studies.looks import looks_of
from ofdmfas.flows.plots.studies.panels import along_a_key, at_each_point
from ofdmfas.flows.studies.result import (
    SweepResult,
    mixed_releases,
    read_metric,
    read_pairs,
    read_traces,
)
from ofdmfas.output.figures import save_figure, styled
from ofdmfas.output.files import PathLike
from ofdmfas.validation.checks import check_choice, check_number

KINDS = ("mean", "gain", "cdf", "outage", "convergence")
MOST_PANELS = 36
DPI = 300
STYLE: Any = {
    "font.size": 9,
    "legend.fontsize": 8,
    "axes.titlesize": 9,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.7,
}


def study(
    folder: PathLike | SweepResult,
    *,
    kind: str = "mean",
    metric: str = "mse",
    threshold: float | None = None,
    against: str | None = None,
    beside: str | None = None,
    where: Mapping[str, Any] | None = None,
    labels: Mapping[str, str] | None = None,
    colours: Mapping[str, Any] | None = None,
    markers: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a stored study, without running it.

    kind       "mean" against the first swept key, or "gain" in dB over the first scheme; "cdf";
               "convergence" by iteration; or "outage", the share of trials over ``threshold``
               against that key, or else against thresholds
    metric     a column of results.csv, "seconds" or "travel"
    against    another such, whose mean stands along x in place of the swept key
    beside     another such, whose mean is drawn as a reference line
    where      a value, or a list, for any swept key, "scheme" or "method"; the rest is left out
    labels     by scheme, key or metric, what to call it; mathtext is typeset
    colours    by scheme, like ``markers``; the others get ones that are not taken
    """
    check_choice("kind", kind, KINDS)
    if threshold is not None:
        check_number("threshold", threshold)
    if (threshold is not None and kind != "outage") or (kind == "convergence" and metric != "mse"):
        raise InputError(
            "a threshold belongs to the kind outage, and convergence to the metric mse"
        )
    place = folder.folder if isinstance(folder, SweepResult) else Path(folder)
    read = read_pairs if kind == "gain" else read_metric
    whole = read_traces(place) if kind == "convergence" else read(place, metric)
    # Dealt over the whole study, so that a scheme looks the same in each of its figures.
    looks = looks_of(whole.values("scheme"), labels or {}, colours or {}, markers or {})
    stored = whole.where(where or {})
    drawn = {cell.place["scheme"] for cell in stored.cells if len(cell.trials)}
    if not drawn:
        raise InputError(f"no trial in {place} has a value of {metric} to draw")
    if stored.releases:
        warnings.warn(mixed_releases(stored.releases), ResultWarning, stacklevel=2)
    by_key = kind in ("mean", "gain") or threshold is not None
    if (against or beside) and not by_key:
        raise InputError("against and beside belong to a figure along the swept key")
    panels, strokes = (along_a_key if by_key else at_each_point)(stored)
    if len(panels) > (most := MOST_PANELS if ax is None else 1):
        example = next(iter(panels[0].title.items()), ("varied", panels[0].key))
        raise InputError(
            f"this figure has {len(panels)} panels, and there is room for {most}; pick with "
            f"where={dict([example])!r} or --where"
        )
    drawing = Drawing(
        stored=stored,
        kind=kind,
        metric=metric,
        threshold=threshold,
        against=against,
        beside=beside,
        others={
            name: read_metric(place, name).where(where or {}) for name in (against, beside) if name
        },
        baseline=whole.values("scheme")[0],
        panels=panels,
        strokes=strokes,
        looks={scheme: look for scheme, look in looks.items() if scheme in drawn},
        labels=labels or {},
    )
    if ax is None:
        with matplotlib.rc_context(STYLE):
            return _figure(drawing)
    drawing.draw([style.axes(ax)])
    ours = drawing.legend()
    names = {entry.get_label() for entry in ours}
    theirs = [line for line in ax.get_legend_handles_labels()[0] if line.get_label() not in names]
    ax.legend(handles=[*theirs, *ours])
    return style.figure_of(ax)


def save_overview(folder: Path, files: Iterable[Path], options: Mapping[str, Any]) -> None:
    """The figure that a sweep leaves beside its tables."""
    try:
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            figure = study(folder, **options)
    except InputError as error:
        warnings.warn(f"no figure is drawn: {error}", stacklevel=2)
        figure = None
    for file in files:
        if figure is None:
            file.unlink(missing_ok=True)  # it would be of other tables
        else:
            save_figure(figure, file, dpi=DPI, overwrite=True)


def _figure(drawing: Drawing) -> Figure:
    count, entries = len(drawing.panels), drawing.legend()
    columns = 2 if count == 4 else min(count, 3)
    rows, width = math.ceil(count / columns), 3.5 if columns == 1 else 7.16
    longest = max(len(str(entry.get_label()).replace("$", "")) for entry in entries)
    lines = math.ceil(len(entries) / max(int(width / (0.6 + 0.055 * longest)), 1))
    height = (2.7 if columns == 1 else 2.1 * rows) + 0.18 * lines
    figure = style.PaperFigure(figsize=(width, height), layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    others = [figure.add_subplot(rows, columns, n + 1, sharey=first) for n in range(1, count)]
    drawing.draw([first, *others])
    for index, axes in enumerate([first, *others]):
        styled(axes).grid(visible=True, which="both")
        if index % columns:
            axes.set_ylabel("")
            axes.tick_params(which="both", labelleft=False)
    across = math.ceil(len(entries) / lines)
    figure.legend(handles=entries, loc="outside upper center", ncols=across, frameon=False)
    return figure
