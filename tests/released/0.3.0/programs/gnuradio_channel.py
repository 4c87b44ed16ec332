"""The GNU Radio half of gnuradio_bridge.py, which starts it: multipath and noise in stock blocks.

It needs GNU Radio and not ofdmfas. It reads one line of JSON with the address to take samples
from and the taps, prints the address that it sends on, and runs until its input is closed.
"""

import json
import sys

from gnuradio import analog, blocks, gr, zeromq
from gnuradio.filter import fir_filter_ccc

job = json.loads(sys.stdin.readline())
taps = job["taps"]  # [antenna][user][tap][re, im]
antennas, users, size = len(taps), len(taps[0]), gr.sizeof_gr_complex

top = gr.top_block()
source = zeromq.pull_source(size, users, job["address"])
split, merge = blocks.vector_to_streams(size, users), blocks.streams_to_vector(size, antennas)
sink = zeromq.push_sink(size, antennas, "tcp://127.0.0.1:*")
top.connect(source, split)
top.connect(merge, sink)
for m in range(antennas):
    antenna = blocks.add_cc()
    for k in range(users):
        link = fir_filter_ccc(1, [complex(*tap) for tap in taps[m][k]])
        top.connect((split, k), link, (antenna, k))
    top.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1.0, m + 1), (antenna, users))
    top.connect(antenna, (merge, m))

top.start()
print(sink.last_endpoint(), flush=True)
sys.stdin.read()
top.stop()
top.wait()
