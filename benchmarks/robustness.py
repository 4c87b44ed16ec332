"""Whether the loop beats fixed antennas, and the theory holds, on scenarios that mix everything.

    python benchmarks/robustness.py [--count N] [--first SEED] [--show]

Each scenario runs three times: as it is, with fixed antennas, and with perfect CSI. Nothing is
timed, so it uses every core. `--show` prints each one's line, with the keys that repeat it.
"""

import argparse
import warnings
from collections import Counter
from typing import NamedTuple

import loky
import numpy as np

from ofdmfas import BlockError, flows
from ofdmfas.channel import Scan

MODELS = ("random", "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e", "isotropic", "rough", "rough")
IMPAIRMENTS = {  # each is on in a fifth of the scenarios, at one of these values
    "cfo": (0.005, 0.02, 0.1),
    "timing_offset": (0.5, 2),
    "phase_noise": (1e-6, 1e-5),
    "pa_backoff_db": (6, 10),
    "doppler": (1e-5, 1e-4),
    "adc_bits": (6, 8),
    "dc_offset_db": (-45, -30),
    "crystal_ppm": (2, 20),
    "start_offset": (137, 1000),
    "rx_gain_db": (-40, 20),
    "antenna_speed": (0.1, 0.5),
    "position_error": (0.005, 0.02),
}
LOSS = 1.1
# Pilots follow these and "perfect" CSI does not, so it would be a flattering reference.
UNKNOWN_TO_PERFECT_CSI = {"impairments.phase_noise", "impairments.position_error"}


def rough_scan(rng, users, share, side=13):
    """A flat field on a quarter-wavelength grid: 30 isotropic waves, and a ``share`` of white."""
    points = np.mgrid[:side, :side].reshape(2, -1).T / 4
    directions = rng.standard_normal((users, 30, 3))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    gains, white = (
        rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((users, 30), (side**2, users))
    )
    smooth = (gains * np.exp(-2j * np.pi * np.inner(points, directions[..., :2]))).sum(2)
    return Scan(points, np.sqrt((1 - share) / 60) * smooth + np.sqrt(share / 2) * white)


def draw(seed):
    """The keys of one scenario, and its scan if it has one."""
    rng = np.random.default_rng([seed, 24])

    def pick(*values):
        return values[rng.integers(len(values))]

    def sometimes(chance, key, *values):
        value = pick(*values)
        return {key: value} if rng.random() < chance else {}

    model, users = pick(*MODELS), pick(2, 3, 5, 5, 8, 12)
    keys = {
        "seed": seed,
        "snr_db": pick(0, 5, 10, 10, 20, 30),
        "array.antennas": pick(1, 2, 4, 4, 6, 8),
        "ofdm.subcarriers": pick(32, 64, 64, 128),
        "ofdm.cp": 24,
        "control.effort": 0.2,
        **sometimes(0.15, "control.power", "total"),
        **sometimes(0.15, "array.coupling", "dipole"),
        **sometimes(0.2, "channel.path_loss_db", rng.integers(11, size=users).tolist()),
    }
    for name, values in IMPAIRMENTS.items():
        keys |= sometimes(0.2, f"impairments.{name}", *values)
    scan = rough_scan(rng, users, rng.uniform(0, 0.35)) if model == "rough" else None
    if scan:
        keys.pop("impairments.doppler", None)
    else:
        keys |= {"channel.model": model, "channel.users": users, "array.region": pick(2, 3, 3, 5)}
        keys |= sometimes(0.25, "array.ports", 9, 13)
        keys |= sometimes(0.2 * (model != "random"), "channel.pattern", "3gpp")
        keys |= sometimes(0.15, "channel.distance", [5, 10], [10, 50])
    if scan or "array.ports" in keys:
        keys.pop("impairments.antenna_speed", None)
    keys |= sometimes(0.25 * (not scan), "channel.lifetime", 2000, 5000, 20_000)
    if rng.random() < 0.25:
        keys["interference.sources"] = pick(1, 1, 2)
        keys["interference.inr_db"] = keys["snr_db"] + pick(-10, 0, 10)
    return keys, scan


def run(seed, changes):
    keys, scan = draw(seed)
    with warnings.catch_warnings(action="ignore"):
        return flows.run({**keys, "run": {"baseline": False, "threads": 1}, **changes}, paths=scan)


class Outcome(NamedTuple):
    """The MSE against that of fixed antennas, of perfect CSI and of the theory, and remarks."""

    fixed: float
    perfect: float = np.nan
    theory: float = np.nan
    data_share: float = np.nan
    verdict: str = "stopped"
    remarks: tuple[str, ...] = ()


def one(seed):
    try:
        fixed = run(seed, {"control.scheme": "fpa"}).mse
    except BlockError as error:
        return Outcome(np.nan, remarks=(f"fixed antennas stop: {error}",))
    try:
        result = run(seed, {})
    except BlockError as error:
        return Outcome(np.inf, remarks=(str(error),))
    if result.mse > LOSS * fixed:  # for the warnings of a default run, which has a baseline
        result = run(seed, {"run": {"threads": 1}})
    unknown = UNKNOWN_TO_PERFECT_CSI & draw(seed)[0].keys()
    perfect = np.nan if unknown else run(seed, {"control.csi": "perfect"}).mse
    ratios = (result.mse / other for other in (fixed, perfect, result.prediction.mse))
    return Outcome(*ratios, result.data_share, result.verdict, result.warnings + result.caveats)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=5000)
    parser.add_argument("--show", action="store_true")
    args = parser.parse_args()
    seeds, rows = range(args.first, args.first + args.count), []
    for seed, row in zip(seeds, loky.get_reusable_executor().map(one, seeds), strict=True):
        rows.append(row)
        if args.show or not row.fixed <= LOSS or row.verdict != "passed":
            keys, scan = draw(seed)
            words = " ".join(f"{key}={value}".replace(" ", "") for key, value in keys.items())
            ratios = "{:.2f} x fixed, {:.2f} x perfect, {:.3f} x theory,".format(*row[:3])
            print(
                ratios, f"{row.verdict}:", words, "on a scan" * bool(scan), *row.remarks, flush=True
            )
    fixed, perfect, theory, share = np.array([row[:4] for row in rows]).T
    print(f"{(fixed > LOSS).sum()} of {len(rows)} end over {LOSS} times the MSE of fixed antennas")
    for name, ratios in (("fixed antennas", fixed), ("perfect CSI", perfect)):
        ended = ratios[np.isfinite(ratios)]
        figures = "median {:.2f}, 90% under {:.2f}, worst {:.2f}"
        print(f"{len(ended)} against {name}:", figures.format(*np.quantile(ended, [0.5, 0.9, 1])))
    print(f"symbols with data: median {np.nanmedian(share):.0%}, least {np.nanmin(share):.0%}")
    print("the MSE check:", dict(Counter(row.verdict for row in rows)))
    enforced = abs(theory - 1)[[row.verdict in ("passed", "failed") for row in rows]]
    print(f"where enforced, off by: median {np.median(enforced):.1%}, worst {enforced.max():.1%}")


if __name__ == "__main__":
    main()
