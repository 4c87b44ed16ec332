"""A study's figure, sized for a journal's column or page."""

import functools
import json
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import matplotlib
import numpy as np
from attrs.validators import optional
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation
from scipy.special import ndtri

from ofdmfas.errors import MALFORMED, InputError, ResultWarning, notify, refusing
from ofdmfas.flows.plots.studies.panels import (
    STROKES,
    Panel,
    layout_of,
    looks_of,
    scale_of,
    typeset,
)
from ofdmfas.flows.plots.style import PaperFigure, figure_of, plain_log_ticks
from ofdmfas.flows.plots.style import axes as axes_of
from ofdmfas.flows.studies.result import (
    Cell,
    Source,
    SweepResult,
    mixed_releases,
    read_metric,
    read_pairs,
    read_traces,
)
from ofdmfas.flows.studies.study import FIGURE, text_of
from ofdmfas.flows.studies.sweeping import OPTIONS
from ofdmfas.flows.studies.tables import Row, compare, mean_of
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.figures import save_figure, styled
from ofdmfas.output.files import PathLike
from ofdmfas.validation.checks import number, one_of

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

STEPS = 400  # of a curve; more cannot be seen

METRICS = {
    "mse": "MSE",
    "mse_analytical": "Analytical MSE",
    "data_share": "Share of data symbols",
    "seconds": "Time (s)",
    "travel": "Travel (wavelengths)",
}
FARTHEST = 10  # times beyond the means that a logarithmic axis follows an interval
DODGE, WIDEST_DODGE = 2.2, 9.0  # points between neighbouring curves' bars, and between all
REFERENCE: Any = {"linestyle": "-", "linewidth": 4, "alpha": 0.25, "zorder": 1}
FAILED: Any = {"color": "#d00000", "marker": "o", "markersize": 8, "fillstyle": "none", "ls": ""}


