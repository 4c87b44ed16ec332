"""Symbols a second against GNU Radio, the cost of each stage, scaling and start-up.

python benchmarks/speed.py [PART...] [--rounds N] [--gnuradio PYTHON] [--against CHECKOUT]
"""

import argparse
import cProfile
import json
import os
import pstats
import resource
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import attrs
import numpy as np

from ofdmfas import Flowgraph, ModelWarning, Numerology, Region, blocks, flows, random_paths
from ofdmfas.dsp.multipath import Multipath
from ofdmfas.flows import Link, Scenario, build_loop
from ofdmfas.io import ZeroMQRadio
from ofdmfas.model.problem import subcarrier_mse
from ofdmfas.optimize import fit_transceivers, fixed_layout
from ofdmfas.scenario.loading import parse_settings

SYMBOLS = 100_000
SETTLED = 10_000  # ticks of the closed loop that are not timed
ONE_THREAD = Scenario({"run.threads": 1})
LARGE = ["channel.users=50", "array.antennas=16", "ofdm.subcarriers=1024"]
DOPPLER = {"channel.model": "cdl-c", "impairments.doppler": 1e-4}
# Spelt out, since 0.2.0 has neither the preset nr-100 nor speeds in km/h.
NR_100 = ["subcarriers=4096", "cp=288", "guard=410", "bandwidth_hz=122.88e6", "carrier_hz=3.5e9"]
WIDE = [f"ofdm.{key}" for key in NR_100] + ["channel.model=cdl-c", "channel.delay_spread_ns=100"]
WIDE += ["impairments.doppler=3.243e-4", "control.effort=0.1", "run.symbols=280"]
EXTRAS = {
    "impairments.pa_backoff_db": 6,
    "impairments.timing_offset": 0.5,
    "impairments.cfo": 0.01,
    "impairments.phase_noise": 1e-5,
    "impairments.crystal_ppm": 5,
    "impairments.start_offset": 500,
    "impairments.dc_offset_db": -20,
    "impairments.adc_bits": 8,
    "impairments.rx_gain_db": -30,
    "impairments.doppler": 1e-4,
    "interference.sources": 2,
}
TENFOLD = {
    "default": {},
    "50 users": {"channel.users": 50},
    "640 subcarriers": {"ofdm.subcarriers": 640, "ofdm.cp": 160},
}


class OpenLoop:
    """K=5, N=64, CP 16, M=4, critically sampled, 16 taps a link, 10 dB, fixed b and w."""

    def __init__(self):
        grid = Numerology(oversampling=1)
        paths = random_paths(1, max_delay=6)
        delay = paths.delay.copy()
        delay[:, 0], delay[:, -1] = 0.5, 6.5  # so that every link needs all 16 taps
        channel = blocks.FluidChannel(
            attrs.evolve(paths, delay=delay), fixed_layout(Region(), 4), taps=10
        )
        multipath = Multipath(channel.paths, grid, channel.taps)
        taps = multipath.taps(channel.r)
        assert taps.shape == (4, 5, 16)
        assert taps[..., [0, -1]].all()
        h = np.fft.fft(taps, 64).transpose(2, 0, 1)
        b, w = fit_transceivers(h, 10.0)
        self.link = {"taps": taps, "b": b, "w": w, "cp": grid.cp}
        self.expected = subcarrier_mse(h, b, w).mean()

        # Our demodulator removes the filter's bulk delay, which GNU Radio's leaves to w.
        undone = np.exp(2j * np.pi * grid.indices * multipath.bulk / 64)
        source, self.aggregator = blocks.SymbolSource(numerology=grid), blocks.Aggregator()
        transmitter = source, blocks.Precoder(b), blocks.Modulator()
        receiver = blocks.Demodulator(), blocks.Combiner(w * undone[:, None]), self.aggregator
        self.flowgraph = Flowgraph()
        self.flowgraph.connect(*transmitter, channel, blocks.Noise(), *receiver)
        self.flowgraph.connect(source, self.aggregator.reference)
        self.flowgraph.run(1000)

    def check(self, mse):
        assert abs(mse / self.expected - 1) < 0.003, (mse, self.expected)

    def ours(self, threads=None):
        with self.flowgraph.start(threads=threads) as run:
            timing = timed(run, SYMBOLS)
        self.check(self.aggregator.measurement.mse)
        return timing

    def gnuradio(self, python):
        with tempfile.TemporaryDirectory() as folder:
            np.savez(file := Path(folder) / "link.npz", **self.link)
            script = Path(__file__).with_name("speed_gnuradio.py")
            result = last_json([python, script, file, str(SYMBOLS)])
        self.check(result["mse"])
        return {"wall": result["wall"] / SYMBOLS, "cpu": result["cpu"] / SYMBOLS}


