"""The analytical MSE against the measured one under each impairment, and what it costs.

python benchmarks/theory.py [accuracy] [cost] [--channels N] [--figure FILE]
"""

import argparse
import itertools
import warnings
from unittest import mock

import loky
import matplotlib.pyplot as plt
import numpy as np

from ofdmfas import flows
from ofdmfas.theory.effects import Chain

BASE = {"snr_db": 20, "control.scheme": "fpa", "run.baseline": False}
SWEEPS = {
    "impairments.pa_backoff_db": (12, 9, 6, 3, 0),
    "impairments.adc_bits": (8, 6, 4, 3, 2),
    "impairments.dc_offset_db": (-40, -30, -20, -10),
    "impairments.cfo": (0.001, 0.01, 0.1, 0.4),
    "impairments.crystal_ppm": (2, 5, 20, 50),
    "impairments.phase_noise": (1e-6, 1e-5, 1e-4, 1e-3),
    "impairments.doppler": (1e-4, 1e-3, 0.01, 0.03),
    "impairments.timing_offset": (1, 4, 8, 16),
    "ofdm.cp": (16, 12, 8, 4, 2),
}
MODELS = ("random", "cdl-c")
HARDWARE = {"pa_backoff_db": 6, "adc_bits": 6, "dc_offset_db": -30}
TIMED = {
    "amplifier": {"pa_backoff_db": 3},
    "amplifier, ADC and DC": HARDWARE,
    "crystals": {"crystal_ppm": 20},
    "phase noise": {"phase_noise": 1e-5},
    "Doppler 1e-3": {"doppler": 1e-3},
    "Doppler 0.01 with that hardware": {"doppler": 0.01, **HARDWARE},
}


def run(keys):
    with warnings.catch_warnings(action="ignore"):
        return flows.run(BASE | keys)


def one(keys):
    result = run(keys | {"run.threads": 1})
    return result.mse, result.prediction.mse, result.prediction.mse_linear, result.verdict


def accuracy(args):
    figure, panels = plt.subplots(3, 3, figsize=(10, 8), layout="constrained", sharey=True)
    for (key, values), panel in zip(SWEEPS.items(), panels.flat, strict=True):
        cases = [
            {key: value, "control.hardware": hardware, "channel.model": MODELS[n % 2], "trial": n}
            for hardware, value, n in itertools.product(
                ("ignored", "known")[: 1 + (key.partition(".")[2] in HARDWARE)],
                values,
                range(args.channels),
            )
        ]
        rows = list(loky.get_reusable_executor().map(one, cases))
        mse, verdicts = np.array([row[:3] for row in rows]), [row[3] for row in rows]
        gap = abs(mse[:, 0] / mse[:, 1] - 1)
        print(
            f"{key}: off by {np.median(gap):.1%} typically, {gap.max():.1%} at worst;",
            {verdict: verdicts.count(verdict) for verdict in sorted(set(verdicts))},
        )
        draw(panel, key, values, mse.reshape(-1, len(values), args.channels, 3).mean(2))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.supylabel("MSE")
    if args.figure:
        figure.savefig(args.figure, dpi=90)


def draw(panel, key, values, means):
    places = range(len(values))
    for colour, note, mse in zip(("C0", "C1"), ("", ", hardware known"), means, strict=False):
        panel.semilogy(places, mse[:, 1], color=colour, label=f"analytical{note}")
        panel.plot(places, mse[:, 0], "o", color=colour, fillstyle="none", label=f"measured{note}")
    panel.plot(places, means[0, :, 2], ":", color="grey", label="linear model")
    panel.set(xlabel=key, xticks=places, xticklabels=[f"{value:g}" for value in values])
    panel.grid(alpha=0.3)


def cost(args):
    """Against the same run with the linear formula, on one thread."""
    for name, impairments in TIMED.items():
        keys = {"impairments": impairments, "control.scheme": "joint", "control.effort": 0.25}
        keys |= {"run.symbols": 3000, "run.threads": 1}
        whole, linear = [], []
        for _ in range(5):
            whole.append(run(keys).seconds)
            with mock.patch.object(Chain, "is_linear", True):
                linear.append(run(keys).seconds)
        print(f"{name}: the prediction adds {min(whole) / min(linear) - 1:.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "cost"])
    parser.add_argument("--channels", type=int, default=4)
    parser.add_argument("--figure")
    args = parser.parse_args()
    for part in args.parts:
        {"accuracy": accuracy, "cost": cost}[part](args)


if __name__ == "__main__":
    main()
