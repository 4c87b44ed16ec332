from ofdmfas import Flowgraph, as_block, blocks, flows, random_paths

paths, source = random_paths(7), blocks.SymbolSource()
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
formula, aggregator = blocks.Formula(channel), blocks.Aggregator()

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

scenario = flows.Scenario({"snr_db": 15, "run.symbols": 1000})
loop = flows.build_loop(scenario)
loop.flowgraph.connect(loop.transmitted, blocks.SigMFSink("tx", overwrite=True))
with loop.start() as run:
    run.advance(100)
    print(loop.controller.design.positions)
    run.advance(400)

loop = flows.build_loop(scenario)
loop.flowgraph.insert(as_block(lambda y: 1.1 * y.real + 1j * y.imag), after=loop.received)
assert flows.run(loop).verdict == "failed"
