"""A study's figure, sized for a journal's column or page."""

import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ofdmfas import figures
from ofdmfas.flows.studies.scales import literal, scale_of
from ofdmfas.flows.studies.study import Study, text_of
from ofdmfas.flows.studies.tables import Row

MOST_PANELS = 36
# Okabe and Ito's colours, then Tol's: all told apart under colour blindness.
LOOKS = {
    "fpa": ("FPA", "#000000", "s"),
    "eas": ("EAS", "#E69F00", "^"),
    "sca": ("SCA", "#009E73", "D"),
    "mm": ("MM", "#0072B2", "."),  # small, since it nearly always lies on SCA
    "pso": ("PSO", "#CC79A7", "P"),
    "joint": ("Joint", "#D55E00", "o"),
}
SPARE_LOOKS = (("#56B4E9", "X"), ("#882255", "*"), ("#999933", "<"), ("#332288", ">"), ("0.5", "h"))
STROKES = (("-", "full"), ("--", "none"), (":", "left"), ("-.", "bottom"))
STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "legend.fontsize": 8,
    "axes.titlesize": 9,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.7,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
}


@attrs.frozen
class Panel:
    """The rows that match ``where``, with ``key`` (whose values are in ``column``) along x."""

    key: str
    column: str
    values: tuple[Any, ...]
    where: Row
    title: str


def save_figure(study: Study, summary: list[Row], files: Iterable[Path]) -> None:
    panels, strokes = _arrange(study)
    if len(panels) > MOST_PANELS:
        warnings.warn(
            f"no figure is drawn of over {MOST_PANELS} panels; plot from summary.csv", stacklevel=2
        )
        return
    with matplotlib.rc_context(STYLE):
        figure = _figure(study, summary, panels, strokes)
        for file in files:
            figures.save_figure(figure, file, dpi=300, overwrite=True)


def _arrange(study: Study) -> tuple[list[Panel], list[Row]]:
    """The first key runs along x, the next sets the line style, and the rest make panels."""
    free = {key: values for key, values in study.grid.items() if len(values) > 1}
    if study.each:
        bases = [Panel(key, "value", each, {"varied": key}, "") for key, each in study.each.items()]
    elif free:
        key = next(iter(free))
        bases = [Panel(key, key, free.pop(key), {}, "")]
    else:
        bases = [Panel("scheme", "scheme", tuple(study.schemes), {}, "")]
    styled = next((key for key, values in free.items() if len(values) <= len(STROKES)), None)
    strokes = [{styled: value} for value in free.pop(styled)] if styled else [{}]
    facets = [dict(zip(free, values, strict=True)) for values in itertools.product(*free.values())]
    panels = [
        attrs.evolve(base, where=base.where | facet, title=_caption(facet))
        for base, facet in itertools.product(bases, facets)
    ]
    return panels, strokes


def _figure(study: Study, summary: list[Row], panels: list[Panel], strokes: list[Row]) -> Figure:
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    entries = _legend(study, strokes)
    across = 3 if columns == 1 else 6
    across = 2 if columns == 1 and (len(strokes) > 1 or len(entries) == 4) else across
    legend_height = 0.18 * math.ceil(len(entries) / across)
    size = (3.5, 2.7 + legend_height) if columns == 1 else (7.16, 2.1 * rows + legend_height)
    figure = Figure(figsize=size, layout="constrained")
    first = None
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, sharey=first)
        first = first or axes
        _draw(axes, study, _matching(summary, panel.where), panel, strokes)
        if index % columns == 0:
            axes.set_ylabel("MSE")
        else:
            axes.tick_params(which="both", labelleft=False)
    assert first is not None
    _scale_mse(first, summary)
    figure.legend(handles=entries, loc="outside upper center", ncols=across, frameon=False)
    return figure


def _draw(axes: Axes, study: Study, rows: list[Row], panel: Panel, strokes: list[Row]) -> None:
    scale, looks = scale_of(panel.key, panel.values), _looks(study)
    for scheme, method, (stroke, (dashes, fill)) in itertools.product(
        study.schemes, study.methods, zip(strokes, STROKES, strict=False)
    ):
        curve = _matching(rows, {"scheme": scheme, "method": method, **stroke})
        table = [[scale.places[r[panel.column]], r["mse"], r["mse_high"] - r["mse"]] for r in curve]
        x, mean, margin = np.array(sorted(table)).T
        _, colour, marker = looks[scheme]
        lined = len(x) > 1 and (method == "formula" or len(study.methods) == 1)
        marked = not lined or len(study.methods) == 1
        if len(x) == 1 and method == "formula" and len(study.methods) > 1:
            marker = "_"
        style: Any = {"marker": marker if marked else "", "linestyle": dashes if lined else ""}
        axes.plot(x, mean, color=colour, fillstyle=fill, **style)
        if marked:
            axes.errorbar(x, mean, margin, fmt="none", color=colour, elinewidth=0.6, capsize=1.5)
        else:
            axes.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.12, lw=0)
    scale.apply(axes)
    axes.set_title(panel.title)
    axes.grid(which="both")
    axes.set_axisbelow(True)


def _scale_mse(axes: Axes, summary: list[Row]) -> None:
    """Fit the axis to the means, since a wide interval can reach below zero."""
    means = [row["mse"] for row in summary if row["mse"] > 0]
    if not means or max(means) < 4 * min(means):
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 0))
        return
    axes.set_yscale("log")
    axes.set_ylim(min(means) / 1.5, max(means) * 1.5)
    if max(means) < 100 * min(means):
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _legend(study: Study, strokes: list[Row]) -> list[Line2D]:
    def entry(label: str, colour: str = "0.35", **style: Any) -> Line2D:
        return Line2D([], [], label=literal(label), color=colour, **style)

    entries = [entry(name, colour, marker=mark) for name, colour, mark in _looks(study).values()]
    for stroke, (dashes, fill) in zip(strokes, STROKES, strict=False):
        if stroke:
            entries.append(entry(_caption(stroke), linestyle=dashes, marker="o", fillstyle=fill))
    if len(study.methods) > 1:
        entries += [entry("Formula"), entry("Waveform", linestyle="", marker="o")]
    return entries


def _looks(study: Study) -> dict[str, tuple[str, str, str]]:
    """Each scheme's name in the legend, colour and marker."""
    spare = itertools.cycle(SPARE_LOOKS)
    looks = {}
    for label, scheme in study.schemes.items():
        name, *look = LOOKS.get(scheme if isinstance(scheme, str) else "") or (label, *next(spare))
        looks[label] = (name if label == scheme else label, look[0], look[1])
    return looks


def _matching(rows: list[Row], where: Mapping[str, Any]) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in where.items())]


def _caption(settings: Row) -> str:
    return ", ".join(f"{k.rpartition('.')[2]} = {text_of(value)}" for k, value in settings.items())
