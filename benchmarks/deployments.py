"""Steering away from interferers, and the baselines for slow antennas.

    python benchmarks/deployments.py [PART...] [--draws N] [--first SEED] [--set KEY=VALUE]...

Nothing here is timed.
"""

import numpy as np
from channels import FIXED, PERFECT, decibels, main, runs

from ofdmfas import flows


def interference(draws):
    """Two interferers of 20 dB: the median and the worst ratio of MSEs."""
    for model in ("random", "cdl-c"):
        keys = {"interference.sources": 2, "channel.model": model}
        fixed, best, fixed_estimated, estimated = (
            runs(draws, keys | more)[0] for more in (FIXED | PERFECT, PERFECT, FIXED, {})
        )
        for label, ratio in (
            ("joint to fpa, perfect CSI", best / fixed),
            ("joint to fpa, estimated", estimated / fixed_estimated),
            ("fpa, estimated to perfect", fixed_estimated / fixed),
        ):
            print(f"  {model:<7}{label}: {np.median(ratio):.2f}, {ratio.max():.2f}", flush=True)


def slow(draws):
    """Gains over fpa in dB, by formula."""
    cases = [(model, 30) for model in ("random", "cdl-a", "cdl-c", "cdl-d")]
    for model, spread in [*cases, ("cdl-c", 100), ("cdl-c", 300)]:
        keys = {"channel.model": model, "channel.delay_spread_ns": spread, "ofdm.cp": 64}
        schemes = ("fpa", "corners", "statistical", "joint")
        mse = [
            [flows.optimize(d.replace(keys, control={"scheme": s})).mse for s in schemes]
            for d in draws
        ]
        gains = decibels(np.array(mse)[:, :1] / mse).mean(0)
        print(
            f"  {model} at {spread} ns:",
            dict(zip(schemes[1:], gains[1:].round(1).tolist(), strict=True)),
            flush=True,
        )


if __name__ == "__main__":
    main(__doc__, (interference, slow), draws=12)
