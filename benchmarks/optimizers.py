"""Quality, speed and memory of the schemes, on one thread.

    python benchmarks/optimizers.py [PART ...]

The exit status is 1 if a target is missed.
"""

import argparse
import csv
import resource
import runpy
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter
from scipy.optimize import minimize

from ofdmfas import Numerology, Problem, random_paths
from ofdmfas.io import read_paths
from ofdmfas.optimize import SCHEMES, Solution, design_at, mse_gradient, solve

ROOT = Path(__file__).parent.parent
CHANNELS = ROOT / "examples" / "channels"
SNRS_DB = (0, 10, 20)


def reference_rows(snr_db: int) -> list[dict[str, str]]:
    with (CHANNELS / "reference.csv").open() as table:
        return [row for row in csv.DictReader(table) if int(row["snr_db"]) == snr_db]


def reference_mse(column: str) -> np.ndarray:
    """(SNR, channel)."""
    return np.array([[float(row[column]) for row in reference_rows(snr)] for snr in SNRS_DB])


def examples(snr_db: int, gain: float = 1.0) -> list[Problem]:
    return [
        Problem(read_paths(CHANNELS / row["file"]).scaled(gain), power=10 ** (snr_db / 10))
        for row in reference_rows(snr_db)
    ]


def reached_mse(scheme: str, *, gain: float = 1.0, effort: float = 1.0) -> np.ndarray:
    """(SNR, channel)."""
    return np.array(
        [[solve(p, scheme, effort=effort).mse for p in examples(snr, gain)] for snr in SNRS_DB]
    )


def mean_of(solutions: Iterable[Solution]) -> np.ndarray:
    """The mean MSE and the mean seconds."""
    return np.mean([(solution.mse, solution.seconds) for solution in solutions], axis=0)


def print_means(rows: dict[str, np.ndarray]) -> None:
    print(f"{'mean MSE':24}", *(f"{snr:7} dB" for snr in SNRS_DB))
    for name, mse in rows.items():
        print(f"{name:24}", *(f"{value:#10.4g}" for value in mse.mean(1)))


def target(claim: str, met: object) -> bool:
    print(f"{'ok    ' if met else 'MISSED'} {claim}")
    return bool(met)


def quality(_: argparse.Namespace) -> bool:
    """Every scheme on the example channels, against reference.csv."""
    ours = {scheme: reached_mse(scheme) for scheme in SCHEMES}
    ours |= {f"joint, effort {e:g}": reached_mse("joint", effort=e) for e in (0.1, 4)}
    known = {column: reference_mse(column) for column in ("fpa", "eas", "best_known")}
    print_means(ours | {f"reference {column}": mse for column, mse in known.items()})
    met = [target("joint is never worse than fpa", (ours["joint"] <= ours["fpa"]).all())]
    for scheme, column, limit in [
        ("fpa", "fpa", 1.02),
        ("eas", "eas", 1.02),
        ("joint", "best_known", 1.02),
        ("joint, effort 4", "best_known", 1),
    ]:
        ratios = ours[scheme].mean(1) / known[column].mean(1)
        claim = f"{scheme} over reference {column}: {ratios.round(3)}, under {limit}"
        met.append(target(claim, ratios.max() < limit))
    return all(met)


def paper(_: argparse.Namespace) -> bool:
    """The same channels under the paper's normalization: gains over sqrt(N)."""
    ours = {scheme: reached_mse(scheme, gain=64**-0.5) for scheme in SCHEMES}
    print_means(ours)
    mm, eas, fpa = (ours[scheme].mean(1)[1:] for scheme in ("mm", "eas", "fpa"))
    return target("mm beats eas and fpa at 10 and 20 dB", (mm < np.minimum(eas, fpa)).all())


def swarm(_: argparse.Namespace) -> bool:
    """Joint against pso, whose effort is raised until it takes at least as long."""
    met = []
    for snr_db in SNRS_DB:
        problems, effort = examples(snr_db), 1.0
        mse, seconds = mean_of(solve(problem) for problem in problems)
        while (rival := mean_of(solve(p, "pso", effort=effort) for p in problems))[1] < seconds:
            effort *= 1.1 * seconds / rival[1]
        claim = f"joint {mse:#.4g} in {seconds:.3f} s, pso {rival[0]:#.4g} in {rival[1]:.3f} s"
        met.append(target(f"{snr_db:2} dB: {claim}", mse < rival[0]))
    return all(met)


def scaling(_: argparse.Namespace) -> bool:
    """Seconds against the number of subcarriers N and of paths L."""
    axes: dict[str, tuple[tuple[int, ...], Callable[[int], Problem]]] = {
        "N": (
            (64, 256, 1024, 4096),
            lambda n: Problem(random_paths(0), numerology=Numerology(subcarriers=n)),
        ),
        "L": ((4, 16, 64, 256), lambda paths: Problem(random_paths(0, paths=paths))),
    }
    met = []
    for name, (sizes, build) in axes.items():
        for scheme in ("fpa", "mm", "joint"):
            seconds = np.array([solve(build(size), scheme).seconds for size in sizes])
            power = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
            claim = f"{scheme:5} at {name} = {sizes}: {seconds.round(3)} s, as {name}^{power:.2f}"
            met.append(target(claim, power < 1.2))
    return all(met)


