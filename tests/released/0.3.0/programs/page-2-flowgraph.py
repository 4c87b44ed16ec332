import numpy as np

from ofdmfas import Flowgraph, Problem, blocks, random_paths
from ofdmfas.optimize import solve

paths = random_paths(7, users=5)
problem = Problem(paths, power=10.0, antennas=4)
design = solve(problem, "joint").design

source, aggregator = blocks.SymbolSource("16qam", users=5), blocks.Aggregator()
fg = Flowgraph()
fg.connect(
    source,
    blocks.Precoder(design.b),
    blocks.Modulator(),
    blocks.FluidChannel(paths, design.positions),
    blocks.Noise(),
    blocks.Demodulator(),
    blocks.Combiner(design.w),
    aggregator,
)
fg.connect(source, aggregator.reference)
fg.run(2000, seed=1)

measured = aggregator.measurement
assert abs(measured.mse - problem.mse(design)) < 4 * measured.standard_error

from ofdmfas.flows import plots

probe = blocks.Probe(200)
fg.connect(fg.blocks["noise"], probe)
fg.run(200)
print(probe.data.shape)  # (200 ticks, 4 antennas, 160 samples)
plots.spectrum(probe).savefig("spectrum.png")
fg.draw("flowgraph.png", overwrite=True)

from ofdmfas import as_block, run_block

limiter = as_block(lambda x: x / np.maximum(abs(x), 1))
print(run_block(limiter, np.array([[0.5, 3j]])))  # [[0.5, 1j]]

import attrs

from ofdmfas import Block, time_domain, tunable


@attrs.define
class Clipper(Block):
    """y = x / max(1, |x| / level)."""

    level: float = tunable(default=1.0)
    inputs = outputs = time_domain("antenna sample")

    def work(self, x):
        return x / np.maximum(abs(x) / self.level, 1)


assert np.allclose(run_block(Clipper(0.5), np.full((3, 2, 8), 1j)), 0.5j)
