import numpy as np

from ofdmfas import Block, Flowgraph, blocks, stream


class GainControl(Block):
    inputs = stream()

    def start(self):
        self.next, self.energy = range(10), 0.0

    def window(self):
        return self.next

    def work(self, x):
        if self.tick in self.next:
            self.energy += (abs(x) ** 2).sum()

    def decide(self):
        self.push(k=(self.energy / 10) ** -0.5)
        self.next, self.energy = range(self.tick, self.tick + 10), 0.0


signal, gain, sink = blocks.VectorSource(np.full(20, 4.0)), blocks.Gain(), blocks.VectorSink()
fg = Flowgraph()
fg.connect(signal, gain, sink)
fg.connect(signal, agc := GainControl())
fg.control(agc, latency=3, k=gain)
fg.run()
assert sink.data.tolist() == [4.0] * 13 + [1.0] * 7
