"""The files that a run leaves, and its report: an HTML page that needs no network or scripts."""

import base64
import itertools
import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import attrs
import numpy as np
from matplotlib.figure import Figure

from ofdmfas.blocks import BurstLink, Probe, RadioLink, SigMFSink
from ofdmfas.blocks.watching import probe_on
from ofdmfas.errors import InputError, ResultWarning, notify
from ofdmfas.flows import plots
from ofdmfas.flows.plots.streams import POINTS, data_ticks
from ofdmfas.flows.plots.style import SQUARE, axes
from ofdmfas.flows.result import Result
from ofdmfas.io.migrations import current_keys
from ofdmfas.model.pilots import pilot_plan
from ofdmfas.model.ports import Ports
from ofdmfas.output.display import largest_first, positions_text
from ofdmfas.output.figures import render
from ofdmfas.output.files import PathLike, atomic, claimed, write_text
from ofdmfas.runtime import Block, Spec, run_block
from ofdmfas.scenario.scenario import Scenario, flatten
from ofdmfas.scenario.wiring import Loop
from ofdmfas.theory.check import SIGMAS
from ofdmfas.validation.checks import check_choice
from ofdmfas.version import __version__

CARD = "<div><dt>{}</dt><dd>{}<small>{}</small></dd></div>"


def report(
    result: Result, sections: Mapping[str, Sequence[str]], blocks: Mapping[str, Block] | None = None
) -> str:
    """The page, with the pictures under their headings, and the scenario or else the blocks."""
    page = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    caveats = "".join(f"<li>{escape(caveat)}</li>" for caveat in result.caveats)
    radio = "".join(_row(label, escape(text)) for label, text in result.bench)
    return Template(page).substitute(
        summary=escape(_summary(result)),
        status=result.verdict.replace(" ", "-"),
        verdict=result.verdict,
        gap=escape(_gap(result)),
        caveats=(f"<ul>{caveats}</ul>" if caveats else "")
        + "".join(f"<p><b>Warning:</b> {escape(text)}.</p>" for text in result.warnings),
        figures="\n".join(CARD.format(*map(escape, figure)) for figure in _figures(result)),
        positions=positions_text(result.design.positions) if result.design else "unknown places",
        radio=f"<h2>Radio</h2>\n<table>{radio}</table>" if radio else "",
        budget=_budget(result),
        pictures="\n".join(_section(*section) for section in sections.items() if section[1]),
        setup="Scenario" if result.scenario else "Blocks",
        keys=_tables(_keys(result.scenario) if result.scenario else _settings(blocks or {})),
        version=__version__,
    )


def _summary(result: Result) -> str:
    parts = [result.scheme, f"{result.symbols:,} OFDM symbols"]
    if problem := result.problem:
        users, grid = problem.channel.users, problem.numerology
        parts.insert(0, f"K = {users}, M = {problem.antennas}, N = {grid.subcarriers}")
    return " · ".join(parts)


def _gap(result: Result) -> str:
    gap = abs(result.unexplained - result.prediction.filter_bias)
    error = result.measurement.standard_error
    apart = f"{gap / error:.1f} standard errors" if error else f"{gap:.2g}"
    share = result.allowance / (result.prediction.mse or 1)
    more = f", and {share:.1%} of the MSE for approximate terms" if share >= 5e-4 else ""
    rule = f"The check allows {SIGMAS}{more}."
    why = "The check need not hold here, because:" if result.caveats else rule
    return f"Measured and analytical MSE are {apart} apart, after the filter's bias. {why}"


def _figures(result: Result) -> list[tuple[str, str, str]]:
    """The label, the value and the small print of each headline figure."""
    measured, predicted = result.measurement, result.prediction
    figures = [
        ("Measured MSE", f"{measured.mse:.4g}", f"standard error {measured.standard_error:.2g}"),
        ("Analytical MSE", f"{predicted.mse:.4g}", f"filter bias {predicted.filter_bias:.1e}"),
    ]
    if baseline := result.baseline:
        whole = baseline.symbols == result.symbols
        span = "" if whole else f" over the first {baseline.symbols:,} symbols"
        theirs = f"their MSE is {baseline.mse_fixed:.4g}{span}"
        figures.append(("Gain over fixed antennas", f"{baseline.gain_db:.2f} dB", theirs))
    counts = ", ".join(f"{count:,} {name}" for name, count in result.ticks.items() if count)
    figures.append(("Symbols with data", f"{result.data_share:.1%}", counts))
    if status := result.status:
        spent = ", ".join(f"{count:,} {state}" for state, count in status.ticks.items())
        figures.append(("Controller at the end", str(status), f"symbols: {spent}"))
    return figures


