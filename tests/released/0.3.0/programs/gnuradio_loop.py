"""Run the closed loop through GNU Radio, antenna moves included, beside the simulated one.

    python examples/gnuradio_loop.py [KEY=VALUE]...

It starts gnuradio_air.py, whose delay, gain, noise and carrier offset our side does not know.
"""

import json
import runpy
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ofdmfas import flows
from ofdmfas.io import ZeroMQRadio
from ofdmfas.scenario.loading import parse_settings

HERE = Path(__file__).parent
LEVEL_DBFS = -15
UNKNOWN = {"delay": 3337, "gain": 0.02, "offset": 1e-4}  # samples, amplitude, cycles a sample

gnuradio_python = runpy.run_path(str(HERE / "gnuradio_bridge.py"))["gnuradio_python"]


def free_addresses(count):
    with ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"tcp://127.0.0.1:{server.getsockname()[1]}" for server in servers]


@contextmanager
def far_side(python, scenario, **unknown):
    """GNU Radio with the scenario's paths. Yields the addresses to send to and receive from."""
    paths, (tx, rx) = flows.problem(scenario).paths, free_addresses(2)
    rays = {
        "gain": np.stack([paths.gain.real, paths.gain.imag], -1),
        "delay": paths.delay,
        "direction": paths.direction,
    }
    job = {
        "tx": tx,
        "rx": rx,
        "antennas": scenario.array.antennas,
        "oversampling": scenario.ofdm.oversampling,
    }
    sent = scenario.power.max() * scenario.ofdm.active.sum() / scenario.ofdm.fft_size
    job["noise"] = float((10 ** (LEVEL_DBFS / 10) / sent) ** 0.5)  # for the scenario's SNR
    job |= {"paths": {key: value.tolist() for key, value in rays.items()}, **UNKNOWN, **unknown}
    command = [python, HERE / "gnuradio_air.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as air:
        print(json.dumps(job), file=air.stdin, flush=True)
        air.stdout.readline()
        yield tx, rx


def through_gnuradio(python, scenario, **unknown):
    ours = scenario.replace(channel={"model": "random"})  # the channel is the far side's business
    ours = ours.replace(radio={"level_dbfs": LEVEL_DBFS, "paced": False})
    with far_side(python, scenario, **unknown) as (tx, rx):
        return flows.run(ours, radio=ZeroMQRadio(tx, rx, antennas=scenario.array.antennas))


def main():
    python = gnuradio_python()
    if python is None:
        sys.exit("no Python with GNU Radio was found; on Debian: apt install gnuradio")
    scenario = flows.Scenario(parse_settings(sys.argv[1:]))
    result, simulated = through_gnuradio(python, scenario), flows.run(scenario)
    print(result)
    print(f"\nThe simulated loop on the same paths measures {simulated.mse:.5g}.")


if __name__ == "__main__":
    main()