def large(_: argparse.Namespace) -> bool:
    """Joint at K = 50, M = 16, N = 1024."""
    numerology = Numerology(subcarriers=1024)
    solution = solve(Problem(random_paths(0, users=50), antennas=16, numerology=numerology))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    claim = f"MSE {solution.mse:#.4g} in {solution.seconds:.1f} s; the process peaked at"
    return target(f"{claim} {peak:.2f} GB, under 2", peak < 2)


CROWDS = [(20, 4, 64), (150, 4, 64), (150, 4, 1), (1000, 4, 16), (200, 16, 16), (1000, 16, 4)]


def crowds(_: argparse.Namespace) -> bool:
    """The baselines at effort 0.2 among many users, against their best at efforts up to 4."""
    met = []
    for scheme, (users, antennas, size) in [
        *(("fpa", c) for c in CROWDS),
        ("eas", (150, 4, 16)),
        ("zf", (150, 4, 16)),
    ]:
        ratios, seconds = [], []
        for seed, snr_db in enumerate(SNRS_DB):
            grid, power = Numerology(subcarriers=size), 10 ** (snr_db / 10)
            problem = Problem(
                random_paths(seed, users=users), power=power, antennas=antennas, numerology=grid
            )
            quick = best = solve(problem, scheme, effort=0.2)
            for effort in (1, 4):
                best = solve(
                    problem,
                    scheme,
                    start=best.design,
                    effort=effort,
                    rng=np.random.default_rng(effort),
                )
            ratios.append(quick.mse / best.mse)
            seconds.append(quick.seconds)
        claim = f"{scheme} at K, M, N = {users}, {antennas}, {size}: {np.round(ratios, 3)}"
        claim += f" in {np.mean(seconds):.2f} s"
        met.append(target(claim, max(ratios) < 1.03))
    return all(met)


def quasi_newton(problem: Problem, rng: np.random.Generator) -> float:
    """The MSE after L-BFGS over the positions and 12 phases, from a random start."""
    first = problem.region.sample(4, rng)
    design = design_at(
        problem, first, variables={"phases": rng.uniform(-np.pi, np.pi, 12)}, restarts=8
    )

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal design
        design = design_at(
            problem, x[:8].reshape(4, 2), variables={"phases": x[8:]}, start=design, restarts=0
        )
        slope, mse = mse_gradient(problem, design), problem.mse(design)
        return np.log(mse), np.append(slope.positions, slope.variables["phases"]) / mse

    bounds = [(-1.5, 1.5)] * 8 + [(None, None)] * 12
    cost(
        minimize(
            cost,
            np.append(first, design.variables["phases"]),
            jac=True,
            bounds=bounds,
            options={"maxfun": 100, "ftol": 1e-5},
        ).x
    )
    return problem.mse(design_at(problem, problem.region.project(design.positions), start=design))


def surface(_: argparse.Namespace) -> bool:
    """Joint on the example's reflecting surface, against 20 quasi-Newton starts."""
    reflected, ratios = (
        runpy.run_path(str(ROOT / "examples/reflecting_surface.py"))["Reflected"],
        [],
    )
    for seed in range(6):
        rng, grid = np.random.default_rng(seed), Numerology(subcarriers=(1, 16)[seed % 2])
        problem = Problem(reflected(rng, users=5), numerology=grid)
        ratios.append(solve(problem).mse / min(quasi_newton(problem, rng) for _ in range(20)))
    return target(f"joint has {np.round(ratios, 3)} times their best MSE", max(ratios) < 1.1)


def figure(options: argparse.Namespace) -> bool:
    """Mean MSE against time at 10 dB."""
    drawing = Figure(figsize=(7, 4.2), layout="constrained")
    axes = drawing.subplots()
    for scheme in SCHEMES:
        traces = [solve(problem, scheme).trace for problem in examples(10)]
        times = np.geomspace(max(t[0, 0] for t in traces), max(t[-1, 0] for t in traces), 300)
        rows = [t[np.searchsorted(t[:, 0], times * (1 + 1e-9), "right") - 1, 1] for t in traces]
        style = "--" if scheme == "mm" else "-"
        axes.plot(times, np.mean(rows, axis=0), style, marker="o", markevery=[-1], label=scheme)
    best_known = reference_mse("best_known")[SNRS_DB.index(10)].mean()
    axes.axhline(best_known, color="grey", linestyle=":", label="reference search")
    axes.set(xscale="log", xlabel="seconds on one thread", ylabel="mean of the best MSE so far")
    axes.set_title("12 example channels at 10 dB; a dot marks the end of the longest run")
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.grid(alpha=0.3)
    axes.legend()
    options.figure.parent.mkdir(parents=True, exist_ok=True)
    drawing.savefig(options.figure, dpi=130)
    print(f"wrote {options.figure}")
    return True


EACH = quality, paper, swarm, scaling, large, crowds, surface, figure
PARTS = {part.__name__: part for part in EACH}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all)"
    )
    parser.add_argument(
        "--figure", type=Path, metavar="PNG", default=ROOT / "docs/figures/schemes-time.png"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    met = []
    for name in options.parts or PARTS:
        print(f"\n== {name}: {PARTS[name].__doc__}", flush=True)
        met.append(PARTS[name](options))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
