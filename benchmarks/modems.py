"""What the energy and digital modems and the quantile search achieve.

python benchmarks/modems.py [PART...] [--draws N] [--first SEED] [--set KEY=VALUE]...
"""

import numpy as np
from channels import main

from ofdmfas import flows

FIXED, MOVING = ({"snr_db": 20, "control.scheme": scheme} for scheme in ("fpa", "joint"))
VOTING = (
    *(
        base | {"channel.model": m}
        for m in ("random", "cdl-a", "cdl-d")
        for base in (FIXED, MOVING)
    ),
    *(FIXED | {"impairments.phase_noise": linewidth} for linewidth in (0.01, 0.1, 1)),
    FIXED | {"impairments.crystal_ppm": 20},
    FIXED | {"impairments.crystal_ppm": 20, "aggregate.repeats": 16},
)


def report(keys, results, figure=lambda result: result.error_rate):
    wrong, failed = [*map(figure, results)], sum(one.verdict == "failed" for one in results)
    symbols = [one.data_symbols for one in results]
    print(
        f"  {keys}: wrong {np.median(wrong):.2%}, at worst {max(wrong):.2%};",
        f"{np.median(symbols):.0f} data symbols, at worst {max(symbols)}; {failed} checks failed",
        flush=True,
    )


def votes(draws):
    """Five users cast 4,000 even votes through the energy modem."""
    data = np.random.default_rng(0).choice([-1, 1], (5, 4000))
    for keys in VOTING:
        runs = [draw.replace(keys) for draw in draws]
        report(keys, [flows.aggregate(data, "vote", scenario=run, modem="energy") for run in runs])


def integers(draws):
    """Seven users add 4,000 values of 8 bits through the digital modem."""
    data = np.random.default_rng(0).integers(256, size=(7, 4000))
    for keys in (FIXED, MOVING, MOVING | {"channel.model": "cdl-c"}):
        runs = [draw.replace(keys) for draw in draws]
        results = [flows.aggregate(data, "sum", scenario=run, modem="digital") for run in runs]
        report(keys, results)
        airtime, in_turn = np.median([(r.airtime, r.airtime_in_turn) for r in results], axis=0)
        print(f"    airtime {airtime:.0f}, in turn {in_turn:.0f}")


def quantiles(draws):
    """Of five users' 1,000 values, to 8 bits; wrong is off by over two steps."""
    data = np.random.default_rng(0).standard_normal((5, 1000))

    def off(result):
        return (abs(result.estimate - result.exact) > 2 * np.ptp(data) / 255).mean()

    for function in ("max", "median"):
        for modem in ("analog", "digital"):
            runs = [draw.replace(MOVING, aggregate={"modem": modem}) for draw in draws]
            report(
                (function, modem), [flows.aggregate(data, function, scenario=r) for r in runs], off
            )


if __name__ == "__main__":
    main(__doc__, (votes, integers, quantiles), draws=8)
