"""Two jobs against one, and the driver's memory and overhead at 1,000 and 10,000 cheap trials.

Each sweep runs in a fresh process, so the speed-up counts starting workers and drawing.
Exits with 1 if two jobs are under 1.7 times as fast, or the driver's cost grows with the trials.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time

from ofdmfas.flows.plots.studies import figure
from ofdmfas.flows.studies import Study, sweep

STUDIES = {
    "costly": Study(schemes="joint"),
    "cheap": Study({"ofdm.subcarriers": 16, "channel.users": 2}, schemes="fpa"),
}


def measure(name, trials, jobs):
    if name == "cheap":
        figure.save_overview = lambda *_: None  # its fixed cost would hide any growth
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
    """The overhead is the driver's own CPU time: sending, saving and tabulating."""
    costs = {trials: fresh("cheap", trials, 2) for trials in (few, many)}
    for trials, cost in costs.items():
        print(
            f"{trials:>6,} cheap trials: {cost['seconds']:.1f} s; the driver took "
            f"{cost['megabytes']:.0f} MB, and {1e6 * cost['cpu'] / trials:.0f} us of CPU a trial"
        )
    small, large = costs.values()
    return large["megabytes"] < 1.1 * small["megabytes"] and (
        large["cpu"] / many < 1.2 * small["cpu"] / few
    )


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