def last_json(command):
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def timed(run, symbols):
    """Seconds a symbol over the next stretch of a run: in all, and in each block."""
    before, wall, cpu = run.block_seconds, time.perf_counter(), time.process_time()
    run.advance(symbols)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    stages = {name: (now - before[name]) / symbols for name, now in run.block_seconds.items()}
    return {"wall": wall / symbols, "cpu": cpu / symbols, "stages": stages}


def closed_loop(symbols=SYMBOLS, settled=SETTLED, scenario=None):
    loop = build_loop(scenario)
    with loop.start() as run:
        run.advance(settled)
        timing = timed(run, symbols)
    measured, predicted = loop.aggregator.measurement, loop.formula.prediction
    assert abs(measured.mse - predicted.mse) < 4 * measured.standard_error
    return timing


def versus(args):
    """Interleaved against GNU Radio; medians."""
    link = OpenLoop()
    chains = {
        "GNU Radio": lambda: link.gnuradio(args.gnuradio),
        "ofdmfas, same chain": link.ours,
        "  on one thread": lambda: link.ours(threads=1),
        "ofdmfas, default loop": closed_loop,
        "  on one thread ": lambda: closed_loop(scenario=ONE_THREAD),
    }
    rounds = [{name: chain() for name, chain in chains.items()} for _ in range(args.rounds)]
    wall, cpu = ({n: median(r[n][k] for r in rounds) for n in chains} for k in ("wall", "cpu"))
    for name in chains:
        ratios = wall["GNU Radio"] / wall[name], cpu["GNU Radio"] / cpu[name]
        print(
            f"  {name:<22} {1 / wall[name]:>9,.0f} symbols/s  {1e6 * cpu[name]:5.1f} us CPU  "
            f"ratio {ratios[0]:.1f} by wall, {ratios[1]:.1f} by CPU"
        )