def _budget(result: Result) -> str:
    """A row and a bar for each cause, the largest first, as shares of the measured MSE."""
    rows, terms = [], largest_first(result.prediction.terms)
    for cause, value in [*terms, ("unexplained", result.unexplained)]:
        share = value / (result.mse or 1)
        bar = f'<div class="bar" style="width: {min(max(share, 0), 1):.1%}"></div>'
        rows.append(_row(cause, f"{value:.3g}</td><td>{share:.1%}</td><td>{bar}"))
    return "\n".join(rows)


def _row(label: str, cell: str, *, changed: bool = False) -> str:
    mark = ' class="changed"' if changed else ""
    return f'<tr{mark}><th scope="row">{escape(label)}</th><td>{cell}</td></tr>'


def _section(heading: str, figures: Sequence[str]) -> str:
    grid = ' class="pictures"' if len(figures) > 1 else ""
    return "\n".join([f"<h2>{escape(heading)}</h2>", f"<div{grid}>", *figures, "</div>"])


def _figure(content: bytes, kind: str, caption: str) -> str:
    """A rendered picture with its caption. ``kind`` is "png" or "svg+xml"."""
    source, text = f"data:image/{kind};base64,{base64.b64encode(content).decode()}", escape(caption)
    return f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'


Settings = dict[str, dict[str, tuple[Any, Any]]]  # by caption and name: a value and its default


def _keys(scenario: Scenario) -> Settings:
    defaults, keys = (current_keys(flatten(one.as_dict())) for one in (Scenario(), scenario))
    sections: Settings = defaultdict(dict)
    for key in filter("version".__ne__, keys):
        section, _, name = key.rpartition(".")
        sections[section or "general"][name] = keys[key], defaults[key]
    return sections


def _settings(blocks: Mapping[str, Block]) -> Settings:
    """Those of each block that are numbers or text."""
    return {
        name: {
            field.name: (value, value if field.default is attrs.NOTHING else field.default)
            for field in attrs.fields(type(block))
            if field.repr and isinstance(value := getattr(block, field.name), str | int | float)
        }
        for name, block in blocks.items()
    }


def _tables(sections: Settings) -> str:
    def row(name: str, value: Any, default: Any) -> str:
        usual = f" <small>default {_value(default)}</small>" if value != default else ""
        return _row(name, _value(value) + usual, changed=bool(usual))

    return "\n".join(
        f"<table><caption>{escape(caption)}</caption>\n"
        f"{''.join(row(name, *pair) for name, pair in rows.items())}</table>"
        for caption, rows in sections.items()
        if rows
    )


def _value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, list | tuple) and len(value) > 64:  # such as the ports of a scan
        return f"{len(value):,} entries"
    text = value if isinstance(value, str) else json.dumps(value, default=str)
    return "none" if value is None else escape(text)


RESULT, REPORT, RAW = "result.json", "report.html", "raw"
PICTURES = "layout.png", "mse_by_subcarrier.png", "mse_over_time.png"
LAYOUTS = ("file", "collection")
UNFINISHED = "unfinished"  # the subfolder of a run that is to replace another
CAPTURE_OPTIONS = ("datatype", "scale", "description", "author", "hardware", "start_time", "layout")
KEPT = 2**18  # values in a probe