def study(
    folder: PathLike | SweepResult,
    *,
    kind: str | None = None,
    metric: str | None = None,
    threshold: float | None = None,
    against: str | None = None,
    beside: str | None = None,
    where: Mapping[str, Any] | None = None,
    labels: Mapping[str, str] | None = None,
    colours: Mapping[str, Any] | None = None,
    markers: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a finished study, without running it.

    The study's own ``figure`` table gives what is not stated. Its ``kind``, ``metric``,
    ``threshold``, ``against`` and ``beside`` go together, so stating one sets them all aside.

    Args:
        folder: The folder of a sweep, or its result.
        kind: "mean" (the default) against the first swept key, or "gain" in dB over the first
            scheme; "cdf"; "convergence" by iteration; or "outage", the share of trials over
            ``threshold`` against that key, or else against thresholds.
        metric: A column of results.csv, by default "mse"; or "seconds" or "travel".
        threshold: The value of the metric above which a trial is in outage.
        against: Another metric, whose mean stands along x in place of the swept key.
        beside: Another metric, whose mean is drawn as a reference line.
        where: A value, or a list, for any swept key, "scheme" or "method"; the rest is left out.
        labels: By scheme, key or metric, what to call it; mathtext is typeset.
        colours: Colours by scheme. The other schemes get ones that are not taken.
        markers: Markers by scheme, likewise.
        ax: Axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    Example:
        >>> from ofdmfas import flows
        >>> study = flows.Study(grid={"snr_db": [0, 10]}, schemes="fpa", trials=3)
        >>> result = flows.sweep(study, jobs=1)
        >>> figure = flows.plots.study(result, labels={"fpa": "Fixed array"})
    """
    source = folder if isinstance(folder, SweepResult) else Path(folder)
    stated: dict[str, Any] = {"kind": kind, "metric": metric, "threshold": threshold}
    stated |= {"against": against, "beside": beside, "where": where, "labels": labels}
    drawing = Drawing(source, colours or {}, markers or {}, **options_for(source, stated))
    if len(panels := drawing.panels) > (most := MOST_PANELS if ax is None else 1):
        example = next(iter(panels[0].title.items()), ("varied", panels[0].key))
        raise InputError(
            f"this figure has {len(panels)} panels, and there is room for {most}; pick with "
            f"where={dict([example])!r} or --where"
        )
    if ax is None:
        with matplotlib.rc_context(STYLE):
            return _figure(drawing)
    drawing.draw([axes_of(ax)])
    ours = drawing.legend()
    names = {entry.get_label() for entry in ours}
    theirs = [line for line in ax.get_legend_handles_labels()[0] if line.get_label() not in names]
    ax.legend(handles=[*theirs, *ours])
    return figure_of(ax)


def options_for(source: Source, stated: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are stated and not None, on top of the study's own."""
    options = {name: value for name, value in stated.items() if value is not None}
    own = source.study.figure if isinstance(source, SweepResult) else {}
    with refusing(f"{OPTIONS} is not as a sweep wrote it", "run the sweep again", *MALFORMED):
        if isinstance(source, Path) and (source / OPTIONS).is_file():
            own = json.loads((source / OPTIONS).read_bytes())
        tables = {k: {**own.get(k, {}), **options.pop(k, {})} for k in ("where", "labels")}
        chosen = options or {name: own[name] for name in FIGURE if name in own}
    return {"kind": "mean", "metric": "mse"} | chosen | tables


def save_overview(result: SweepResult, files: Iterable[Path]) -> None:
    """The figure that a sweep leaves beside its tables."""
    try:
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            figure = study(result)
    except InputError as error:
        warnings.warn(f"no figure is drawn: {error}", stacklevel=2)
        figure = None
    for file in files:
        if figure is None:
            file.unlink(missing_ok=True)  # it would be of other tables
        else:
            save_figure(figure, file, dpi=DPI, overwrite=True)


@attrs.define(eq=False, slots=False)
class Drawing:
    """One figure's worth of a study, with the options of ``study``."""

    source: Source
    colours: Mapping[str, Any]
    markers: Mapping[str, Any]
    kind: str = attrs.field(validator=one_of(*KINDS))
    metric: str
    where: Mapping[str, Any]
    labels: Mapping[str, str]
    threshold: float | None = attrs.field(default=None, validator=optional(number()))
    against: str | None = None
    beside: str | None = None

    def __attrs_post_init__(self) -> None:
        kind, metric, limited = self.kind, self.metric, self.threshold is not None
        if (limited and kind != "outage") or (kind == "convergence" and metric != "mse"):
            raise InputError(
                "a threshold belongs to the kind outage, and convergence to the metric mse"
            )
        read = read_pairs if kind == "gain" else read_metric
        whole = read_traces(self.source) if kind == "convergence" else read(self.source, metric)
        # Dealt over the whole study, so that a scheme looks the same in each of its figures.
        looks = looks_of(whole.values("scheme"), self.labels, self.colours, self.markers)
        self.stored, self._baseline = whole.where(self.where), next(iter(looks.values())).name
        drawn = {cell.place["scheme"] for cell in self.stored.cells if len(cell.trials)}
        self.looks = {scheme: look for scheme, look in looks.items() if scheme in drawn}
        if not drawn:
            raise InputError(f"no trial of the study has a value of {metric} to draw")
        if whole.releases:
            notify(mixed_releases(whole.releases), ResultWarning)
        by_key, others = kind in ("mean", "gain") or limited, {self.against, self.beside} - {None}
        if others and not by_key:
            raise InputError("against and beside belong to a figure along the swept key")
        self.panels, self.strokes = layout_of(self.stored, by_key=by_key)
        self.others = {name: read_metric(self.source, name) for name in others if name}
        self.quantity = self._name(metric)

    def _name(self, metric: str) -> str:
        return typeset(self.labels.get(metric, METRICS.get(metric, metric)))

    def _means(self, metric: str, cells: list[Cell]) -> list[float]:
        return [mean(self.others[metric].matching(c.place).cells[0].trials)[0] for c in cells]

    def draw(self, all_axes: Sequence[Axes]) -> None:
        """One axes a panel, all on one scale."""
        if self.panels[0].key:
            self._along_keys(all_axes)
        else:
            (self._convergence if self.kind == "convergence" else self._distributions)(all_axes)
        for axes, panel in zip(all_axes, self.panels, strict=True):
            if panel.title:
                axes.set_title(self._caption(panel.title))

    def legend(self) -> list[Line2D]:
        def entry(label: str, colour: str = "0.35", **style: Any) -> Line2D:
            return Line2D([], [], label=label, color=colour, **style)

        entries = [entry(name, colour, marker=mark) for name, colour, mark in self.looks.values()]
        for stroke, (dashes, fill) in zip(self.strokes, STROKES, strict=False):
            if stroke:
                entries.append(entry(self._caption(stroke), ls=dashes, marker="o", fillstyle=fill))
        if self.panels[0].key and len(self.stored.values("method")) > 1:
            entries += [entry("Formula"), entry("Waveform", linestyle="", marker="o")]
        if self.panels[0].key and any(cell.failed_checks for cell in self.stored.cells):
            entries.append(Line2D([], [], label="A trial failed the MSE check", **FAILED))
        return entries + ([entry(self._name(self.beside), **REFERENCE)] if self.beside else [])

    def _curves(self, panel: Panel) -> Iterator[tuple[list[Cell], dict[str, Any]]]:
        """Each curve's cells and style. One that the stroke's key leaves alone is drawn once."""
        for scheme, look in self.looks.items():
            for method in self.stored.values("method"):
                own = self.stored.matching({"scheme": scheme, "method": method, **panel.where})
                first: list[Cell] = []
                for stroke, (dashes, fill) in zip(self.strokes, STROKES, strict=False):
                    cells = [cell for cell in own.matching(stroke).cells if len(cell.trials)]
                    if cells and not _same(cells, first):
                        style = {"color": look.colour, "marker": look.marker, "fillstyle": fill}
                        yield cells, style | {"linestyle": dashes, "label": look.name}
                    first = first or cells

    def _along_keys(self, all_axes: Sequence[Axes]) -> None:
        measure: Callable[[Real], tuple[float, float, float]] = mean
        name = self.quantity
        if self.kind == "gain":
            measure, name = gain, f"Gain over {self._baseline} (dB)"
        if self.threshold is not None:
            measure = functools.partial(outage, threshold=self.threshold)
            name = f"Pr({name} > {self.threshold:g})"
        both, curves, heights = len(self.stored.values("method")) > 1, [], []
        for axes, panel in zip(all_axes, self.panels, strict=True):
            scale = scale_of(panel.key, self.stored.matching(panel.where).values(panel.column))
            references = set()
            for cells, style in self._curves(panel):
                cells.sort(key=lambda cell: scale.places[cell.place[panel.column]])
                places = [scale.places[cell.place[panel.column]] for cell in cells]
                x = self._means(self.against, cells) if self.against else places
                points = [[*measure(cell.trials), cell.failed_checks] for cell in cells]
                if self.beside:
                    references.add((tuple(x), tuple(self._means(self.beside, cells))))
                formula = cells[0].place["method"] == "formula"
                if both and formula:
                    style["marker"] = "" if len(cells) > 1 else "_"
                if both and not formula:
                    style["linestyle"] = ""
                curves.append((axes, np.column_stack([x, points]).T, style))
            for reference in sorted(references):
                axes.plot(*reference, color="0.35", **REFERENCE)
                heights.append(np.array(reference)[[0, 1, 1, 1]][:, np.isfinite(reference[1])])
            if self.against:
                axes.set_xlabel(self._name(self.against))
            else:
                scale.apply(axes, self.labels)
            axes.set_ylabel(name)
        in_decibels = self.kind == "gain"
        if not in_decibels:
            _scale_y(all_axes, [curve[:4] for _, curve, _ in curves] + heights)
        for axes in all_axes:
            if in_decibels:
                axes.axhline(0, color="0.5", linewidth=0.6)
            _side_by_side(axes, [(curve, style) for its, curve, style in curves if its is axes])

    def _distributions(self, all_axes: Sequence[Axes]) -> None:
        values = np.concatenate([cell.trials for cell in self.stored.cells])
        for axes, panel in zip(all_axes, self.panels, strict=True):
            for index, ([cell, *_], style) in enumerate(self._curves(panel)):
                x, share = cdf(cell.trials)
                share = share if self.kind == "cdf" else 1 - share
                axes.plot(x, share, drawstyle="steps-post", markevery=_marks(x, index), **style)
                _band(axes, x, wilson(share, len(cell.trials)), style["color"], step="post")
            if 0 < 4 * values.min() < values.max():
                axes.set_xscale("log")
                plain_log_ticks(axes.xaxis)
            if self.kind == "cdf":
                axes.set(xlabel=self.quantity, ylabel="CDF", ylim=(0, 1.02))
            else:
                least = 0.7 / max(len(cell.trials) for cell in self.stored.cells)
                axes.set(xlabel="Threshold", ylabel=f"Pr({self.quantity} > threshold)")
                axes.set(yscale="log", ylim=(least, 1.1))
                plain_log_ticks(axes.yaxis)

    def _convergence(self, all_axes: Sequence[Axes]) -> None:
        last = max(trace[0, -1] for cell in self.stored.cells for trace in cell.trials)
        curves = []
        for axes, panel in zip(all_axes, self.panels, strict=True):
            for [cell, *_], style in self._curves(panel):
                curves.append((axes, convergence(cell.trials, max(last, 1)), style))
            axes.set(xlabel="Iteration", ylabel=self.labels.get("mse", "Best MSE so far"))
            if last > 50:
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter("{x:g}")
            else:
                axes.locator_params("x", integer=True)
        _scale_y(all_axes, [curve for _, curve, _ in curves])
        for index, (axes, curve, style) in enumerate(curves):
            axes.plot(*curve[:2], markevery=(index * 0.03 % 0.15, 0.15), **style)
            _band(axes, curve[0], curve[2:], style["color"])

    def _caption(self, settings: Row) -> str:
        names = {key: self.labels.get(key, key.rpartition(".")[2]) for key in settings}
        return ", ".join(typeset(f"{names[k]} = {text_of(v)}") for k, v in settings.items())


def _figure(drawing: Drawing) -> Figure:
    count, entries = len(drawing.panels), drawing.legend()
    columns = 2 if count == 4 else min(count, 3)
    rows, width = math.ceil(count / columns), 3.5 if columns == 1 else 7.16
    longest = max(len(str(entry.get_label()).replace("$", "")) for entry in entries)
    lines = math.ceil(len(entries) / max(int(width / (0.6 + 0.055 * longest)), 1))
    height = (2.7 if columns == 1 else 2.1 * rows) + 0.18 * lines
    figure = PaperFigure(figsize=(width, height), layout="constrained")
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


def _same(cells: list[Cell], others: list[Cell]) -> bool:
    return len(cells) == len(others) and all(
        len(a.trials) == len(b.trials) and all(map(np.array_equal, a.trials, b.trials))
        for a, b in zip(cells, others, strict=True)
    )


def _marks(x: Real, curve: int) -> slice:
    """A few of the points, and not those of the curve before."""
    step = max(len(x) // 7, 1)
    return slice(1 + curve * max(step // 3, 1) % step, None, step)


def _scale_y(all_axes: Sequence[Axes], curves: list[Real]) -> None:
    """Logarithmic if the means span enough. Intervals of a few trials may run off the axis."""
    _, means, lows, highs = np.concatenate(curves, axis=1)
    least, most = means.min(), means.max()
    if least <= 0:
        return
    bottom = max(np.fmin(means, lows).min(), least / FARTHEST)
    top = min(np.fmax(means, highs).max(), most * FARTHEST)
    for axes in all_axes if 4 * min(least, 2 * bottom) < max(most, top / 2) else ():
        axes.set(yscale="log", ylim=(bottom / 1.25, top * 1.25))
        plain_log_ticks(axes.yaxis)


def _side_by_side(axes: Axes, curves: list[tuple[Real, dict[str, Any]]]) -> None:
    """Bars are shifted by a few points, so that none hides another. The curves stay in place."""
    count = sum(bool(style["marker"]) for _, style in curves)
    step = min(DODGE, WIDEST_DODGE / max(count - 1, 1)) / 72
    shifts = iter((np.arange(count) - (count - 1) / 2) * step)
    for (x, mean, low, high, failed), style in curves:
        axes.plot(x, mean, **style)
        if not style["marker"]:
            _band(axes, x, np.array([low, high]), style["color"])
            continue
        lengths = np.maximum([mean - low, high - mean], 0)
        bars = axes.errorbar(x, mean, lengths, fmt="none", color=style["color"], lw=0.6, capsize=1)
        if failed.any():
            axes.plot(x[failed > 0], mean[failed > 0], zorder=3, **FAILED)
        shift = ScaledTranslation(next(shifts), 0, axes.figure.dpi_scale_trans)
        for artist in bars.get_children():  # only now, or the axes would make no room for them
            artist.set_transform(axes.transData + shift)


def _band(axes: Axes, x: Real, ends: Real, colour: str, **options: Any) -> None:
    axes.fill_between(x, ends[0], ends[1], color=colour, alpha=0.12, linewidth=0, **options)


def mean(values: Real) -> tuple[float, float, float]:
    """The mean, and the ends of Student's interval: of its logarithm, if all values are over 0.

    Values that are all 0 or 1 make a share, which gets Wilson's.
    """
    if np.isin(values, (0, 1)).all():
        return outage(values, 0.5)
    _, centre, margin = mean_of(values)
    if len(values) and values.min() > 0:
        return centre, centre * math.exp(-margin / centre), centre * math.exp(margin / centre)
    return centre, centre - margin, centre + margin


def gain(pairs: Real) -> tuple[float, float, float]:
    """The ratio of two columns' means in dB, and the ends of its paired interval."""
    _, centre, margin = compare(*pairs.T)[1]
    return centre, centre - margin, centre + margin


def outage(values: Real, threshold: float) -> tuple[float, float, float]:
    """The share of values over the threshold, and the ends of Wilson's interval."""
    if not len(values):
        return math.nan, math.nan, math.nan
    share = float((values > threshold).mean())
    low, high = wilson(np.array(share), len(values)).tolist()
    return share, low, high


def wilson(share: Real, count: int) -> Real:
    """(2, ...): the ends of Wilson's interval on shares of so many trials."""
    pull = ndtri(0.975) ** 2 / count
    margin = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return np.asarray((share + pull / 2 + np.array([-margin, margin])) / (1 + pull)).clip(0, 1)


def cdf(values: Real) -> Real:
    """(2, points): x, and from there on the share of values at or under it."""
    ordered = np.sort(values)
    kept = np.arange(len(values))
    if len(values) > 10 * STEPS:  # every one in the tails, which a logarithmic axis spreads out
        inner = np.linspace(STEPS, len(values) - STEPS, 8 * STEPS).astype(int)
        kept = np.unique(np.r_[kept[:STEPS], inner, kept[-STEPS:]])
    return np.array([np.r_[ordered[0], ordered[kept]], np.r_[0, (kept + 1) / len(values)]])


def convergence(traces: Sequence[Real], last: float) -> Real:
    """(4, points): the iteration from 1, the mean of the best MSE by then, and its interval."""
    at = np.unique(np.r_[np.linspace(0, last, STEPS), np.geomspace(1, last + 1, STEPS) - 1].round())
    held = [mse[np.maximum(np.searchsorted(steps, at, "right") - 1, 0)] for steps, mse in traces]
    return np.array([at + 1, *np.transpose([mean(column) for column in np.transpose(held)])])
