import numpy as np

from ofdmfas import Flowgraph, blocks
from ofdmfas.flows import Scenario, build_loop, info, replay
from ofdmfas.io import Recording

loop = build_loop(Scenario().replace(control={"scheme": "fpa"}))
sink = blocks.SigMFSink("out/rx")
loop.flowgraph.connect(loop.received, sink)
loop.flowgraph.connect(loop.reference, sink.reference)
loop.flowgraph.connect(loop.transmitted, blocks.SigMFSink("out/tx", layout="collection"))
loop.flowgraph.run(500, seed=7)

recording = Recording("out/rx")
first = recording.read(0, 1000)  # (samples, channels)
assert first.shape == (1000, recording.channels)
peak = max(abs(block).max() for block in recording.blocks())  # any length, in little memory
assert info(recording)["ticks"] == 500

np.zeros(2000, np.uint8).tofile("rtl.bin")
raw = Recording("rtl.bin", datatype="cu8", sample_rate=2.4e6)

measured = replay("out/rx")
assert np.isclose(measured.mse, loop.aggregator.measurement.mse, rtol=1e-4)

w = loop.controller.design.w
one_antenna = replay("out/rx", combiner=lambda y: w[:, 0].conj() * y[:, 0])
assert one_antenna.mse > measured.mse

source = blocks.SigMFSource("out/rx")
estimator = blocks.Estimator()  # or yours
fg = Flowgraph()
fg.connect(source, blocks.Demodulator(), estimator)
fg.control(source, r=estimator, sounding=estimator, cfo=estimator)
fg.run()
assert estimator.estimate.paths.users == 5

fg = Flowgraph()
fg.connect(blocks.SigMFSource(raw, tick_samples=100), blocks.VectorSink())
assert fg.run().symbols == 10
