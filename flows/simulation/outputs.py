"""The files that a run leaves in its folder."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ofdmfas.blocks import Probe, SigMFSink
from ofdmfas.errors import InputError
from ofdmfas.figures import render
from ofdmfas.files import PathLike, atomic, refuse_existing, write_text
from ofdmfas.flows import plots
from ofdmfas.flows.plots.scatter import POINTS
from ofdmfas.flows.plots.streams import data_ticks
from ofdmfas.flows.plots.style import SQUARE, axes
from ofdmfas.flows.result import Result
from ofdmfas.flows.simulation.loop import Loop
from ofdmfas.flows.simulation.report import Exhibit, report
from ofdmfas.model.pilots import pilot_plan
from ofdmfas.model.ports import Ports

RESULT, REPORT = "result.json", "report.html"
LAYOUT, BY_SUBCARRIER, OVER_TIME = "layout.png", "mse_by_subcarrier.png", "mse_over_time.png"
CAPTURE_OPTIONS = ("datatype", "scale", "description", "author", "hardware", "start_time")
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
    """Taps a loop before it runs, and writes up its result afterwards."""

    def __init__(
        self,
        loop: Loop,
        folder: PathLike,
        *,
        overwrite: bool,
        sent: Probe,
        capture: Mapping[str, Any],
    ) -> None:
        self._folder, scenario, self._sent = Path(folder), loop.scenario, sent
        sink = SigMFSink(
            self._folder / "rx",
            pilots=pilot_plan(scenario.control.pilots, scenario.power, scenario.ofdm).sequences,
            ports=scenario.region if isinstance(scenario.region, Ports) else None,
            coupling=scenario.array.coupling,
            warmup=scenario.run.warmup,
            overwrite=overwrite,
            **{name: value for name, value in capture.items() if name in CAPTURE_OPTIONS},
            metadata={
                name: value for name, value in capture.items() if name not in CAPTURE_OPTIONS
            },
        )
        names = (RESULT, REPORT, LAYOUT, BY_SUBCARRIER, OVER_TIME)
        self._files = [*sink.files(), *(self._folder / name for name in names)]
        _claim(self._files, overwrite)
        self._graph = loop.flowgraph.draw()  # before the taps clutter it
        grid, users = scenario.ofdm, scenario.channel.users
        ticks = max(min(POINTS // grid.subcarriers, KEPT // (users * grid.subcarriers)), 2)
        self._estimate, self._truth = Probe(ticks), Probe(ticks)
        self._received = Probe(max(KEPT // (loop.problem.antennas * grid.symbol_samples), 1))
        loop.flowgraph.connect(loop.received, sink)
        loop.flowgraph.connect(loop.reference, sink.reference)
        loop.flowgraph.connect(loop.received, self._received)
        loop.flowgraph.connect(loop.aggregator, self._estimate)
        loop.flowgraph.connect(loop.reference, self._truth)

    def discard(self) -> None:
        """Remove the files of a run, which the user has let us replace."""
        for file in self._files:
            file.unlink(missing_ok=True)

    def write(self, result: Result) -> None:
        """The numbers go first, so that no trouble with a picture can lose them."""
        write_text(self._folder / RESULT, json.dumps(result.as_dict(), allow_nan=False))
        sections = {
            "Error": [
                self._saved(BY_SUBCARRIER, _exhibit(plots.mse_by_subcarrier, result)),
                self._saved(OVER_TIME, _exhibit(plots.mse_over_time, result)),
            ],
            "Antennas": [
                self._saved(LAYOUT, _exhibit(plots.layout, result)),
                *([_exhibit(plots.landscape, result)] if result.simulated else []),
            ],
            **(
                {"Estimate": [_exhibit(plots.field, result)]}
                if result.sounding and result.travel and result.simulated
                else {}
            ),
            "Signals": self._signals(),
            "Flowgraph": [Exhibit(render(self._graph, "svg"), "svg", GRAPH_CAPTION)],
        }
        write_text(self._folder / REPORT, report(result, sections))

    def _signals(self) -> list[Exhibit]:
        exhibits = [_exhibit(plots.spectrum, self._received, ax=axes(None, SQUARE))]
        if data_ticks(self._estimate.marks, len(self._estimate.data)).any():
            exhibits.append(_exhibit(plots.constellation, self._estimate))
            exhibits.append(_exhibit(plots.estimate_against_truth, self._estimate, self._truth))
        if self._sent.data.any():
            exhibits.append(_exhibit(plots.papr, self._sent))
        return exhibits

    def _saved(self, name: str, exhibit: Exhibit) -> Exhibit:
        with atomic(self._folder / name) as temporary:
            temporary.write_bytes(exhibit.content)
        return exhibit


def _claim(files: list[Path], overwrite: bool) -> None:
    """Refuse now whatever would fail, or be lost, after the run."""
    if not overwrite:
        refuse_existing(files)
    if taken := [file for file in files if file.is_dir()]:
        raise InputError(f"{taken[0]} is a folder; move it, or choose another place")


def _exhibit(plot: Callable[..., Figure], *data: object, **options: object) -> Exhibit:
    return Exhibit(render(plot(*data, **options), "png"), "png", CAPTIONS[plot])
