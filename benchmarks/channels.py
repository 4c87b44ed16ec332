"""What moving the antennas gains on standard and ray-traced channels, and what that costs.

    python benchmarks/channels.py [PART...] [--draws N] [--first SEED] [--set KEY=VALUE]...

A gain is in dB against fpa with perfect CSI on the same draw, unless a line says otherwise.
Only the part `time` is timed, so the others use every core.
"""

import argparse
import statistics
import time as clock
import warnings
from pathlib import Path

import loky
import numpy as np
from robustness import rough_scan

from ofdmfas import Paths, flows
from ofdmfas.scenario.loading import parse_settings

CHANNELS = Path(__file__).parent.parent / "examples" / "channels"
PERFECT, FIXED = {"control.csi": "perfect"}, {"control.scheme": "fpa"}
CDL_C, LONG = {"channel.model": "cdl-c"}, {"run.symbols": 20_000}
TICK = 4e-6  # seconds
MOTOR = 1.0 * TICK / 0.1249  # 1 m/s in wavelengths a tick


def as_file(scenario):
    """The scenario's rays as a path file has them, so that nothing says which model drew them."""
    rays = flows.problem(scenario).paths
    theta = np.arccos(rays.direction[..., 1])
    phi = np.arccos(np.clip(rays.direction[..., 0] / np.sin(theta), -1, 1))
    return Paths.from_angles(gain=rays.gain, delay=rays.delay, theta=theta, phi=phi)


def one(scenario, paths):
    warnings.simplefilter("ignore")
    if paths is as_file:
        scenario, paths = scenario.replace({"channel.model": "random"}), as_file(scenario)
    elif isinstance(paths, float):  # the share that is independent from point to point
        paths = rough_scan(np.random.default_rng(scenario.seed), scenario.channel.users, paths)
    result = flows.run(scenario.replace({"run.threads": 1}), paths=paths)
    return result.mse, 1 - result.data_share, result.travel


def runs(draws, keys, paths=None):
    """MSE, overhead and travel, each with one value a draw."""
    scenarios = [draw.replace(keys) for draw in draws]
    done = loky.get_reusable_executor().map(one, scenarios, [paths] * len(draws))
    return np.array(list(done)).T


def decibels(ratio):
    return 10 * np.log10(ratio)


def models(draws):
    """Each model: the gain with perfect and with estimated CSI."""
    cases = [(f"cdl-{profile}", None) for profile in "abcde"]
    for model, paths in [*cases, ("isotropic", None), ("cdl-c", as_file), ("random", None)]:
        keys = {"channel.model": model} | ({"ofdm.cp": 20} if model == "cdl-e" else {})
        fixed, best, fixed_estimated = (
            runs(draws, keys | more, paths)[0] for more in (FIXED | PERFECT, PERFECT, FIXED)
        )
        mse, overhead, travel = runs(draws, keys, paths)
        gain, most = decibels(fixed / mse).mean(), decibels(fixed / best).mean()
        print(
            f"  {model + ' as a file' * bool(paths):<16} perfect {most:.2f}, estimated {gain:.2f} "
            f"({gain / most:.0%}), MSE {mse.mean() / best.mean():.3f} x perfect; worst draw "
            f"{decibels(fixed_estimated / mse).min():+.2f} against estimated fpa; overhead at most "
            f"{overhead.max():.1%}; travel {travel.mean():.0f}",
            flush=True,
        )


def spreads(draws):
    """CDL-C at longer delay spreads, each with the prefix that it needs."""
    for spread, cp in ((100, 26), (300, 60)):
        keys = CDL_C | {"channel.delay_spread_ns": spread, "ofdm.cp": cp}
        fixed, best, mse = (runs(draws, keys | k)[0] for k in (FIXED | PERFECT, PERFECT, {}))
        print(
            f"  {spread} ns: perfect {decibels(fixed / best).mean():.2f}, "
            f"estimated {decibels(fixed / mse).mean():.2f}, "
            f"MSE {mse.mean() / best.mean():.3f} x perfect"
        )


def files(draws):
    """Given channels, with the seed changing only the noise and the search."""
    for name, keys in (("street_canyon", {"snr_db": 90}), ("clustered", {})):
        file = CHANNELS / f"{name}.csv"
        fixed, best, mse = (runs(draws, keys | k, file)[0] for k in (FIXED | PERFECT, PERFECT, {}))
        print(
            f"  {name:<16} perfect {decibels(fixed / best).mean():.2f}, "
            f"estimated {decibels(fixed / mse).mean():.2f}, "
            f"MSE {mse.mean() / best.mean():.3f} x perfect"
        )


def kept(label, draws, keys, paths=None):
    fixed, best = (runs(draws, keys | more, paths)[0] for more in (FIXED | PERFECT, PERFECT))
    mse, overhead, _ = runs(draws, keys, paths)
    gain, most = decibels(fixed / mse), decibels(fixed / best)
    print(
        f"  {label}: perfect {most.mean():.2f}, estimated {gain.mean():.2f} "
        f"({gain.mean() / most.mean():.0%}), worst draw {(gain / most).min():.0%}; "
        f"overhead at most {overhead.max():.1%}",
        flush=True,
    )


def rough(draws):
    """Scans of 13 by 13 points, with a share that is independent from point to point."""
    for share in (0.0, 0.1, 0.2, 0.35):
        kept(f"{share:.0%}", draws, {"control.effort": 0.2, "run.symbols": 1500}, share)


