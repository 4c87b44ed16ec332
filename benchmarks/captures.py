"""Write and read a 1 GB capture, and one with 100,000 annotations.

Each step runs in a process of its own, so that its peak memory is its own. The yardstick is a
bare loop that hashes and writes the same bytes. Exits with 1 if a step takes over 300 MB.
"""

import argparse
import hashlib
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from ofdmfas import Flowgraph, Numerology, Spec, blocks
from ofdmfas.flows import Scenario, build_loop, info, replay

LIMIT_MB = 300
SCENARIO = Scenario().replace(control={"scheme": "fpa"})
SPEC = Spec({"antenna": 4, "sample": 160}, domain="time", numerology=Numerology())
SAMPLES = np.random.default_rng(0).normal(size=(200, 4, 320)).astype("f4").view("c8")


def bare_loop(path, ticks):
    digest = hashlib.sha512()
    with path.open("wb") as file:
        for _ in range(ticks // len(SAMPLES)):
            file.write(SAMPLES)
            digest.update(SAMPLES)
    path.unlink()


def sink_alone(path, ticks, marks=None):
    flowgraph = Flowgraph()
    source = blocks.VectorSource(SAMPLES, SPEC, repeat=True, marks=marks or {})
    flowgraph.connect(source, blocks.SigMFSink(path))
    flowgraph.run(ticks)


def closed_loop(path, ticks):
    loop, sink = build_loop(SCENARIO), blocks.SigMFSink(path, overwrite=True)
    loop.flowgraph.connect(loop.received, sink)
    loop.flowgraph.connect(loop.source, sink.reference)
    loop.flowgraph.run(ticks)
    return f"MSE {loop.aggregator.measurement.mse:.8f}"


def describe(path, ticks):
    facts = info(path)
    assert facts["ticks"] == ticks
    return f"{facts['annotations']:,} annotations"


def receive(path, ticks):
    return f"MSE {replay(path).mse:.8f}"


def annotate(path, ticks):
    even = np.arange(len(SAMPLES)) % 2 == 0
    sink_alone(path, ticks, {"pilot": even, "data": ~even})


def timed(step, *arguments):
    began = time.perf_counter()
    remark = step(*arguments)
    seconds = time.perf_counter() - began
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6, remark or ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=1.0)
    parser.add_argument("--annotations", type=int, default=100_000)
    args = parser.parse_args()
    ticks = round(args.gigabytes * 1e9 / SPEC.tick_bytes)
    steps = [
        ("bare hash and write", bare_loop, "bare", ticks),
        ("sink alone", sink_alone, "rx", ticks),
        ("closed loop and sink", closed_loop, "rx", ticks),
        ("info", describe, "rx", ticks),
        ("replay", receive, "rx", ticks),
        ("write annotations", annotate, "marked", args.annotations),
        ("read annotations", describe, "marked", args.annotations),
    ]
    rows, context = [], multiprocessing.get_context("spawn")
    print(f"{'step':<22}{'seconds':>8}{'/ bare':>8}{'peak MB':>9}")
    with tempfile.TemporaryDirectory() as folder:
        for label, step, name, count in steps:
            with ProcessPoolExecutor(1, context) as process:
                rows.append(process.submit(timed, step, Path(folder, name), count).result())
            seconds, peak, remark = rows[-1]
            print(f"{label:<22}{seconds:8.2f}{seconds / rows[0][0]:8.2f}{peak:9.0f}  {remark}")
    sys.exit(any(peak > LIMIT_MB for _, peak, _ in rows))


if __name__ == "__main__":
    main()
