"""The files that a run leaves in its folder."""

import itertools
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, Self

import attrs
import numpy as np
from matplotlib.figure import Figure

from ofdmfas.blocks import BurstLink, Probe, RadioLink, SigMFSink, VectorSource
from ofdmfas.blocks.watching import probe_on
from ofdmfas.errors import InputError, ResultWarning, notify
from ofdmfas.flows import plots
from ofdmfas.flows.plots.streams import POINTS, data_ticks
from ofdmfas.flows.plots.style import SQUARE, axes
from ofdmfas.flows.report import Exhibit, report
from ofdmfas.flows.result import Result
from ofdmfas.model.pilots import pilot_plan
from ofdmfas.model.ports import Ports
from ofdmfas.output.figures import render
from ofdmfas.output.files import PathLike, atomic, claimed, write_text
from ofdmfas.runtime import Flowgraph, Spec
from ofdmfas.scenario.loop import Loop
from ofdmfas.validation.checks import check_choice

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

    def __init__(
        self,
        loop: Loop,
        folder: PathLike,
        *,
        overwrite: bool,
        capture: Mapping[str, Any] | Literal[False] | None,
    ) -> None:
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
    def kept(self) -> Iterator[Self]:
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
            yield self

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
            fg, about = Flowgraph(), "The last samples that the radio gave, unframed"
            sink = SigMFSink(self._folder / RAW, description=about)
            fg.connect(VectorSource(raw[None].astype(np.complex64), spec), sink)
            fg.run()
            if error:
                error.add_note(f"the last samples that came are in {self._folder / RAW}")

    def write(self, result: Result, sent: Probe | None, *, finished: bool) -> None:
        """The numbers go first, so that no trouble with a picture can lose them."""
        self._finished = finished
        self._folder.mkdir(parents=True, exist_ok=True)
        write_text(self._folder / RESULT, json.dumps(result.as_dict(), allow_nan=False))
        exhibit, placed = self._exhibit, bool(result.problem and result.design)
        sounded = result.sounding and result.travel and result.simulated
        sections = {
            "Error": [
                exhibit(plots.mse_by_subcarrier, result),
                exhibit(plots.mse_over_time, result),
            ],
            "Antennas": [
                exhibit(plot, result)
                for plot in (plots.layout, plots.landscape)[: placed * (1 + result.simulated)]
            ],
            "Estimate": [exhibit(plots.field, result)] if sounded else [],
            "Signals": list(self._signals(sent)),
            "Flowgraph": [Exhibit(render(self._graph, "svg"), "svg", GRAPH_CAPTION)],
        }
        write_text(self._folder / REPORT, report(result, sections, self._blocks))

    def _signals(self, sent: Probe | None) -> Iterator[Exhibit]:
        if self._received:
            yield self._exhibit(plots.spectrum, self._received, ax=axes(None, SQUARE))
        if data_ticks(self._estimate.marks, len(self._estimate.data)).any():
            yield self._exhibit(plots.constellation, self._estimate)
            yield self._exhibit(plots.estimate_against_truth, self._estimate, self._truth)
        if sent and sent.data.any():
            yield self._exhibit(plots.papr, sent)

    def _exhibit(self, plot: Callable[..., Figure], *data: object, **options: object) -> Exhibit:
        """Draw a picture for the report. Some are also saved, under their plot's name."""
        content = render(plot(*data, **options), "png")
        if (name := f"{plot.__name__}.png") in PICTURES:
            with atomic(self._folder / name) as temporary:
                temporary.write_bytes(content)
        return Exhibit(content, "png", CAPTIONS[plot])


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