def wide(draws):
    """5G NR at 3.5 GHz and walking speed, on CDL-C at 100 ns. The wider band takes 2 draws."""
    keys = CDL_C | {
        "channel.delay_spread_ns": 100,
        "ofdm.carrier_hz": 3.5e9,
        "impairments.doppler": 3.24e-4,
        "control.effort": 0.1,
        "run.symbols": 1400,
    }
    for size, guard, cp, count in ((1024, 102, 72, 6), (4096, 410, 288, 2)):
        band = {"subcarriers": size, "guard": guard, "cp": cp, "bandwidth_hz": 30e3 * size}
        kept(f"{size} subcarriers", draws[:count], keys | {"ofdm": band})


def offsets(draws):
    """CDL-C with carrier offsets, against the same draws without."""
    plain = runs(draws, CDL_C)[0]
    for cfo in (0.01, 0.05):
        mse, overhead, _ = runs(draws, CDL_C | {"impairments.cfo": cfo})
        print(f"  {cfo}: MSE {mse.mean() / plain.mean():.3f} x; overhead {overhead.mean():.1%}")


def doppler(draws):
    """CDL-C under a Doppler of 1e-4 over 20,000 symbols, against tracked fpa."""
    keys = CDL_C | LONG | {"impairments.doppler": 1e-4}
    (mse, overhead, travel), fixed = runs(draws, keys), runs(draws, keys | FIXED)[0]
    gain = decibels(fixed / mse)
    print(
        f"  gain {gain.mean():.2f}, worst {gain.min():.2f}; "
        f"overhead at most {overhead.max():.1%}; travel {travel.mean():.0f}"
    )


def slow(draws):
    """CDL-C at 0.01 wavelengths a symbol, with carrier offsets of 0.01, over 20,000 symbols."""
    fixed, best = (runs(draws, CDL_C | more)[0] for more in (FIXED | PERFECT, PERFECT))
    keys = CDL_C | LONG | {"impairments.antenna_speed": 0.01, "impairments.cfo": 0.01}
    for reference in (True, False):
        mse, overhead, _ = runs(draws, keys | {"control.reference_antenna": reference})
        gain, most = decibels(fixed / mse).mean(), decibels(fixed / best).mean()
        print(
            f"  reference antenna {reference}: gain {gain:.2f} ({gain / most:.0%}); "
            f"overhead {overhead.mean():.1%}"
        )


def opening(scenario):
    """The seconds before data flows, and the MSE from then on."""
    loop = flows.build_loop(scenario.replace({"run.threads": 1, "run.symbols": 10**8}))
    with loop.start() as running:
        while loop.aggregator.tag_counts["data"] < 2000:
            running.advance(2000)
    return (
        running.symbols - loop.aggregator.tag_counts["data"]
    ) * TICK, loop.aggregator.measurement.mse


def motor(draws):
    """How long a channel must stay still for a motor of 1 m/s to pay, with offsets of 0.01.

    Fixed antennas could spend the same time on repeating symbols, so moving pays once
    MSE / share of data is the lower: after opening / (1 - MSE / fixed MSE) seconds.
    """
    for model, layouts in (("cdl-c", None), ("random", None)):
        keys = {"channel.model": model, "impairments.cfo": 0.01}
        fixed = runs(draws, keys | FIXED)[0]
        keys |= {"impairments.antenna_speed": MOTOR, "control.layouts": layouts}
        done = loky.get_reusable_executor().map(opening, [draw.replace(keys) for draw in draws])
        seconds, mse = np.array(list(done)).T
        pays = np.where(mse < fixed, seconds / (1 - mse / fixed), np.inf)
        print(
            f"  {model}, layouts {layouts}: opening {seconds.mean():.1f} s, "
            f"gain {decibels(fixed / mse).mean():.2f} "
            f"against estimated fpa; "
            f"pays after {np.median(pays):.1f} s ({pays.min():.1f} to {pays.max():.1f})",
            flush=True,
        )


def time(draws):
    """Whole runs in one process, side by side: the median of each draw's ratio."""
    moving, perfect = {"impairments.doppler": 1e-4}, CDL_C | LONG | FIXED | PERFECT
    pairs = {
        "a default CDL-C run / the paper's": (
            CDL_C | {"run.baseline": True},
            {"run.baseline": True},
        ),
        "Doppler / none, 2,000 symbols": (CDL_C | moving, CDL_C),
        "Doppler / none, 20,000 symbols": (CDL_C | LONG | moving, CDL_C | LONG),
        "the same, fpa with perfect CSI": (perfect | moving, perfect),
    }

    def seconds(scenario):
        began = clock.perf_counter()
        flows.run(scenario)
        return clock.perf_counter() - began

    seconds(draws[0].replace(CDL_C))  # loads the kernels
    for label, pair in pairs.items():
        times = [[seconds(draw.replace(keys)) for keys in pair] for draw in draws[:5]]
        ratio = statistics.median(ours / theirs for ours, theirs in times)
        print(f"  {label}: {ratio:.1f} ({' s / '.join(f'{t:.2f}' for t in np.median(times, 0))} s)")


def main(description, parts, draws):
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(named)}")
    parser.add_argument("--draws", type=int, default=draws)
    parser.add_argument("--first", type=int, default=100, help="the first draw's seed")
    parser.add_argument("--set", action="append", default=[])
    args = parser.parse_args()
    base = flows.Scenario({"run.baseline": False} | parse_settings(args.set))
    for name in args.parts or named:
        print(named[name].__doc__.splitlines()[0], flush=True)
        named[name]([base.replace(seed=args.first + draw) for draw in range(args.draws)])


if __name__ == "__main__":
    main(
        __doc__,
        (models, spreads, files, rough, wide, offsets, doppler, slow, motor, time),
        draws=12,
    )
