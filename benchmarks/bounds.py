"""How tight the lower bounds are, what they cost, and how often joint is the best on ports.

python benchmarks/bounds.py [PART...] [--draws N] [--first SEED] [--set KEY=VALUE]...
"""

import time

import numpy as np
from channels import main

from ofdmfas import flows
from ofdmfas.optimize import certify, lower_bound, solve

CASES = (
    *({"snr_db": snr} for snr in (0, 10, 20)),
    {"channel.model": "cdl-c", "snr_db": 20},
    {"control.power": "total"},
    {"interference.sources": 2, "weights": [1, 2, 0.5, 1, 0]},
    {"channel.users": 8},
    {"channel.users": 12},
)
ON_PORTS = ({}, {"channel.model": "cdl-c", "snr_db": 20}, {"channel.model": "cdl-a", "snr_db": 0})


def positions(draws):
    """The gap of joint to the bound at its positions, and the bound's share of joint's time."""
    for keys in CASES:
        gaps, shares = [], []
        for draw in draws:
            solution, problem = (
                flows.optimize(draw.replace(keys)),
                flows.problem(draw.replace(keys)),
            )
            began = time.perf_counter()
            gaps.append(1 - lower_bound(problem, solution.design) / solution.mse)
            shares.append((time.perf_counter() - began) / solution.seconds)
        print(
            f"  {keys}: median {np.median(gaps):.2%}, worst {max(gaps):.2%};",
            f"time {np.median(shares):.1%}",
            flush=True,
        )


def layouts(draws):
    """4 of 7 by 7 ports: joint against the certified best, that one's gap, and the time."""
    for keys in ON_PORTS:
        rows = []
        for draw in draws:
            found = solve(problem := flows.problem(draw.replace(keys, array={"ports": 7})))
            best = certify(problem, found)
            rows.append([found.mse / best.mse - 1, 1 - best.global_bound / best.mse, best.seconds])
        excess, gaps, seconds = np.transpose(rows)
        print(
            f"  {keys}: joint is the best in {(excess < 1e-4).sum()} of {len(rows)},",
            f"at worst {excess.max():.2%} over; gap at most {gaps.max():.2%};",
            f"median {np.median(seconds):.0f} s, at most {seconds.max():.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(__doc__, (positions, layouts), draws=12)
