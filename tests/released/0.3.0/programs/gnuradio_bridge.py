"""Send the users' samples through a GNU Radio channel, and check the MSE of what comes back.

    transmitter -> ZeroMQSink -> gnuradio_channel.py -> ZeroMQSource -> receiver

The loop is open: the design is made beforehand, from the true paths.
"""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import numpy as np

import ofdmfas
from ofdmfas import blocks
from ofdmfas.blocks import ZeroMQSink, ZeroMQSource
from ofdmfas.optimize import solve

SYMBOLS, SEED = 2000, 7


def gnuradio_python():
    """A Python that has GNU Radio, or None. It is often the system's, and not the one in use."""
    on_path = [shutil.which("python3", path=folder) for folder in os.get_exec_path()]
    for python in dict.fromkeys([sys.executable, *filter(None, on_path)]):
        probe = subprocess.run([python, "-c", "import gnuradio.zeromq"], capture_output=True)
        if probe.returncode == 0:
            return python
    return None


def whole_sample_paths(grid):
    """Random paths with delays on the sample grid, so that each is exactly one tap."""
    paths = ofdmfas.random_paths(SEED)
    return attrs.evolve(paths, delay=np.rint(paths.delay * grid.oversampling) / grid.oversampling)


def taps_of(paths, positions, grid):
    """The filter from each user to each antenna, (M, K, taps)."""
    gain = paths.gain * np.exp(-2j * np.pi * np.inner(positions, paths.direction))
    lag = np.rint(paths.delay * grid.oversampling)
    return np.einsum("mkl,klt->mkt", gain, lag[..., None] == np.arange(lag.max() + 1))


def symbol_source(design, grid):
    """Under one seed and one name, both flowgraphs draw the same symbols."""
    return blocks.SymbolSource(users=len(design.b), numerology=grid, name="symbols")


def measure(python, design, taps, grid):
    """Run the transmitter, GNU Radio and the receiver side by side."""
    sink = ZeroMQSink("tcp://127.0.0.1:*")  # any free port
    transmitter = ofdmfas.Flowgraph()
    precoder = blocks.Precoder(design.b)
    transmitter.connect(symbol_source(design, grid), precoder, blocks.Modulator(), sink)

    command = [python, Path(__file__).with_name("gnuradio_channel.py")]
    with (
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as radio,
        transmitter.start(seed=SEED) as sending,
        ThreadPoolExecutor(1) as thread,
    ):
        job = {"address": sink.endpoint, "taps": np.stack([taps.real, taps.imag], -1).tolist()}
        print(json.dumps(job), file=radio.stdin, flush=True)
        address = radio.stdout.readline().strip()

        source = ZeroMQSource(address, channels=len(taps), numerology=grid)
        aggregator, receiver = blocks.Aggregator(), ofdmfas.Flowgraph()
        receiver.connect(source, blocks.Demodulator(), blocks.Combiner(design.w), aggregator)
        receiver.connect(symbol_source(design, grid), aggregator.reference)

        received = thread.submit(receiver.run, SYMBOLS, seed=SEED)
        sending.advance(SYMBOLS)
        sending.close()  # its padding flushes what GNU Radio holds back
        received.result()
    return aggregator.measurement


def main():
    python = gnuradio_python()
    if python is None:
        sys.exit("no Python with GNU Radio was found; on Debian: apt install gnuradio")
    grid = ofdmfas.Numerology()
    paths = whole_sample_paths(grid)
    design = solve(ofdmfas.Problem(paths, numerology=grid), "fpa").design
    measured = measure(python, design, taps_of(paths, design.positions, grid), grid)
    analytical = ofdmfas.mse(paths, design, grid)
    passed = abs(measured.mse - analytical) <= 4 * measured.standard_error
    print(f"measured MSE    {measured.mse:.5f} +/- {measured.standard_error:.5f}")
    print(f"analytical MSE  {analytical:.5f}")
    print("the check", "passed" if passed else "FAILED")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
