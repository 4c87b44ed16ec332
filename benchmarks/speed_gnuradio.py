"""The open-loop chain in stock GNU Radio blocks, for speed.py. It needs GNU Radio's Python.

    python3 speed_gnuradio.py LINK.npz SYMBOLS

prints the MSE, and the wall and CPU seconds of the run alone, as JSON on its last line.
"""

import json
import sys
import time

import numpy as np
from gnuradio import analog, blocks, digital, fft, filter, gr

BUFFER = 32_768  # samples; GNU Radio's default buffers are much slower
FFT_TAPS = 128  # padding makes fft_filter choose a longer transform, which is faster
SUMMED = 50  # symbols a value at the sink


class Chain(gr.top_block):
    def __init__(self, taps, b, w, cp, symbols):
        super().__init__()
        self.size, self.cp, self.kept = len(w), cp, []
        n = self.size
        truth, estimate = self.buffered(blocks.add_cc(n), n), self.buffered(blocks.add_cc(n), n)
        transmitters = [self.transmitter(k, weights, truth) for k, weights in enumerate(b)]
        for m, links in enumerate(taps):
            self.connect(self.receiver(m, self.antenna(m, transmitters, links), w), (estimate, m))
        error = self.buffered(blocks.sub_cc(n), n)
        self.sink = blocks.vector_sink_f(n)
        self.connect(truth, (error, 1))
        self.connect(
            estimate,
            error,
            self.buffered(blocks.complex_to_mag_squared(n), n),
            self.buffered(blocks.integrate_ff(SUMMED, n), n),
            self.buffered(blocks.head(gr.sizeof_float * n, symbols // SUMMED), n),
            self.sink,
        )

    def buffered(self, block, vector=1):
        block.set_min_output_buffer(BUFFER // vector)
        self.kept.append(block)
        return block

    def transmitter(self, user, weights, truth):
        n = self.size
        bits = 1 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8))
        qpsk = bits.view(complex) / np.sqrt(2)  # four symbols for each byte
        symbols = self.buffered(blocks.stream_to_vector(gr.sizeof_gr_complex, n), n)
        prefixer = self.buffered(digital.ofdm_cyclic_prefixer(n, n + self.cp))
        self.connect(
            self.buffered(analog.random_uniform_source_b(0, 256, 1 + user)),
            self.buffered(digital.chunks_to_symbols_bc(qpsk, 4)),
            symbols,
            self.buffered(blocks.multiply_const_vcc(weights / np.sqrt(n)), n),
            self.buffered(fft.fft_vcc(n, False, []), n),
            prefixer,
        )
        self.connect(symbols, (truth, user))
        return prefixer

    def antenna(self, index, transmitters, links):
        total = self.buffered(blocks.add_cc())
        for user, (transmitter, taps) in enumerate(zip(transmitters, links, strict=True)):
            link = filter.fft_filter_ccc(1, np.pad(taps, (0, FFT_TAPS - len(taps))))
            self.connect(transmitter, self.buffered(link), (total, user))
        noise = analog.noise_source_c(analog.GR_GAUSSIAN, 1.0, 1000 + index)
        self.connect(self.buffered(noise), (total, len(transmitters)))
        return total

    def receiver(self, index, antenna, w):
        n, item = self.size, gr.sizeof_gr_complex
        weighted = self.buffered(blocks.multiply_const_vcc(w[:, index].conj() / np.sqrt(n)), n)
        self.connect(
            antenna,
            self.buffered(blocks.keep_m_in_n(item, n, n + self.cp, self.cp)),
            self.buffered(blocks.stream_to_vector(item, n), n),
            self.buffered(fft.fft_vcc(n, True, []), n),
            weighted,
        )
        return weighted


if __name__ == "__main__":
    link = np.load(sys.argv[1])
    chain = Chain(link["taps"], link["b"], link["w"], int(link["cp"]), int(sys.argv[2]))
    wall, cpu = time.perf_counter(), time.process_time()
    chain.run()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(json.dumps({"mse": np.mean(chain.sink.data()) / SUMMED, "wall": wall, "cpu": cpu}))
