from ofdmfas import Flowgraph, as_block, blocks, random_paths

source, transmitter, receiver = blocks.SymbolSource(), blocks.Transmitter(10), blocks.Receiver()
channel = blocks.FluidChannel(random_paths(7), antennas=4)
limiter = as_block(lambda y: y / (abs(y) / 12).clip(1))

fg = Flowgraph()
fg.connect(source, transmitter, channel, blocks.Noise(), limiter, receiver)
fg.connect(source, receiver.reference)
fg.control(receiver, transmitter, channel)
fg.run(symbols=2000, seed=7)
print(receiver.measurement.mse)
