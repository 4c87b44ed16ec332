"""Optimizing over the air: its cost, its MSE against perfect CSI, and what moving would gain.

    python benchmarks/reciprocal.py [PART...] [--channels N]

The part "size" is timed, so run it on an idle machine. It fails over 30 s or 1 GB.
"""

import argparse
import resource
import time
import warnings

import numpy as np

from ofdmfas import Problem, flows, random_paths
from ofdmfas.control.reciprocal import PILOTS, ROUNDS, Descent
from ofdmfas.model.problem import subcarrier_mse
from ofdmfas.optimize import fit_transceivers, solve

BASE = {"control.csi": "reciprocal", "run.symbols": 800}
EFFORT = 4  # at which fpa has converged, for 1,000 users too
POWER, DOWNLINK = 10.0, 1000.0
PLACES = 8  # replies for each antenna, each heard at four places


def size(_):
    """A run of 1,000 users and 800 symbols."""
    flows.run(BASE | {"run.symbols": 300})  # which compiles
    wall, cpu = time.perf_counter(), time.process_time()
    result = flows.run(BASE | {"channel.users": 1000})
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"  {wall:.1f} s, {cpu:.1f} s of CPU, {peak:.2f} GB at the peak; check {result.verdict}")
    if wall > 30 or peak > 1 or result.verdict != "passed":
        raise SystemExit("over the limit")


def show(cases, channels):
    """Each case's MSE over that of converged fpa on the true channel as it starts."""
    for keys in cases:
        results = [flows.run(BASE | keys, seed=100 + seed) for seed in range(channels)]
        ratios = [r.mse / solve(r.problem, "fpa", effort=EFFORT).mse for r in results]
        spent = max(r.symbols - r.ticks["data"] for r in results)
        print(
            f"  {keys}: median {np.median(ratios):.2f}, worst {max(ratios):.2f}, at most {spent} "
            f"symbols without data, check {'/'.join({r.verdict for r in results})}",
            flush=True,
        )


def users(channels):
    """The paper's channel at 10 dB."""
    show([{"channel.users": count} for count in (5, 20, 100, 300, 1000)], channels)


def variants(channels):
    """A hundred users, with one thing changed."""
    cell = {"tx_power_dbm": 20, "noise_figure_db": 7, "cell_radius_m": 100, "shadowing_db": 6}
    values = {
        "channel.model": ("cdl-c", "rayleigh"),
        "link": (cell,),
        "snr_db": (0, 20, 30),
        "array.antennas": (8,),
        "link.downlink_db": (10, 0),
        "impairments.cfo": (0.01, 0.1),
        "impairments.speed_kmh": (3,),
        "impairments.doppler": (1e-4, 1e-3),
        "impairments.calibration_error": (0.01, 0.02, 0.05),
    }
    show([{"channel.users": 100, k: value} for k in values for value in values[k]], channels)


def moving(channels):
    """Antennas placed by the users' replies, by formula, against fixed ones at equal airtime."""
    for count in (20, 100, 300, 1000):
        gains = []
        for seed in range(channels):
            problem = Problem(random_paths(100 + seed, users=count), power=POWER)
            rng = np.random.default_rng(seed)
            fixed, moved = (over_the_air(problem, rng, moves=moves) for moves in (False, True))
            gains.append(10 * np.log10(np.divide(fixed, moved)))
        (run, layout), (least, _), (most, _) = (f(gains, axis=0) for f in (np.mean, np.min, np.max))
        print(
            f"  {count} users: {run:+.2f} dB ({least:+.2f} to {most:+.2f}); with b and w converged "
            f"on both layouts {layout:+.2f} dB",
            flush=True,
        )


def over_the_air(problem, rng, *, moves):
    """The MSE after the opening, and that of the best b and w at its layout."""

    def channel(r):
        return problem.channel.response(r, problem.numerology)

    def noise(*shape):
        return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)

    def heard(w, pilots=1):
        deviation = np.sqrt((abs(w) ** 2).sum(1).mean() / DOWNLINK / pilots)
        return np.einsum("nm,nmk->nk", w.conj(), h) + deviation * noise(*h.shape[::2])

    def reply(w, boost, at):
        e = heard(w)
        sent = (
            e.conj() / abs(e) * np.sqrt(POWER) * (boost * (1 - np.sqrt(POWER) * abs(e))).clip(0, 1)
        )
        return np.einsum("nmk,nk->nm", at, sent) + noise(*at.shape[:2])

    r = solve(problem, "fpa", effort=0.001).design.positions.copy()
    h = channel(r)
    descent = Descent(np.sqrt(POWER) * h.sum(2), h.shape[2], rng)
    for w in descent.ladder():
        descent.gauge(w, reply(w, 1e9, h))
    rounds = ROUNDS + (not moves) * len(r) * (PLACES + 2) // 2
    for done in range(rounds):
        step, boost = descent.cool(done / rounds), descent.boost
        if moves and done in range(16, 16 + 4 * len(r), 4):
            # With one antenna off, the users' shortfalls say where it would do the most.
            m = done // 4 % len(r)
            places = np.vstack([r[m], rng.uniform(-1.5, 1.5, (4 * PLACES + 3, 2))])
            free = np.linalg.norm(places[:, None] - np.delete(r, m, 0), axis=2).min(1) >= 0.5
            descent.w[:, m] = 0
            pulls = reply(descent.w, boost, channel(places[free]))
            r[m] = places[free][(abs(pulls) ** 2).sum(0).argmax()]
            h = channel(r)
        descent.step(descent.w, reply(descent.w, boost, h) / boost / descent.noise, step)
    e = heard(descent.w, PILOTS)
    b = e.conj() / abs(e) * np.minimum(1 / abs(e), np.sqrt(POWER))
    best = fit_transceivers(h, problem.power, restarts=256, rng=rng)
    return [subcarrier_mse(h, *pair).mean() for pair in ((b.T, descent.w), best)]


PARTS = {part.__name__: part for part in (size, users, variants, moving)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--channels", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        print(PARTS[name].__doc__)
        PARTS[name](arguments.channels)
