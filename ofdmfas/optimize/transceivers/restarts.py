"""The search among each subcarrier's local minima, which multiply with the users.

For a few users, sweeps from random starts find the best one. Among many, the MSE is set by those
who lie in a null of w, and is rough. A w that is too short leaves more users short of their target,
and so sees a smoother cost: many starts slide down that while w grows to its proper length.
"""

import numpy as np

from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import kernel
from ofdmfas.optimize.transceivers.refine import refine
from ofdmfas.optimize.transceivers.sweeps import from_planes, search, to_planes

HEAT = 8  # restarts that compete on rough values, before their winner is refined
ROUGH = 1.007  # a typical heat's MSE over the best, beyond which the sweeps are not enough
SLIDES = 64  # starts a subcarrier in a round; more on a band too narrow to average their luck
NARROW = 16  # subcarriers, under which the starts fill the vector lanes in their place
STARTS, FINALISTS = 64, 6  # of each such subcarrier, and how many of those are refined
FEW_USERS = 10  # beyond which the sweeps may miss a minimum from every start
IDLE = 3e-3  # a few rounds in a row that gain less than this share end them


def restarted(
    g: Complex,
    u: Real,
    target: Real | float,
    start: Complex | None,
    restarts: int,
    rng: np.random.Generator,
) -> Complex:
    """w (n, M) near each subcarrier's best minimum at unit power, for g and u scaled to that.

    With more than one heat of restarts it can tell whether they agree, and goes on if they do not.
    """
    # The searches know no uncertainty: they take it as the noise that it adds at full power.
    shrink = 1 / np.sqrt(1 + u.sum())
    w, mse = 0 * g[..., 0], np.full(len(g), np.inf)
    if start is not None:
        w, mse = refine(g, u, start, target=target)

    def offer(rough: Complex) -> float:
        new, its = refine(g, u, rough, 1e-4, target=target)
        w[its < mse], mse[:] = new[its < mse], np.minimum(its, mse)
        return float(its.sum())

    if len(g) < NARROW or min(g.shape[1:]) == 1:
        offer(shrink * side_by_side(shrink * g, target))
        unsure = not is_easy(*g.shape[1:])
    else:
        planes = to_planes(shrink * g.T)
        sizes = [min(left, HEAT) for left in range(max(restarts, 1), 0, -HEAT)]
        heats = [
            offer(shrink * from_planes(search(planes, None, n, rng, target).w).T) for n in sizes
        ]
        unsure = np.mean(heats) > ROUGH * mse.sum()
    idle, patience = 0, 2 + g.shape[1] // 8 if restarts > HEAT and unsure else 0
    while idle < patience:
        before = mse.sum()
        offer(
            _slid(
                g, target, w, np.clip(restarts, SLIDES, 4 * SLIDES) * max(NARROW // len(g), 1), rng
            )
        )
        idle = 0 if mse.sum() < before * (1 - IDLE) else idle + 1
    return w


def is_easy(antennas: int, users: int) -> bool:
    """Whether ``side_by_side`` can be trusted to find the best minimum."""
    return antennas == 1 or users <= max(antennas, FEW_USERS)


def side_by_side(g: Complex, target: Real | float) -> Complex:
    """The best w (n, M) from starts that ride on the subcarrier axis, each row of g on its own.

    All rows get the same starts, so a row's result does not depend on the others.
    """
    n, antennas, users = g.shape
    if min(antennas, users) == 1:  # which has one minimum
        return refine(g, np.zeros(users), 0 * g[..., 0], target=target)[0]
    planes, rng = to_planes(g.T), np.random.default_rng(0)
    energy = antennas * (planes**2).max((0, 2))  # a sum's rounding would depend on n
    a = (rng.random((2, users, 1, STARTS)) - 0.5) / (1 + energy[..., None])
    found = search(planes.repeat(STARTS, 3), a.reshape(2, users, -1), 0, rng, target)
    best = found.mse.reshape(n, STARTS).argsort(1)[:, :FINALISTS] + STARTS * np.arange(n)[:, None]
    rough = from_planes(found.w[..., best.ravel()]).T
    w, mse = refine(g.repeat(FINALISTS, 0), np.zeros(users), rough, 1e-4, target=target)
    return np.asarray(w[mse.reshape(n, -1).argmin(1) + FINALISTS * np.arange(n)])


def _slid(
    g: Complex, target: Real | float, w: Complex, starts: int, rng: np.random.Generator
) -> Complex:
    """The best of so many slides to w's length. A third begin near nearby subcarriers' w."""
    (n, antennas, users), near = g.shape, starts // 3
    length = np.linalg.norm(w, axis=1, keepdims=True) + 1e-100
    x = rng.standard_normal((n, starts, antennas, 2)) @ [1, 1j] * (0.3 / np.sqrt(antennas))
    x[:, :near] += (w / length)[(np.arange(n)[:, None] + rng.integers(-3, 4, (n, near))) % n]
    scaled = g * length[..., None]
    planes = np.stack([scaled.real, scaled.imag], 1).astype(np.float32, order="C")
    schedule = np.geomspace(
        [0.6, 0.2], [rng.uniform(0.85, 1), 0.02], 5 * min(max(antennas, 4), 32), dtype=np.float32
    )
    x, goal = x.astype(np.complex64), np.full(users, np.abs(target), np.float32)
    return np.asarray(length * x[np.arange(n), _slide(planes, goal, x, schedule).argmin(1)])


@kernel
def _slide(g: Real, target: Real, w: Complex, schedule: Real) -> Real:
    """Descend sum_k max(0, target_k - |g_k^H w|)^2 from each w (n, S, M), in place. Returns that.

    g is (n, 2, M, K). Each row of ``schedule`` holds the length of w and that of a step.
    """
    zero, (_, _, antennas, users) = np.float32(0), g.shape
    cost, z = np.zeros(w.shape[:2]), np.empty((2, users), np.float32)
    slope, speed = np.empty(antennas, np.complex64), np.empty(antennas, np.complex64)
    for n, s in np.ndindex(cost.shape):
        x, speed[:] = w[n, s], 0
        for length, stride in schedule:
            z[:], total, along = 0, zero, zero
            x += speed
            x *= length / np.sqrt((x.real**2 + x.imag**2).sum())
            for m in range(antennas):
                re, im = x[m].real, x[m].imag
                for k in range(users):
                    z[0, k] += g[n, 0, m, k] * re + g[n, 1, m, k] * im
                    z[1, k] += g[n, 0, m, k] * im - g[n, 1, m, k] * re
            for k in range(users):
                size = np.sqrt(z[0, k] * z[0, k] + z[1, k] * z[1, k] + np.float32(1e-20))
                short = max(target[k] - size, zero)
                total, along = total + short * short, along + short * size
                z[0, k], z[1, k] = z[0, k] * (short / size), z[1, k] * (short / size)
            cost[n, s], steepness = total, 1e-60
            for m in range(antennas):
                re = im = zero
                for k in range(users):
                    re += g[n, 0, m, k] * z[0, k] - g[n, 1, m, k] * z[1, k]
                    im += g[n, 0, m, k] * z[1, k] + g[n, 1, m, k] * z[0, k]
                slope[m] = complex(re, im) - along / length**2 * x[m]
                steepness += slope[m].real ** 2 + slope[m].imag ** 2
            for m in range(antennas):
                speed[m] = 0.4 * speed[m] + stride / np.sqrt(steepness) * slope[m]
    return cost
