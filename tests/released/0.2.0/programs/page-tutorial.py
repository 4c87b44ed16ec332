from ofdmfas import flows

scenario = flows.Scenario({"snr_db": 15, "array.antennas": 6, "run.symbols": 1000})
result = flows.run(scenario)
print(result)
assert result.verdict == "passed"
print(result.measurement.mse, result.prediction.mse, result.design.positions)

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

transmitter, receiver = blocks.Transmitter(power=10.0), blocks.Receiver(scheme="joint")
channel = blocks.FluidChannel(paths, antennas=4)

fg = Flowgraph()
fg.connect(source, transmitter, channel, blocks.Noise(), receiver)
fg.connect(source, receiver.reference)
fg.control(receiver, transmitter, channel)
fg.run(2000, seed=1)
print(receiver.measurement.mse, receiver.controller.design.positions)

precoder, pilots, combiner = blocks.Precoder(), blocks.PilotInserter(10.0), blocks.Combiner()
channel, demodulator = blocks.FluidChannel(paths, antennas=4), blocks.Demodulator()
estimator, controller = blocks.Estimator(), blocks.Controller()
formula = blocks.Formula(channel)

fg = Flowgraph()
fg.connect(source, precoder, pilots, blocks.Modulator(), channel, blocks.Noise(), demodulator)
fg.connect(demodulator, combiner, aggregator)
fg.connect(demodulator, estimator, controller)
fg.connect(source, aggregator.reference)
fg.connect(channel.positions, formula)
fg.control(
    controller,
    latency=2,
    b=[precoder, formula],
    w=[combiner, formula],
    r=[channel, estimator],
    mode=pilots,
    sounding=estimator,
)
fg.run(2000, seed=1)
assert flows.check(aggregator.measurement, formula.prediction)

loop = flows.build_loop(scenario)
loop.flowgraph.connect(loop.transmitted, blocks.SigMFSink("tx", overwrite=True))
with loop.start() as run:
    run.advance(100)
    print(loop.controller.design.positions)
    run.advance(400)

from ofdmfas import as_block, run_block

limiter = as_block(lambda x: x / np.maximum(abs(x), 1))
print(run_block(limiter, np.array([[0.5, 3j]])))  # [[0.5, 1j]]

import attrs

from ofdmfas import Block, time_domain, tunable


@attrs.define
class IQImbalance(Block):
    """y = x + leak conj(x)."""

    leak: complex = tunable(default=0.05)
    inputs = outputs = time_domain("antenna sample")

    def work(self, x):
        return x + self.leak * x.conj()


assert np.allclose(run_block(IQImbalance(0.1), np.full((3, 2, 8), 1j)), 0.9j)

loop = flows.build_loop(scenario)
loop.flowgraph.insert(IQImbalance(0.05), after=loop.received)
assert flows.run(loop).verdict == "failed"

from ofdmfas import Hierarchy, Spec


class Tone(Block):
    outputs = time_domain("antenna sample")
    endless = True

    def describe(self, specs):
        return Spec({"antenna": 1, "sample": 8}, domain="time")

    def work(self):
        samples = np.arange(8 * self.tick, 8 * (self.tick + self.ticks))
        return np.exp(0.3j * samples).reshape(-1, 1, 8)


tone, imbalance, inner = Tone(), IQImbalance(), Flowgraph()
inner.connect(tone, imbalance)
generator = Hierarchy(inner, outputs={"clean": tone, "skewed": imbalance})
clean, skewed = run_block(generator, symbols=4)
assert np.allclose(skewed, clean + 0.05 * clean.conj())

from ofdmfas import stream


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

from ofdmfas.optimize import design_at, fixed_layout, mse_gradient


def descent(problem, *, start=None, effort=1.0, rng=None, step=0.1):
    design = design_at(problem, fixed_layout(problem.region, problem.antennas), rng=rng)
    for iteration in range(20):
        yield design
        slope = mse_gradient(problem, design).positions
        moved = design.positions - step * 0.9**iteration * slope / np.abs(slope).max()
        design = design_at(problem, problem.region.project(moved), start=design, restarts=0)


assert solve(problem, descent).mse < solve(problem, "fpa").mse
print(flows.run(scenario.replace({"control.scheme": descent})))

def power_used(trial):
    return np.mean(np.abs(trial.design.b) ** 2 / trial.problem.power[:, None])


study = flows.Study(
    {"channel.model": "cdl-c", "control.effort": 0.25},
    grid={"snr_db": [0, 10, 20], "scheme.step": [0.02, 0.3]},
    schemes=["fpa", descent, "joint"],
    metrics=[power_used],
    trials=2,  # 100 in the example
)
print(flows.sweep(study, out="paper", jobs=1))

result = flows.sweep(study.replace(schemes={**study.schemes, "upa": "upa"}), out="paper", jobs=1)
assert result.computed == 3 * 2

from ofdmfas.flows import plots

labels = {"descent": "Proposed", "scheme.step": r"$\eta$"}
plots.save_figure(plots.study("paper", labels=labels), "mean.pdf")
plots.save_figure(plots.study("paper", kind="cdf", where={"snr_db": 10}, labels=labels), "cdf.pdf")
