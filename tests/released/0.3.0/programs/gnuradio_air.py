"""The GNU Radio half of gnuradio_loop.py, which starts it: the air between users and antennas.

    ZMQ PULL Source -> multipath at the tagged positions -> channel_model -> ZMQ PUSH Sink

It needs GNU Radio and not ofdmfas. It reads one line of JSON, and runs until its input is closed.
"""

import json
import sys

import numpy as np
import pmt
from gnuradio import blocks, channels, gr, zeromq

job = json.loads(sys.stdin.readline())
gain, delay, direction = (np.array(job["paths"][key]) for key in ("gain", "delay", "direction"))
users, antennas, size = len(gain), job["antennas"], gr.sizeof_gr_complex

# Each path is a windowed sinc, 8 samples late so that it is causal.
lag = (
    np.arange(int(delay.max() * job["oversampling"]) + 17)
    - 8
    - job["oversampling"] * delay[..., None]
)
impulses = np.sinc(lag) * np.cos(np.pi * np.clip(lag / 16, -0.5, 0.5)) ** 4


class Multipath(gr.sync_block):
    """Filters K users into M antennas, which stand where the latest "positions" tag says."""

    def __init__(self):
        super().__init__("multipath", [(np.complex64, (users,))], [(np.complex64, (antennas,))])
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.past = np.zeros((lag.shape[2] - 1, users), np.complex64)
        self.taps = np.zeros((users * lag.shape[2], antennas), np.complex64)

    def work(self, inputs, outputs):
        count, first = len(outputs[0]), self.nitems_read(0)
        tags = self.get_tags_in_window(0, 0, count, pmt.intern("positions"))
        for tag in sorted(tags, key=lambda tag: tag.offset):
            if tag.offset > first:  # stop short of the move
                count = tag.offset - first
                break
            positions = np.reshape(pmt.f64vector_elements(tag.value), (-1, 2))
            gains = (gain @ [1, 1j]) * np.exp(-2j * np.pi * np.inner(positions, direction))
            taps = np.einsum("mkl,klt->ktm", gains, impulses[..., ::-1])
            self.taps = taps.reshape(-1, antennas).astype(np.complex64)
        x = np.concatenate([self.past, inputs[0][:count]])
        windows = np.lib.stride_tricks.sliding_window_view(x, lag.shape[2], axis=0)
        outputs[0][:count], self.past = windows.reshape(count, -1) @ self.taps, x[count:]
        return count


top, multipath = gr.top_block(), Multipath()
split, merge = blocks.vector_to_streams(size, antennas), blocks.streams_to_vector(size, antennas)
top.connect(zeromq.pull_source(size, users, job["tx"], 100, True), multipath, split)
top.connect(merge, zeromq.push_sink(size, antennas, job["rx"], 100, False))
for m in range(antennas):
    stock = channels.channel_model(
        noise_voltage=job["gain"] * job["noise"],
        frequency_offset=job["offset"],
        taps=[job["gain"]],
        noise_seed=m + 1,
    )
    top.connect((split, m), blocks.delay(size, job["delay"]), stock, (merge, m))

top.start()
print("ready", flush=True)
sys.stdin.read()
top.stop()
top.wait()
