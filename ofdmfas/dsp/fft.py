"""Many small FFTs side by side, one in each vector lane."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.dsp.lanes import (
    LANES,
    batch,
    filled,
    gather,
    load,
    load_rows,
    prefetch,
    rows,
    scatter,
    store,
    store_rows,
    times_j,
)
from ofdmfas.numerics.arrays import Array, Complex, Integers, read_only
from ofdmfas.numerics.compiled import inner, kernel

RADICES = (13, 11, 7, 5, 3)


def plan(size: int, dtype: DTypeLike) -> tuple[Complex, Integers]:
    """The twiddles of a transform, and the row in which it leaves each bin."""
    odd, rest = _factors(size)
    order = np.zeros(1, np.intp)
    for radix in reversed([*odd, *[2] * (rest.bit_length() - 1)]):
        order = np.add.outer(order, len(order) * np.arange(radix)).ravel()
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(dtype), order


def _factors(size: int) -> tuple[list[int], int]:
    """Those among ``RADICES``, and what is left."""
    odd, rest = list[int](), int(size)
    for radix in RADICES:
        while rest % radix == 0:
            odd, rest = [*odd, radix], rest // radix
    return odd, rest


class Dft:
    """y[..., j] = weights[j] sum_i x[..., i] exp(-j 2 pi places[i] bins[j] / size).

    The sum is over the last ``len(places)`` values of each row of x, in the precision of
    ``weights``. NumPy serves the sizes that 8 does not divide, or with a prime factor over 13.
    """

    def __init__(self, size: int, places: Integers, bins: Integers, weights: Complex) -> None:
        self._size, self._places, self._bins, self._weights = size, places % size, bins, weights
        (odd, rest), self._lanes = _factors(size), None
        if min(rest, len(places), len(bins)) >= LANES and rest.bit_count() == 1:
            twiddles, order = plan(size, weights.dtype)
            work = rows(1, size + RADICES[0], dtype=weights.dtype)  # typed as the filter's is
            self._lanes = np.array(odd, np.intp), twiddles, work, order[bins]

    def __call__(self, x: Complex) -> Complex:
        x, places, width = x.astype(self._weights.dtype, copy=False), self._places, x.shape[-1]
        if width < len(places):
            raise ValueError(f"a symbol needs {len(places)} values, got {width}")
        if self._lanes is None:
            spread: Array = np.zeros((*x.shape[:-1], self._size), x.dtype)
            spread[..., places] = x[..., -len(places) :]
            return np.asarray(np.fft.fft(spread, out=spread).take(self._bins, -1) * self._weights)
        y = np.empty((*x.shape[:-1], len(self._bins)), x.dtype)
        sources = np.arange(width - len(places), x.size, width)
        targets = np.arange(0, y.size, y.shape[-1])
        _dft(read_only(x), sources, places, *self._lanes, self._weights, y, targets)
        return y


@kernel
def _dft(
    x: Complex,
    sources: Integers,
    places: Integers,
    radices: Integers,
    twiddles: Complex,
    work: Complex,
    picks: Integers,
    weights: Complex,
    y: Complex,
    targets: Integers,
) -> None:
    for first in range(0, len(sources), LANES):
        if len(places) < len(twiddles):
            for i in range(len(twiddles)):
                store(work, i, filled(work, 0))
        starts = batch(sources, first)
        for step in range(0, len(places), LANES):
            i = min(step, len(places) - LANES)  # the last overlaps the one before
            store_rows(work, 0, places, i, gather(x, starts, i))
            prefetch(y, targets[first] + 2 * LANES * step)
            prefetch(y, targets[first] + 2 * LANES * step + LANES**2)
        span = len(twiddles)
        for stage in range(len(radices)):
            _split(work, span, radices[stage], twiddles)
            span //= radices[stage]
        transform(work, np.intp(0), span, twiddles)
        starts, ahead = batch(targets, first), batch(sources, first + LANES)[0]
        for step in range(0, len(picks), LANES):
            j = min(step, len(picks) - LANES)
            scatter(y, starts, j, load_rows(work, 0, picks, j, weights))
            prefetch(x, ahead + 2 * LANES * step)
            prefetch(x, ahead + 2 * LANES * step + LANES**2)


@inner
def _split(work: Complex, span: int, radix: int, twiddles: Complex) -> None:
    """Turn each DFT of ``span`` rows into ``radix`` shorter ones, with the spare rows' help."""
    size, part = len(twiddles), span // radix
    for butterfly in range(size // radix):
        n = butterfly % part
        i = (butterfly - n) * radix + n
        for r in range(radix):
            store(work, size + r, load(work, i + r * part))
        for q in range(radix):
            total, turn, step = load(work, size), 0, q * (size // radix)
            for r in range(1, radix):
                turn += step - size * (turn + step >= size)
                total = total + load(work, size + r) * twiddles[turn]
            store(work, i + q * part, total * twiddles[q * n * (size // span)])


@inner
def transform(work: Complex, first: int | np.intp, span: int, twiddles: Complex) -> None:
    """The DFT of each ``span`` rows, a power of two, in place: radix-4 decimation in frequency.

    It takes as many rows from ``first`` on as there are twiddles.
    """
    size = len(twiddles)
    while span > 8:
        quarter, step = span >> 2, size // span
        for butterfly in range(size >> 2):
            n = butterfly & (quarter - 1)
            i, turn = first + 4 * butterfly - 3 * n, np.uintp(n * step)
            a, b, c, d = _four(_load_four(work, i, quarter))
            store(work, i, a)
            store(work, i + quarter, b * twiddles[turn + turn])
            store(work, i + 2 * quarter, c * twiddles[turn])
            store(work, i + 3 * quarter, d * twiddles[turn + turn + turn])
        span = quarter
    eighth, three_eighths = twiddles[size >> 3], twiddles[3 * (size >> 3)]
    one = np.intp(1)  # a literal would get its own compiled version
    for block in range(size >> 3):
        i = first + 8 * block
        low, high = _load_four(work, i, one), _load_four(work, i + 4, one)
        if span == 8:
            (a, b, c, d), (e, f, g, h) = low, high
            low = a + e, b + f, c + g, d + h
            high = a - e, (b - f) * eighth, times_j(g - c), (d - h) * three_eighths
        _store_four(work, i, _four(low))
        _store_four(work, i + 4, _four(high))


@inner
def _four(values: Any) -> Any:
    """Bins 0, 2, 1 and 3 of the DFT of four values."""
    a, b, c, d = values
    even, odd, turned = a + c, b + d, times_j(b - d)
    return even + odd, even - odd, a - c - turned, a - c + turned


@inner
def _load_four(work: Complex, i: int | np.intp, step: int | np.intp) -> Any:
    return load(work, i), load(work, i + step), load(work, i + 2 * step), load(work, i + 3 * step)


@inner
def _store_four(work: Complex, i: int | np.intp, values: Any) -> None:
    for n in range(4):
        store(work, i + n, values[n])
