"""A trial's time on one subcarrier and on 64, two jobs against one, and the driver's memory.

Each sweep runs in a fresh process and writes all its files. Exits with 1 if a target is missed.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from statistics import median

from ofdmfas.flows import Study, sweep

FLAT = {"ofdm.subcarriers": 1}
ONE_USER = FLAT | {"channel.users": 1, "array.antennas": 1, "channel.model": "jakes"}
STUDIES = {
    "fpa": Study(schemes="fpa"),
    "flat fpa": Study(FLAT, schemes="fpa"),
    "40 ports": Study(ONE_USER | {"array.region": [4, 0], "array.ports": 40}, schemes="joint"),
    "joint": Study(schemes="joint"),
    "flat joint": Study(FLAT, schemes="joint"),
}
TRIALS = {"fpa": 200, "flat fpa": 20_000, "40 ports": 40_000, "joint": 10, "flat joint": 60}
TARGETS = {("flat fpa", "fpa"): 20, ("40 ports", "fpa"): 120, ("flat joint", "joint"): 5}


def measure(name, trials, jobs):
    """Less a sweep of two trials, which has the fixed costs: the plan and the figure."""

    def timed(count):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            result = sweep(STUDIES[name], out=folder, trials=count, jobs=jobs)
            assert (result.computed, result.failures) == (count, [])
            return time.perf_counter() - began

    _, fixed, whole = timed(2), timed(2), timed(trials + 2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return {"seconds": whole, "trial": (whole - fixed) / trials, "megabytes": megabytes}


def fresh(*task):
    command = [sys.executable, __file__, "--measure", json.dumps(task)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def trials(rounds):
    found = [
        {name: fresh(name, n, 1)["trial"] for name, n in TRIALS.items()} for _ in range(rounds)
    ]
    for name in TRIALS:
        print(f"{name}: {1e3 * median(one[name] for one in found):.3g} ms a trial")
    ratios = {pair: [one[pair[1]] / one[pair[0]] for one in found] for pair in TARGETS}
    for (name, other), its in ratios.items():
        print(f"{name}: 1/{median(its):.3g} of {other}, at worst 1/{min(its):.3g}")
    return all(median(ratios[pair]) >= target for pair, target in TARGETS.items())


def speedup(count):
    one, two = (fresh("joint", count, jobs)["seconds"] for jobs in (1, 2))
    print(f"{count} trials of joint: 1 job {one:.1f} s, 2 jobs {two:.1f} s, {one / two:.2f} times")
    return one / two >= 1.7


def flatness(few, many):
    """The driver keeps 18 bytes a trial, and the tables' statistics pass over copies of them."""
    costs = {count: fresh("40 ports", count, 2) for count in (few, many)}
    for count, cost in costs.items():
        print(f"{count:,} trials, 2 jobs: {cost['seconds']:.1f} s, {cost['megabytes']:.0f} MB")
    return costs[many]["megabytes"] < 1.2 * costs[few]["megabytes"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(*args.measure)))
        return 0
    return int(not all([trials(args.rounds), speedup(80), flatness(100_000, 1_000_000)]))


if __name__ == "__main__":
    sys.exit(main())
