"""Many small FFTs side by side, one in each vector lane. Their size is a power of two."""

import functools

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.arrays import Complex, Integers
from ofdmfas.compiled import inner, kernel, read_only
from ofdmfas.dsp.lanes import LANES, batch, gather, load, rows, scatter, store, times_j


@functools.lru_cache(16)
def plan(size: int, dtype: DTypeLike) -> tuple[Complex, Integers]:
    """The twiddles for ``transform``, and the row in which it leaves each bin."""
    order = np.zeros(1, np.intp)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(dtype), order


def dft(x: Complex, size: int, places: Integers, bins: Integers, weights: Complex) -> Complex:
    """y[..., j] = weights[j] sum_i x[..., i] exp(-j 2 pi places[i] bins[j] / size).

    The sum is over the last ``len(places)`` values of each row of x.
    """
    if size & (size - 1):
        spread = np.zeros((*x.shape[:-1], size), x.dtype)
        spread[..., places] = x[..., -len(places) :]
        return np.asarray(np.fft.fft(spread, out=spread).take(bins, axis=-1) * weights)
    twiddles, order = plan(size, x.dtype)
    y, work = np.empty((*x.shape[:-1], len(bins)), x.dtype), rows(size, dtype=x.dtype)
    sources = np.arange(x.shape[-1] - len(places), x.size, x.shape[-1])
    targets = np.arange(0, y.size, len(bins))
    _dft(read_only(x), sources, places % size, twiddles, work, order[bins], weights, y, targets)
    return y


@kernel
def _dft(
    x: Complex,
    sources: Integers,
    places: Integers,
    twiddles: Complex,
    work: Complex,
    picks: Integers,
    weights: Complex,
    y: Complex,
    targets: Integers,
) -> None:
    zero = load(work, 0)
    for first in range(0, len(sources), LANES):
        for i in range(len(work) * (len(places) < len(work))):
            store(work, i, zero)
        starts = batch(sources, first)
        for i in range(len(places)):
            store(work, places[i], gather(x, starts, i))
        transform(work, 0, twiddles)
        starts = batch(targets, first)
        for j in range(len(picks)):
            scatter(y, starts, j, load(work, picks[j]) * weights[j])


@inner
def transform(work: Complex, first: int, twiddles: Complex) -> None:
    """The DFT of the rows from ``first`` on, in place, by radix-4 decimation in frequency."""
    size = span = len(twiddles)
    while span >= 4:
        quarter, step = span // 4, size // span
        for n in range(quarter):
            once, twice, thrice = twiddles[n * step], twiddles[2 * n * step], twiddles[3 * n * step]
            i = first + n
            for _ in range(step):
                a, b = load(work, i), load(work, i + quarter)
                c, d = load(work, i + 2 * quarter), load(work, i + 3 * quarter)
                even, odd, turned = a + c, b + d, times_j(b - d)
                store(work, i, even + odd)
                store(work, i + quarter, (even - odd) * twice)
                store(work, i + 2 * quarter, (a - c - turned) * once)
                store(work, i + 3 * quarter, (a - c + turned) * thrice)
                i += span
        span = quarter
    if span == 2:
        for pair in range(size // 2):
            i = first + 2 * pair
            a, b = load(work, i), load(work, i + 1)
            store(work, i, a + b)
            store(work, i + 1, a - b)
