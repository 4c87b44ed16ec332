from concurrent.futures import ThreadPoolExecutor

from ofdmfas import Flowgraph, Numerology, blocks

sink = blocks.ZeroMQSink("tcp://127.0.0.1:*")  # any free port
transmitter = Flowgraph()
transmitter.connect(blocks.SymbolSource(users=2), blocks.Modulator(), sink)

with transmitter.start() as sending, ThreadPoolExecutor() as threads:
    source = blocks.ZeroMQSource(sink.endpoint, channels=2, numerology=Numerology())
    receiver, kept = Flowgraph(), blocks.VectorSink()
    receiver.connect(source, blocks.Demodulator(), kept)
    received = threads.submit(receiver.run, 100)
    sending.advance(100)
    sending.close()  # its padding flushes what the other side holds back
    received.result()

assert kept.data.shape == (100, 2, 64)
