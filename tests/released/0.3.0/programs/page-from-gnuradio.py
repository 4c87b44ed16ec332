import numpy as np

from ofdmfas import Flowgraph, Spec, blocks

spec = Spec({"antenna": 1, "sample": 100}, domain="time", sample_rate=1e5)
tone = blocks.VectorSource(np.exp(0.2j * np.pi * np.arange(100))[None, None], spec, repeat=True)
fg, gain = Flowgraph(), blocks.Gain(1.0)
fg.connect(tone, blocks.Throttle(), gain, blocks.Interpolator(4), blocks.FileSink("tone.iq"))

run = fg.launch()  # in the background, without end
run.wait(0.1)
gain.k = 0.5
run.stop()
run.wait()

from ofdmfas import Block, time_domain


class Meter(Block):
    inputs = outputs = time_domain()

    def describe(self, specs):
        return specs["input"].declare(reference_power=1.0)

    def work(self, x):
        power = (abs(x) ** 2).mean((1, 2))
        self.tag("loud", power > 0.5, value=power.round(3))
        return x


fg, sink = Flowgraph(), blocks.VectorSink()
fg.connect(tone, Meter(), sink)
fg.run(2)
assert sink.values["loud"] == {0: 1.0, 1: 1.0}
assert sink.specs["input"].metadata["reference_power"] == 1

from ofdmfas import Hierarchy, run_block


class Tone(Block):
    outputs = time_domain("antenna sample")
    endless = True

    def describe(self, specs):
        return Spec({"antenna": 1, "sample": 8}, domain="time")

    def work(self):
        samples = np.arange(8 * self.tick, 8 * (self.tick + self.ticks))
        return np.exp(0.3j * samples).reshape(-1, 1, 8)


tone, gain, inner = Tone(), blocks.Gain(0.1), Flowgraph()
inner.connect(tone, gain)
generator = Hierarchy(inner, outputs={"loud": tone, "soft": gain})
loud, soft = run_block(generator, symbols=4)
assert np.allclose(soft, 0.1 * loud)
