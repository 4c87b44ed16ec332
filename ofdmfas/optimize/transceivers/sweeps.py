"""A fast search for combiners, on all subcarriers at once.

With g_k = sqrt(P_k) h_k and the best precoders put in, a subcarrier's MSE is

    sum_k max(0, target_k - |g_k^H w|)^2 + |w|^2.

At a minimum w = sum_k a_k g_k, where the multiplier a_k has the phase of g_k^H w and the size
of user k's shortfall. A sweep solves for each a_k in turn. That needs no matrix inverse and
does not slow down at high SNR, but it may circle a minimum: ``refine`` finishes the job.

Complex arrays are held as planes, (2, ..., n): real and imaginary parts first and the
subcarrier last, so that every inner loop is a plain vector operation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ofdmfas.dsp.lanes import PARTS, filled, load, move, positive, root, store
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.numerics.compiled import inner, kernel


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
    return np.full(g.shape[1], target, float)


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
