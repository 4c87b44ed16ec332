"""Draw the manual's pictures into the current folder."""

from matplotlib.figure import Figure
from PIL import Image

from ofdmfas import blocks, flows
from ofdmfas.flows import plots
from ofdmfas.optimize import solve


def gallery(result: flows.Result) -> Figure:
    """The plots that the overview lacks."""
    loop = flows.build_loop(flows.Scenario(control={"effort": 0.2}))
    received, estimate, sent = blocks.Probe(200), blocks.Probe(), blocks.Probe()
    loop.flowgraph.connect(loop.received, received)
    loop.flowgraph.connect(loop.aggregator, estimate)
    loop.flowgraph.connect(loop.source, sent)
    loop.flowgraph.run(200)
    solutions = {name: solve(result.problem, name) for name in ("fpa", "mm", "joint")}

    figure = Figure(figsize=(12, 7.2), layout="constrained")
    (a, b, c), (d, e, f) = figure.subplots(2, 3)
    plots.spectrum(received, ax=a)
    plots.spectrogram(received, ax=b)
    plots.convergence(solutions, ax=c)
    plots.constellation(estimate, ax=d)
    plots.estimate_against_truth(estimate, sent, ax=e)
    plots.layout(result, ax=f)
    return figure


result = flows.run()
figures = {
    "overview.png": plots.overview(result),
    "flowgraph.png": flows.build_loop().flowgraph.draw(),
    "field.png": plots.field(flows.run({"channel.model": "cdl-a"})),
    "gallery.png": gallery(result),
}
for name, figure in figures.items():
    plots.save_figure(figure, name, overwrite=True)
    with Image.open(name) as image:  # a palette makes the file much smaller
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(name, optimize=True)
