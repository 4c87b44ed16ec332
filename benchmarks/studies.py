"""Two jobs against one, and the driver's memory and overhead at 1,000 and 10,000 cheap trials.

Each sweep runs in a fresh process, so times include starting workers and drawing the figure.
Exits with 1 if two jobs are under 1.7 times as fast, or the driver's cost grows with the trials.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time

from ofdmfas.flows.studies import Study, sweep

STUDIES = {
    "costly": Study(schemes="joint"),
    "cheap": Study({"ofdm.subcarriers": 16, "channel.users": 2}, schemes="fpa"),
}


def measure(name, trials, jobs):
    with tempfile.TemporaryDirectory() as folder:
        began, cpu = time.perf_counter(), time.process_time()
        result = sweep(STUDIES[name], out=folder, trials=trials, jobs=jobs)
        assert (result.computed, result.failures) == (trials, [])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": time.perf_counter() - began,
        "cpu": time.process_time() - cpu,
        "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10),
    }


def fresh(*task):
    command = [sys.executable, __file__, "--measure", json.dumps(task)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def speedup(seconds):
    fresh("costly", 1, 1)  # fills the compiler's cache
    short, long = (fresh("costly", trials, 1)["seconds"] for trials in (1, 11))
    trials = max(2, round(seconds * 10 / max(long - short, 0.1)))
    one, two = (fresh("costly", trials, jobs)["seconds"] for jobs in (1, 2))
    print(f"{trials} trials of joint: 1 job {one:.1f} s, 2 jobs {two:.1f} s, {one / two:.2f} times")
    return one / two >= 1.7


def flatness(few, many):
    """Overhead is the driver's CPU time beyond that of a sweep of 10 trials."""
    fixed, small, large = (fresh("cheap", trials, 2) for trials in (10, few, many))
    for trials, cost in ((few, small), (many, large)):
        overhead = 1e6 * (cost["cpu"] - fixed["cpu"]) / trials
        print(
            f"{trials:>6,} cheap trials: {cost['seconds']:.1f} s; the driver took "
            f"{cost['megabytes']:.0f} MB and {cost['cpu']:.2f} s of CPU, {overhead:.0f} us a trial "
            f"beyond a fixed {fixed['cpu']:.2f} s"
        )
    noise = 0.1 * fixed["cpu"]
    allowed = (max(small["cpu"] - fixed["cpu"], 0) + noise) * many / few
    return large["megabytes"] < 1.05 * small["megabytes"] and large["cpu"] - fixed["cpu"] < allowed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=40, help="of the sweep with one job")
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(*args.measure)))
        return 0
    return int(not all([speedup(args.seconds), flatness(1_000, 10_000)]))


if __name__ == "__main__":
    sys.exit(main())
