"""The loop on stand-ins for a bench, against the simulated loop on the same paths.

    python benchmarks/bench.py [bench] [pairs] [faults] [bursts] [million] [paced] [--draws N]

Only `paced`, and the last row of `bench`, go by the host's own speed.
"""

import argparse
import itertools
import sys
import time
import warnings
from pathlib import Path

import attrs
import loky
import numpy as np

from ofdmfas import BlockError, InputError, flows

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import benches
from benches import BENCH, Air, Bench, FarSide, PacedFarSide, VirtualBench

KEYS = {"control.effort": 0.2, "run.symbols": 4000, "run.baseline": False}
LEVEL = {"radio.level_dbfs": -15}
FAULTS = {
    "no fault": {},
    "4,000 inserted, handed over only when waited for": {"gaps": {1200: 4000}, "lazy": True},
    "3,000 inserted three times": {"gaps": {900: 3000, 1900: 3000, 2900: 3000}},
    "100 dropped while sounding": {"gaps": {95: -100}},
    "a backlog of 300,000": {"backlog": 300_000},
}
BURSTS = {
    "a shared reference": {"shared": True, "speed": 1e9},
    "crystals": {"speed": 1e9},
    "crystals and motors": {},
    "crystals, a turnaround of 10 ms": {"speed": 1e9, "turnaround": 400_000},
}


def ratio(seed, kind, options, keys):
    model = ("random", "cdl-c")[seed % 2]
    paths, options = flows.problem({"seed": seed, "channel.model": model}).paths, dict(options)
    ppm = np.random.default_rng(seed).uniform(-20, 20, 5) * (not options.pop("shared", False))
    keys = KEYS | keys | {"seed": seed}
    with warnings.catch_warnings(action="ignore"):
        result = flows.run(keys | LEVEL, radio=kind(Air(paths, ppm), **options))
        return result.mse / flows.run(keys, paths=paths).mse, result.data_share


def compare(kind, cases, draws, keys=None):
    for label, options in cases.items():
        pool = loky.get_reusable_executor()
        jobs = [pool.submit(ratio, seed, kind, options, keys or {}) for seed in range(draws)]
        mse, share = np.transpose([job.result() for job in jobs])
        figures = f"median {np.median(mse):.2f} x, worst {mse.max():.2f} x; data {share.mean():.0%}"
        print(f"  {label}: {figures}", flush=True)


def on_the_bench(cases, draws):
    """Against the same bench with no fault."""

    def run(seed, options):
        keys = BENCH | {"seed": seed, "run.symbols": 1200}
        with warnings.catch_warnings(action="ignore"):
            return flows.run(keys, radio=Bench(seed, **options))

    clean = [run(seed, {}).mse for seed in range(draws)]
    for label, options in cases.items():
        results = [run(seed, options) for seed in range(draws)]
        mse = np.array([result.mse for result in results]) / clean
        share = np.mean([result.radio["data_time_share"] for result in results])
        said = {warning[:24] for result in results for warning in result.warnings}
        print(f"  {label}: median {np.median(mse):.2f} x, worst {mse.max():.2f} x;", end=" ")
        print(f"data {share:.0%} of the time; {sorted(said)}", flush=True)


def bench(draws):
    more = {
        "Wi-Fi": {"wifi": 0.3},
        "20 ppm": {"ppm": 20},
        "an I/Q image": {"image_db": -20},
        "a saturated ADC": {"full_scale": 0.07},
        "wander, by this host's CPU time": {"ppm": 2, "wander": 5, "host": time.process_time},
    }
    on_the_bench({"no fault": {}} | benches.FAULTS | more, draws)


def pairs(draws):
    both = itertools.combinations(benches.FAULTS.items(), 2)
    on_the_bench({f"{a} and {b}": one | other for (a, one), (b, other) in both}, draws)


def faults(draws):
    compare(FarSide, FAULTS, draws)


def bursts(draws):
    compare(VirtualBench, BURSTS, draws)


def million(_):
    with warnings.catch_warnings(action="ignore"):
        result = flows.run(KEYS | LEVEL | {"run.symbols": 10**6}, radio=FarSide(Air()))
    over = np.nanmean(np.array_split(result.measurement.history.mse, 10)[-1])
    right = flows.run(KEYS).mse
    print(f"  {result.mse / right:.3f} x, the last tenth {over / right:.3f} x; {result.events}")


@attrs.define(eq=False, slots=False)
class Echo(PacedFarSide):
    """By the wall's clock, through cables that cost too little to be what limits the rate."""

    rate: float = 1e5
    began: float | None = None

    def exchange(self, x, tick):
        self.began = self.began or time.monotonic()
        time.sleep(0 if len(x) else 0.01)
        return self.hear_until(int((time.monotonic() - self.began) * self.rate) - 300, x)

    def hear(self, last):
        count = max(last - self.done, 0)
        x = np.pad(self.x, [(0, 0), (max(self.first - self.done, 0), 0)])[:, :count]
        self.done += count
        self.x, self.first = self.x[:, max(self.done - self.first, 0) :], max(self.done, self.first)
        noise = self.air.rng.standard_normal((4, 2 * count), np.float32).view(np.complex64)
        return x[:4] + 1j * x[1:] + 0.03 * noise


def paced(_):
    """The rates at which a far side on the wall's clock is never starved."""
    flows.run(KEYS | LEVEL, radio=FarSide())  # compiles
    for max_delay in (8192, 65_536):
        for rate in (1e5, 2.5e5, 5e5, 1e6):
            keys = KEYS | LEVEL | {"radio.paced": True, "radio.max_delay": max_delay}
            radio = Echo(rate=rate)
            try:
                with warnings.catch_warnings(action="ignore"):
                    flows.run(keys | {"run.symbols": max(4000, int(rate / 40))}, radio=radio)
            except (BlockError, InputError):
                radio.inserted += 1
            print(
                f"  max_delay {max_delay:,} at {rate:,.0f}: {radio.inserted:,} starved", flush=True
            )
            if radio.inserted:
                break


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["bench", "pairs", "faults", "bursts", "million", "paced"]
    )
    parser.add_argument("--draws", type=int, default=8)
    args = parser.parse_args()
    for part in args.parts:
        print(part)
        globals()[part](args.draws)