CAPTIONS: dict[Callable[..., Figure], str] = {
    plots.mse_by_subcarrier: "MSE by subcarrier, over all scored symbols.",
    plots.mse_over_time: "MSE over time. The strip at the bottom marks symbols that were not "
    "scored: pilots, antennas on the move, and the warm-up.",
    plots.layout: "The antennas at the end of the run. Discs are as wide as the minimum spacing.",
    plots.landscape: "Analytical MSE as antenna 0 moves, with the others held and b and w fitted "
    "afresh to the true channel at time zero. Veiled parts are too near another antenna.",
    plots.field: "The first user's channel over the region, and the estimate of it on which the "
    "layout was chosen.",
    plots.spectrum: "The spectrum at the antennas, over the last symbols.",
    plots.papr: "The peaks of the users' last symbols, against their mean power.",
    plots.constellation: "The estimated sums, over the last data symbols.",
    plots.estimate_against_truth: "The same estimates against the true sums.",
}
GRAPH_CAPTION = "Streams are solid. Control connections are dashed, and name what they set."


class Outputs:
    """Taps a loop before it runs, and writes up its result afterwards. Run it within ``kept``.

    An earlier run's files stay until the new ones are whole, which meanwhile go into a subfolder.
    """

    def __init__(self, loop: Loop, folder: PathLike, overwrite: bool, capture: Any) -> None:
        fg, received, options = loop.flowgraph, loop.received, dict(capture or {})
        self._target, self._loop = Path(folder), loop
        both = str(options.pop("transmitted", False)).lower()
        check_choice("the capture's transmitted", both, ("true", "false"))
        said = {name: options.pop(name) for name in CAPTURE_OPTIONS if name in options}
        if taken := options.keys() & attrs.fields_dict(SigMFSink):
            raise InputError(
                f"a run's capture takes no {min(taken)}, but keys of your own, transmitted, "
                + ", ".join(CAPTURE_OPTIONS)
            )
        self._real = isinstance(loop.channel, RadioLink | BurstLink)
        sinks = {received: SigMFSink("rx", **_known_of(loop), **said, metadata=options)}
        if both == "true":
            sinks[loop.transmitted] = SigMFSink("tx", **said, metadata=options, name="tx_sink")
        self._sinks = {} if capture is False else sinks
        captures = [
            file.name
            for (block, sink), layout in itertools.product(sinks.items(), LAYOUTS)
            for file in attrs.evolve(sink, layout=layout).files(
                fg.spec(block).shape[0] if block else 1
            )
        ]
        captures += [file.name for file in SigMFSink(RAW).files() if self._real]
        # The result goes last, so that it never stands beside another run's capture.
        self._names = [*dict.fromkeys(captures), *PICTURES, REPORT, RESULT]
        self._files = [self._target / name for name in self._names]
        if folders := [file for file in self._files if file.is_dir()]:
            raise InputError(f"{folders[0]} is a folder; move it, or choose another place")
        self._overwrite, self._finished = overwrite, False
        # Before the taps clutter them.
        self._graph, self._blocks = fg.draw(), fg.blocks
        users, subcarriers = fg.spec(loop.reference).shape
        ticks = max(min(POINTS // subcarriers, KEPT // (users * subcarriers)), 2)
        self._estimate, self._truth = Probe(ticks), Probe(ticks)
        fg.connect(loop.aggregator, self._estimate)
        fg.connect(loop.reference, self._truth)
        self._received = received and probe_on(fg, received, KEPT)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Hold the folder for the run, and afterwards put its files in their place."""
        empty = [folder for folder in (self._target, *self._target.parents) if not folder.exists()]
        with ExitStack() as stack:
            stack.callback(_remove_if_empty, empty)
            stack.enter_context(claimed(self._files[::-1], overwrite=self._overwrite))
            self._folder = self._target
            if any(map(os.path.lexists, self._files)):
                self._folder = _spare_folder(self._target)
                empty.insert(0, self._folder)
            for block in filter(None, self._sinks):
                sink = attrs.evolve(self._sinks[block], path=self._folder / self._sinks[block].path)
                self._loop.flowgraph.connect(block, sink)
                if block is self._loop.received:
                    self._loop.flowgraph.connect(self._loop.reference, sink.reference)
            stack.push(lambda _, error, __: self._settle(error))
            yield

    def _settle(self, error: BaseException | None) -> None:
        self._keep_raw(error)
        written = [name for name in self._names if (self._folder / name).exists()]
        aside = f"the earlier run stays, and this one so far is in {self._folder}"
        # A simulation that failed before any data can be had again, and would be in the way.
        worth_keeping = written and (self._real or self._loop.aggregator.measurement.symbols > 1)
        if error is not None and not worth_keeping:
            for name in written:
                (self._folder / name).unlink()
        elif self._folder == self._target:
            return
        elif error is not None:
            error.add_note(aside)
        elif not self._finished:
            notify(aside, ResultWarning)
        else:
            for name in reversed(self._names):
                (self._target / name).unlink(missing_ok=True)
            for name in written:
                (self._folder / name).replace(self._target / name)

    def _keep_raw(self, error: BaseException | None) -> None:
        """The last samples as a radio gave them, if the framed ones do not tell what happened."""
        health = self._loop.health
        if not health or (health.locked and not isinstance(error, Exception)):
            return
        if (raw := health.raw) is not None:
            axes = dict(zip(("antenna", "sample"), raw.shape, strict=True))
            rate = health.numerology.sample_rate
            spec = Spec(axes, domain="time", dtype=np.complex64, sample_rate=rate)
            about = "The last samples that the radio gave, unframed"
            sink = SigMFSink(self._folder / RAW, description=about)
            run_block(sink, raw[None].astype(np.complex64), specs=spec)
            if error:
                error.add_note(f"the last samples that came are in {self._folder / RAW}")

    def write(self, result: Result, sent: Probe | None, *, finished: bool) -> None:
        """The numbers go first, so that no trouble with a picture can lose them."""
        self._finished = finished
        self._folder.mkdir(parents=True, exist_ok=True)
        write_text(self._folder / RESULT, json.dumps(result.as_dict(), allow_nan=False))
        placed = bool(result.problem and result.design)
        sounded = result.sounding and result.travel and result.simulated
        drawn: dict[str, Sequence[Callable[..., Figure]]] = {
            "Error": (plots.mse_by_subcarrier, plots.mse_over_time),
            "Antennas": (plots.layout, plots.landscape)[: placed * (1 + result.simulated)],
            "Estimate": [plots.field] if sounded else [],
        }
        sections = {head: [self._exhibit(plot, result) for plot in drawn[head]] for head in drawn}
        sections["Signals"] = list(self._signals(sent))
        sections["Flowgraph"] = [_figure(render(self._graph, "svg"), "svg+xml", GRAPH_CAPTION)]
        write_text(self._folder / REPORT, report(result, sections, self._blocks))

    def _signals(self, sent: Probe | None) -> Iterator[str]:
        if self._received:
            yield self._exhibit(plots.spectrum, self._received, ax=axes(None, SQUARE))
        if data_ticks(self._estimate.marks, len(self._estimate.data)).any():
            yield self._exhibit(plots.constellation, self._estimate)
            yield self._exhibit(plots.estimate_against_truth, self._estimate, self._truth)
        if sent and sent.data.any():
            yield self._exhibit(plots.papr, sent)

    def _exhibit(self, plot: Callable[..., Figure], *data: object, **options: object) -> str:
        """Draw a picture for the report. Some are also saved, under their plot's name."""
        content = render(plot(*data, **options), "png")
        if (name := f"{plot.__name__}.png") in PICTURES:
            with atomic(self._folder / name) as temporary:
                temporary.write_bytes(content)
        return _figure(content, "png", CAPTIONS[plot])


def _known_of(loop: Loop) -> dict[str, Any]:
    """What a capture is told of the pilots, the array and the warm-up."""
    known: dict[str, Any] = {"warmup": loop.aggregator.warmup}
    spec = loop.flowgraph.spec(loop.aggregator)
    if "power" in spec.metadata:
        plan = pilot_plan(spec.metadata["pilot_plan"], spec.metadata["power"], spec.numerology)
        known["pilots"] = plan.sequences
    if loop.controller and isinstance(loop.controller.region, Ports):
        known["ports"] = loop.controller.region
    return known | {"coupling": loop.scenario and loop.scenario.array.coupling}


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _spare_folder(folder: Path) -> Path:
    names = itertools.chain([UNFINISHED], (f"{UNFINISHED}-{n}" for n in itertools.count(2)))
    return next(folder / name for name in names if not os.path.lexists(folder / name))
