from ofdmfas import blocks, flows
from ofdmfas.flows import plots

loop = flows.build_loop()
loop.flowgraph.draw("loop.svg")

received, estimate, sent = blocks.Probe(), blocks.Probe(), blocks.Probe()
loop.flowgraph.connect(loop.received, received)
loop.flowgraph.connect(loop.aggregator, estimate)
loop.flowgraph.connect(loop.source, sent)
loop.flowgraph.run(400)

plots.save_figure(plots.spectrum(received, channel=0), "spectrum.pdf")
plots.estimate_against_truth(estimate, sent)

from ofdmfas.optimize import solve

result = flows.run()
plots.save_figure(plots.overview(result), "overview.png")

solutions = {name: solve(result.problem, name) for name in ("fpa", "mm")}
plots.convergence(solutions)
plots.landscape(result.problem, solutions["mm"], antenna=2)
