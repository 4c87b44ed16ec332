"""How well the estimator and the controller do, as means over random channels.

    python benchmarks/closed_loop.py [PART...] [--channels N] [--set KEY=VALUE]...

Nothing here is timed.
"""

import argparse
import warnings

import numpy as np

from ofdmfas import ResultWarning
from ofdmfas.flows import Scenario, build_loop, run
from ofdmfas.scenario.loading import parse_settings

FIXED = {"control.scheme": "fpa"}


def runs(base, channels, changes=None, **options):
    scenario = base.replace(changes)
    return [run(scenario.replace(trial=trial), **options) for trial in range(channels)]


def mse(results):
    return np.mean([result.measurement.mse for result in results])


def show(label, results, reference):
    pilots = max(r.ticks["pilot"] / r.scenario.run.symbols for r in results)
    ratio = mse(results) / mse(reference)
    print(f"  {label:<34} MSE {mse(results):.4g}  ratio {ratio:.3f}  pilots at most {pilots:.1%}")


def estimation(base, channels):
    """NMSE of h at 50 unvisited positions, after the 25 sounding pilots."""
    for snr_db in (0, 10, 20):
        errors = []
        for trial in range(channels):
            loop = build_loop(base.replace(snr_db=snr_db, trial=trial))
            with loop.start() as running:
                running.advance(25)
            elsewhere = np.random.default_rng(trial).uniform(-1.5, 1.5, (50, 2))
            h = loop.problem.paths.response(elsewhere, base.ofdm)
            error = loop.flowgraph.blocks["estimator"].estimate.response(elsewhere, 25) - h
            errors.append((abs(error) ** 2).sum() / (abs(h) ** 2).sum())
        print(f"  {snr_db:>2} dB: NMSE {10 * np.log10(np.mean(errors)):.1f} dB")


def csi(base, channels):
    """Estimated against perfect CSI."""
    for snr_db in (0, 10, 20):
        perfect = runs(base, channels, {"snr_db": snr_db, "control.csi": "perfect"})
        show(f"{snr_db} dB", runs(base, channels, {"snr_db": snr_db}), perfect)


def offsets(base, channels):
    """Carrier offsets of 1% and timing offsets of half a sample, against the unimpaired loop."""
    ideal = runs(base, channels)
    impaired = base.replace(impairments={"cfo": 0.01, "timing_offset": 0.5})
    show("unimpaired", ideal, ideal)
    for tracking in (True, False):
        show(
            f"tracking {tracking}", runs(impaired, channels, {"control.tracking": tracking}), ideal
        )


def doppler(base, channels):
    """Per-path Doppler over symbols 2,000 to 20,000, against the static loop."""
    base = base.replace(run={"symbols": 20_000, "warmup": 2000})
    static = runs(base, channels)
    show("static", static, static)
    for shift in (1e-4, 1e-3):
        show(f"{shift:.2%}", runs(base, channels, {"impairments.doppler": shift}), static)


def uncertainty(base, channels):
    """Designing for the estimate's error at -5 dB, against taking the estimate as true."""
    for tracking in (True, False):
        low = base.replace({"snr_db": -5, "control.tracking": tracking})
        aware, naive = runs(low, channels), runs(low, channels, {"control.robust": False})
        gains = [
            1 - a.measurement.mse / n.measurement.mse for a, n in zip(aware, naive, strict=True)
        ]
        spread = 1.96 * np.std(gains, ddof=1) / np.sqrt(channels)
        gain = f"{np.mean(gains):.2%} +- {spread:.2%}"
        print(f"  tracking {tracking}: MSE {mse(aware):.4f}, gain {gain}")


def ratios(label, results, reference):
    each = [a.mse / b.mse for a, b in zip(results, reference, strict=True)]
    print(f"  {label:<34} median {np.median(each):.2f}  worst {max(each):.2f}", flush=True)


def turnover(base, channels):
    """Paths that live for 3,000 symbols, over as many."""
    base = base.replace({"channel.lifetime": 3000, "run.symbols": 3000})
    fixed = runs(base, channels, FIXED)
    perfect = runs(base, channels, FIXED | {"control.csi": "perfect"})
    ratios("fixed, against perfect CSI", fixed, perfect)
    ratios("moving, against fixed", runs(base, channels), fixed)


def interferers(base, channels):
    """Fixed antennas with crystals of 10 ppm, against perfect clocks."""
    for snr_db, sources in ((30, 1), (10, 2)):
        keys = FIXED | {"snr_db": snr_db, "interference.sources": sources, "run.symbols": 1000}
        real = runs(base, channels, keys | {"impairments.crystal_ppm": 10})
        ratios(f"{snr_db} dB, {sources} of 20 dB", real, runs(base, channels, keys))


PARTS = {
    part.__name__: part
    for part in (estimation, csi, offsets, doppler, uncertainty, turnover, interferers)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--channels", type=int, default=20)
    parser.add_argument("--set", action="append", default=[])
    args = parser.parse_args()
    warnings.simplefilter("ignore", ResultWarning)  # some cases are meant to fail
    scenario = Scenario({"run.baseline": False} | parse_settings(args.set))
    for name in args.parts or PARTS:
        print(PARTS[name].__doc__, flush=True)
        PARTS[name](scenario, args.channels)
