"""Draw the manual's pictures into the current folder."""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from ofdmfas import blocks, flows
from ofdmfas.flows import plots
from ofdmfas.optimize import solve


def gallery(result: flows.Result, folder: Path) -> Figure:
    """The plots that the overview lacks, from a run's capture and from probes."""
    loop = flows.build_loop(flows.Scenario(snr_db=10))
    estimate, sent = blocks.Probe(), blocks.Probe()
    loop.flowgraph.connect(loop.aggregator, estimate)
    loop.flowgraph.connect(loop.source, sent)
    loop.flowgraph.run(400)
    solutions = {name: solve(result.problem, name) for name in ("fpa", "mm", "joint")}

    figure = Figure(figsize=(13, 7.6), layout="constrained")
    (a, b, c), (d, e, f) = figure.subplots(2, 3)
    plots.spectrum(folder / "rx", ax=a)
    plots.spectrogram(folder / "rx", channel=0, ax=b)
    plots.convergence(solutions, ax=c)
    plots.constellation(estimate, ax=d)
    plots.estimate_against_truth(estimate, sent, ax=e)
    plots.layout(result, ax=f)
    return figure


with tempfile.TemporaryDirectory() as scratch:
    result = flows.run(out=scratch)
    plots.save_figure(gallery(result, Path(scratch)), "gallery.png", overwrite=True)
plots.save_figure(plots.overview(result), "overview.png", overwrite=True)
flows.build_loop().flowgraph.draw("flowgraph.png", overwrite=True)
