import numpy as np

from ofdmfas import flows


class Cables:
    """Five users mixed into four antennas, in noise, at a gain that the loop does not know."""

    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((4, 5))

    def move(self, r):
        pass

    def exchange(self, x, tick):
        noise = self.rng.standard_normal((len(x), 4, x.shape[2], 2)) @ [1, 1j]
        return 1e-3 * (self.mixing @ x + noise)


result = flows.run({"control.scheme": "fpa", "run.symbols": 500}, radio=Cables())
assert abs(result.unexplained) < 0.1 * result.mse

from ofdmfas import Flowgraph, blocks, random_paths

fg, search, kept = Flowgraph(), blocks.FrameSearch(users=5), blocks.VectorSink()
fg.connect(
    blocks.SymbolSource(),
    blocks.PilotInserter(10.0, plan="coded", frame=50),
    blocks.Modulator(),
    blocks.Crystal([20, -20, 5, 0, 11]),
    blocks.FluidChannel(random_paths(0), [[0, 0], [1, 0], [0, 1], [1, 1]], taps=12),
    blocks.StartOffset(1234),
    noise := blocks.Noise(),
    search,
    blocks.Demodulator(),
    kept,
)
fg.connect(noise, blocks.SigMFSink("air"))
fg.run(200)
assert search.locked and kept.marks["pilot"].sum() == 15

found = flows.analyze("air", {"snr_db": 10})
assert abs(found.start - 1234) < 16
assert np.allclose(found.frequency_hz, [48e3, -48e3, 12e3, 0, 26.4e3], atol=2e3)

from ofdmfas import Numerology

for window in (0, 2, 4):
    grid, probe = Numerology(guard=5, nulls=[-27, 0], window=window, oversampling=4), blocks.Probe()
    fg = Flowgraph()
    fg.connect(blocks.SymbolSource(numerology=grid), blocks.Modulator(), probe)
    fg.run(256)
    print(window, flows.aclr_db(probe))