def stages(args):
    """Microseconds a symbol in each block, on one thread; medians."""
    link = OpenLoop()
    chains = {
        "same chain": lambda: link.ours(threads=1),
        "default loop": lambda: closed_loop(scenario=ONE_THREAD),
    }
    for label, chain in chains.items():
        rounds = [chain() for _ in range(args.rounds)]
        print(f"  {label}: {1e6 * median(r['wall'] for r in rounds):.2f}")
        for name in rounds[0]["stages"]:
            print(f"    {name:<14} {1e6 * median(r['stages'][name] for r in rounds):.2f}")
        overhead = median(1 - sum(r["stages"].values()) / r["wall"] for r in rounds)
        print(f"    scheduler      {overhead:.1%}")
    for key, value in EXTRAS.items():
        with build_loop(ONE_THREAD.replace({key: value, "control.scheme": "fpa"})).start() as run:
            run.advance(SETTLED // 2)
            timing = timed(run, SETTLED)
        slowest = sorted(timing["stages"].items(), key=lambda pair: -pair[1])[:4]
        shares = ", ".join(f"{name} {spent / timing['wall']:.0%}" for name, spent in slowest)
        print(f"  {key}={value}: {1e6 * timing['wall']:.1f}; {shares}", flush=True)
    for modem in ("analog", "digital", "energy"):
        modem_stages(modem)


def modem_stages(modem):
    """Of a whole aggregation, a data symbol at a time."""
    data = np.random.default_rng(0).integers(256, size=(5, 200_000))
    with Link(ONE_THREAD.replace({"snr_db": 20, "control.scheme": "fpa"}), modem=modem) as link:
        link(data[:, :20_000], "sum")
        with cProfile.Profile() as profile:
            symbols = link(data, "sum").data_symbols
    stats = pstats.Stats(profile)
    shares = (
        f"{name} {row[3] / stats.total_tt:.0%}"
        for (file, _, name), row in stats.stats.items()
        if Path(file).stem == "modem" and name in ("encode", "decode", "errors")
    )
    print(f"  --modem {modem}: {1e6 * stats.total_tt / symbols:.1f}; {', '.join(shares)}")


def scaling(_):
    """The closed loop in a fresh process: time and peak memory."""
    cases = [(100_000, SETTLED, []), (1_000_000, SETTLED, []), (4200, 4000, LARGE)]
    for symbols, settled, settings in cases:
        result = last_json(
            [sys.executable, __file__, "--child", str(symbols), str(settled), *settings]
        )
        scenario = Scenario(parse_settings(settings))
        work = scenario.channel.users * scenario.array.antennas * scenario.ofdm.symbol_samples
        print(
            f"  {' '.join(settings) or 'default'}, {symbols:,} symbols: "
            f"{1e6 * result['wall']:.1f} us a symbol, {1e9 * result['wall'] / work:.2f} ns a "
            f"sample and link, {result['megabytes']:.0f} MB"
        )


def growth(args):
    """Microseconds a symbol in the chain and in control, at ten times the size; one thread."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "gnuradio_loop.py"))

    def doppler(scenario, symbols):
        with build_loop(scenario.replace(DOPPLER)).start() as run:
            run.advance(symbols)
            return timed(run, symbols)

    def gnuradio(scenario, symbols):
        with example["far_side"](args.gnuradio, scenario) as (tx, rx):
            radio = ZeroMQRadio(tx, rx, antennas=scenario.array.antennas, timeout=60)
            ours = scenario.replace(radio={"level_dbfs": example["LEVEL_DBFS"], "paced": False})
            with build_loop(ours, radio=radio).start() as run:
                run.advance(symbols)
                return timed(run, symbols)

    for loop in (doppler, gnuradio):
        loop(ONE_THREAD, 300)  # loads the kernels
        for label, keys in TENFOLD.items():
            stages = loop(ONE_THREAD.replace(keys), 3000)["stages"]
            control = stages.pop("estimator") + stages.pop("controller")
            slowest = max(stages, key=stages.get)
            print(
                f"  {loop.__name__:<9}{label:<16} chain {1e6 * sum(stages.values()):6.1f} "
                f"({slowest} {1e6 * stages[slowest]:.1f}), control {1e6 * control:6.1f}",
                flush=True,
            )


def startup(args):
    """Whole commands; medians."""
    for command in ("--help", "run"):
        times = [seconds(["-m", "ofdmfas", command]) for _ in range(args.rounds + 1)]
        print(f"  ofdmfas {command}: {median(times[1:]):.2f} s")
    side_by_side("run with nothing compiled, and then optimize", args, first_run)


def first_run(tree):
    with tempfile.TemporaryDirectory() as cache:
        verbs = ("run", "optimize")
        return [seconds(["-m", "ofdmfas", verb], tree, NUMBA_CACHE_DIR=cache) for verb in verbs]


def waits(args):
    """Ratios of whole commands, and of their work alone; medians of interleaved runs."""
    fixed, wide = {"control.scheme": "fpa"}, {"array.region": 10}
    long = {"channel.model": "cdl-c", "run.symbols": 20_000}
    pairs = {
        "optimize, fpa, 320 against 32 users": (flows.optimize, fixed, "channel.users", 320, 32),
        "run, fpa, 256 against 25 antennas": (flows.run, fixed | wide, "array.antennas", 256, 25),
        "run, joint, 256 against 25 antennas": (flows.run, wide, "array.antennas", 256, 25),
        "the command, Doppler against none": (whole_run, long, "impairments.doppler", 1e-4, 0),
    }
    flows.optimize({"channel.users": 12})  # these two load the kernels
    flows.run()
    for label, (flow, keys, key, *values) in pairs.items():
        rounds = [
            [clocked(flow, keys | {key: value, "trial": trial}) for value in values]
            for trial in range(args.rounds)
        ]
        (large, small), ratios = np.median(rounds, 0), np.divide(*np.transpose(rounds))
        print(
            f"  {label}: {large:.2f} s, {small:.2f} s; {median(ratios):.1f} times, at worst "
            f"{ratios.max():.1f}",
            flush=True,
        )


def whole_run(keys):
    seconds(["-m", "ofdmfas", "run", *(f"--set={key}={value}" for key, value in keys.items())])


def clocked(flow, keys):
    began = time.perf_counter()
    flow(keys)
    return time.perf_counter() - began


def search(args):
    """Seconds and MSE of joint at K = 50, M = 16, N = 1024, on one channel a round; means."""
    seeds = {}

    def solved(tree):
        seeds[tree] = seeds.get(tree, -1) + 1
        command = [sys.executable, "-P", "-m", "ofdmfas", "optimize", "--json"]
        command += [f"--set={key}" for key in (*LARGE, f"seed={seeds[tree]}")]
        found = json.loads(subprocess.check_output(command, env=environment(tree)))
        return found["seconds"], found["mse"]

    side_by_side("joint", args, solved, np.mean)


def wide(args):
    """CPU seconds and peak MB of the command on NR's 100 MHz, CDL-C at 100 ns and 3 km/h."""
    side_by_side("280 symbols", args, lambda tree: usage(WIDE, tree))
    print("  2,800 symbols: {:.1f}, {:.0f}".format(*usage([*WIDE, "run.symbols=2800"])))
    print("  2 interferers: {:.1f}, {:.0f}".format(*usage([*WIDE, "interference.sources=2"])))


def usage(settings, tree=None):
    command = [sys.executable, "-P", "-m", "ofdmfas", "run", *(f"--set={s}" for s in settings)]
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(command, env=environment(tree), **quiet) as process:
        _, status, used = os.wait4(process.pid, 0)
    assert not status
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


def side_by_side(label, args, measure, typical=np.median):
    """This checkout, and ``--against`` if that is given."""
    trees = [Path(__file__).parents[1], *filter(None, [args.against])]
    figures = typical([[measure(tree) for tree in trees] for _ in range(args.rounds)], axis=0)
    print(f"  {label}: " + "; against ".join(", ".join(f"{x:.4g}" for x in f) for f in figures))
    if args.against:
        print("    ratio", np.round(figures[0] / figures[1], 3))


def environment(tree):
    return os.environ | ({"PYTHONPATH": str(tree)} if tree else {})


def seconds(arguments, tree=None, **variables):
    began, command = time.perf_counter(), [sys.executable, "-P", *arguments]
    subprocess.run(command, env=environment(tree) | variables, capture_output=True, check=True)
    return time.perf_counter() - began


def child(symbols, settled, *settings):
    timing = closed_loop(int(symbols), int(settled), Scenario(parse_settings(settings)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"wall": timing["wall"], "megabytes": peak}))


PARTS = {
    part.__name__: part for part in (scaling, versus, stages, growth, startup, waits, search, wide)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--gnuradio", default="/usr/bin/python3", help="a Python with GNU Radio")
    parser.add_argument("--against", type=Path, help="a checkout of another release")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "at oversampling 1", ModelWarning)
    if options.child:
        child(*options.child)
    else:
        for part in options.parts or PARTS:
            print(PARTS[part].__doc__, flush=True)
            PARTS[part](options)
