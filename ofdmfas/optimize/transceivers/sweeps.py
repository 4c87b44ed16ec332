"""The search among each subcarrier's local minima, on all subcarriers at once.

With g_k = sqrt(P_k) h_k and the best precoders put in, a subcarrier's MSE is

    sum_k max(0, target_k - |g_k^H w|)^2 + |w|^2.

At a minimum w = sum_k a_k g_k, where the multiplier a_k has the phase of g_k^H w and the size
of user k's shortfall. A sweep solves for each a_k in turn. That needs no matrix inverse and
does not slow down at high SNR, but it may circle a minimum: ``refine`` finishes the job.

Complex arrays are held as planes, (2, ..., n): real and imaginary parts first and the
subcarrier last, so that every inner loop is a plain vector operation.

For a few users, sweeps from random starts find the best minimum. Among many, the MSE is set by
those who lie in a null of w, and is rough. A w that is too short leaves more users short of their
target, and so sees a smoother cost: many starts slide down that while w grows to its proper length.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ofdmfas.dsp.lanes import PARTS, filled, load, move, positive, root, store
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import inner, kernel
from ofdmfas.optimize.transceivers.refine import refine


class Sweep(NamedTuple):
    """Multipliers ``a`` (2, K, n), their combiners ``w`` (2, M, n), and the MSE (n,) of those."""

    a: Real
    w: Real
    mse: Real


def to_planes(values: Complex) -> Real:
    """(2, ...) from (...).

    Rounded to single precision, so that a change of units, which alters only the last bits,
    cannot send a search down another path.
    """
    return np.array([values.real, values.imag], np.float32, order="C").astype(float)


def from_planes(planes: Real) -> Complex:
    """(...) from (2, ...)."""
    return np.asarray(planes[0] + 1j * planes[1])


def search(
    g: Real, a: Real | None, restarts: int, rng: np.random.Generator, target: Real | float = 1.0
) -> Sweep:
    """For each subcarrier of g (2, K, M, n), the best of going on from ``a`` and of restarts."""
    _, users, antennas, n = g.shape
    # Phases are slow to settle where many users share each antenna.
    sweeps = 2 + 2 * min(users, 24, max(8, 4 * users // antennas))
    scale = 1 / (1 + np.einsum("ikmn,ikmn->kn", g, g)) if restarts else 0.0
    starts = ((rng.random((2, users, n)) - 0.5) * scale for _ in range(restarts))
    best = _swept(g, next(starts) if a is None else a.copy(), sweeps, target)
    for start in starts:
        tried = _swept(g, start, sweeps, target)
        better = tried.mse < best.mse
        for kept, new in zip(best, tried, strict=True):
            np.copyto(kept, new, where=better)
    return best


def _swept(g: Real, a: Real, sweeps: int, target: Real | float) -> Sweep:
    w = sweep(g, a, sweeps, 0.9, target)
    return Sweep(a, w, rescale(g, w, target))


def _each(target: Real | float, g: Real) -> Real:
    """Always a new array, since a read-only one would have the kernels compile again."""
    return np.zeros(g.shape[1]) + target


def sweep(g: Real, a: Real, sweeps: int, overshoot: float, target: Real | float = 1.0) -> Real:
    """Update the multipliers in place, ``sweeps`` times over. Returns w = sum_k a_k g_k.

    ``overshoot`` is the share of a user's own term left out when its phase is chosen. That
    carries the phases past shallow minima, so it fades to zero to let them settle.
    """
    _sweep(g, a, w := np.empty((2, *g.shape[2:])), sweeps, overshoot, _each(target, g))
    return w


@kernel
def _sweep(g: Real, a: Real, w: Real, sweeps: int, overshoot: float, target: Real) -> None:
    _, users, antennas, size = g.shape
    count = users * antennas
    # The subcarriers go through in batches, as rows of lanes that stay in the cache.
    room = np.zeros((2 * count + 3 * users + 2 * antennas + 1) * PARTS)
    lanes_g = room[-np.intp(room.ctypes.data) % 64 // 8 :]
    lanes_a = lanes_g[2 * count * PARTS :]
    lanes_w = lanes_a[3 * users * PARTS :]
    for first in range(0, size, PARTS):
        _pack(g.reshape(2, count, size), first, lanes_g)
        _pack(a, first, lanes_a)
        _sweep_lanes(lanes_g, lanes_a, lanes_w, antennas, sweeps, overshoot, target)
        _unpack(lanes_a, first, a)
        _unpack(lanes_w, first, w)


@inner
def _sweep_lanes(
    g: Real, a: Real, w: Real, antennas: int, sweeps: int, overshoot: float, target: Real
) -> None:
    """Rows hold real and imaginary parts by turns. After the multipliers, ``a`` holds |g_k|^2."""
    zero, one, users = filled(g, 0), filled(g, 1), len(target)
    for row in range(2 * antennas):
        store(w, row, zero)
    z_re = z_im = zero
    for k in range(users):
        energy = zero
        for row in range(2 * k * antennas, 2 * (k + 1) * antennas):
            energy = energy + load(g, row) * load(g, row)
        store(a, 2 * users + k, energy)
        z_re, z_im = _advance(g, w, users, antennas, k, load(a, 2 * k), load(a, 2 * k + 1))
    for done in range(sweeps):
        share = overshoot * max(0.0, 1 - 1.5 * done / sweeps)
        for k in range(users):
            a_re, a_im, energy = load(a, 2 * k), load(a, 2 * k + 1), load(a, 2 * users + k)
            own_re, own_im = energy * a_re, energy * a_im
            # The offset gives a phase to a user who has none yet.
            re, im = z_re - own_re * share + filled(g, 1e-100), z_im - own_im * share
            square = re * re + im * im + filled(g, 1e-300)
            others = (z_re - own_re) * re + (z_im - own_im) * im
            wanted = root(square) * filled(g, abs(target[k]))
            factor = positive(wanted - others) * (one / (square * (one + energy)))
            store(a, 2 * k, factor * re)
            store(a, 2 * k + 1, factor * im)
            z_re, z_im = _advance(g, w, users, antennas, k, factor * re - a_re, factor * im - a_im)


@inner
def _advance(g: Real, w: Real, users: int, antennas: int, k: int, re: Any, im: Any) -> Any:
    """w += (re + j im) g_k. Returns g^H w for the next user."""
    z_re = z_im = filled(g, 0)
    this, following = 2 * k * antennas, 2 * (k + 1) * antennas * (k + 1 < users)
    for m in range(antennas):
        g_re, g_im = load(g, this + 2 * m), load(g, this + 2 * m + 1)
        w_re = load(w, 2 * m) + g_re * re - g_im * im
        w_im = load(w, 2 * m + 1) + g_re * im + g_im * re
        store(w, 2 * m, w_re)
        store(w, 2 * m + 1, w_im)
        g_re, g_im = load(g, following + 2 * m), load(g, following + 2 * m + 1)
        z_re, z_im = z_re + g_re * w_re + g_im * w_im, z_im + g_re * w_im - g_im * w_re
    return z_re, z_im


@inner
def _pack(planes: Real, first: int, lanes: Real) -> None:
    """The subcarriers from ``first`` on. Spare lanes keep what they held."""
    for part in range(2):
        for i in range(planes.shape[1]):
            _copy(planes[part, i, first:], lanes[(2 * i + part) * PARTS :])


@inner
def _unpack(lanes: Real, first: int, planes: Real) -> None:
    for part in range(2):
        for i in range(planes.shape[1]):
            _copy(lanes[(2 * i + part) * PARTS :], planes[part, i, first:])


@inner
def _copy(source: Real, target: Real) -> None:
    count = min(len(source), len(target))
    if count >= PARTS:
        store(target, 0, load(source, 0))
    else:
        move(target, 0, source, 0, count)


def rescale(g: Real, w: Real, target: Real | float = 1.0) -> Real:
    """Give each subcarrier's w nearly its best length, in place. Returns their MSE, (n,).

    At high SNR a slightly short w has many times the MSE, which would hide a good direction.
    """
    return _rescale(g, w, _each(target, g))


@kernel
def _rescale(g: Real, w: Real, target: Real) -> Real:
    _, users, antennas, size = g.shape
    reach, z, noise = np.zeros((users, size)), np.zeros((2, size)), np.zeros(size)
    for k in range(users):
        _project(g, k, w, z)
        for n in range(size):
            reach[k, n] = math.sqrt(z[0, n] ** 2 + z[1, n] ** 2)
    for m in range(antennas):
        for n in range(size):
            noise[n] += w[0, m, n] ** 2 + w[1, m, n] ** 2
    # Newton's method on a convex, piecewise quadratic function of the scale. It starts below
    # the minimum, at the scale that would be best if only the weakest user fell short.
    scale, mse = np.zeros(size), np.zeros(size)
    for n in range(size):
        weakest, wanted = 1.0, 0.0
        for k in range(users):
            if reach[k, n] * wanted < weakest * abs(target[k]):
                weakest, wanted = reach[k, n], abs(target[k])
        scale[n] = wanted * weakest / (weakest**2 + noise[n] + 1e-300)
    for _ in range(3 + users // 8):
        for n in range(size):
            z[0, n], z[1, n] = 0.0, noise[n] + 1e-300
        for k in range(users):
            for n in range(size):
                short = reach[k, n] if scale[n] * reach[k, n] < abs(target[k]) else 0.0
                z[0, n] += short * abs(target[k])
                z[1, n] += short * short
        for n in range(size):
            scale[n] = max(scale[n], z[0, n] / z[1, n])
    for k in range(users):
        for n in range(size):
            mse[n] += max(0.0, abs(target[k]) - scale[n] * reach[k, n]) ** 2
    for n in range(size):
        mse[n] += scale[n] ** 2 * noise[n]
    for m in range(antennas):
        for n in range(size):
            w[0, m, n] *= scale[n]
            w[1, m, n] *= scale[n]
    return mse


@inner
def _project(g: Real, k: int, w: Real, z: Real) -> None:
    """z = g_k^H w."""
    for n in range(z.shape[1]):
        z[0, n] = z[1, n] = 0.0
    for m in range(w.shape[1]):
        for n in range(z.shape[1]):
            re, im = g[0, k, m, n], g[1, k, m, n]
            z[0, n] += re * w[0, m, n] + im * w[1, m, n]
            z[1, n] += re * w[1, m, n] - im * w[0, m, n]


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
    slides = np.clip(restarts, SLIDES, 4 * SLIDES) * max(NARROW // len(g), 1)
    while idle < patience:
        before = mse.sum()
        offer(_slid(g, target, w, slides, rng))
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
