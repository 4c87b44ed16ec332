"""A streaming FIR filter from several inputs to several outputs."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas.arrays import Array, Complex, Integers, Real
from ofdmfas.compiled import kernel

TILE = 960  # samples filtered at a time, which keeps the sums in the first-level cache
GROUP = 4  # taps applied in one pass over a tile


class FirBank:
    """y[m, i] = sum_k sum_j taps[m, k, j] x[k, i - j], with state from one chunk to the next.

    ``load`` may replace the taps between chunks with others of the same shape. Each sample is
    rounded the same way wherever the chunks break.
    """

    def __init__(self, taps: Complex, dtype: DTypeLike) -> None:
        self._real = np.empty(0, dtype).real.dtype
        self._outputs, inputs, length = taps.shape
        self._history = np.zeros((inputs, 2, length + GROUP - 1), self._real)
        self.load(taps)
        line = np.zeros((2, self._history.shape[2] + TILE), self._real)
        self._scratch = line, _aligned((self._taps.shape[1], 2, TILE), self._real)

    def load(self, taps: Complex) -> None:
        """Use these taps, (outputs, inputs, length), from now on."""
        outputs, inputs, length = taps.shape
        self._taps = np.zeros((inputs, outputs + outputs % 2, length + GROUP, 2), self._real)
        self._taps[:, :outputs, :length, 0] = taps.real.swapaxes(0, 1)
        self._taps[:, :outputs, :length, 1] = taps.imag.swapaxes(0, 1)
        used = np.asarray(taps.any(axis=0))
        self._spans = np.stack([used.argmax(1), length - used[:, ::-1].argmax(1)], axis=1)

    def __call__(self, x: Complex) -> Complex:
        """Filter a contiguous (ticks, inputs, samples) chunk into (ticks, outputs, samples)."""
        y = np.empty((len(x), self._outputs, x.shape[2]), x.dtype)
        samples = x.view(self._real)
        samples.setflags(write=False)  # or numba would compile a second version
        _filter(samples, self._taps, self._spans, self._history, *self._scratch, y.view(self._real))
        return y


def _aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Real:
    """An empty array that starts on a cache line, so that no vector store straddles two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@kernel
def _filter(
    x: Real, taps: Real, spans: Integers, history: Real, line: Real, sums: Real, y: Real
) -> None:
    """Real and imaginary parts lie apart in ``line`` and ``sums``, so that loops vectorize."""
    total, memory = x.shape[0] * (x.shape[2] // 2), history.shape[2]
    pairs = sums.reshape(-1, 4 * TILE)
    for first in range(0, total, TILE):
        count = min(TILE, total - first)
        pairs[:] = 0
        for k in range(x.shape[1]):
            for part in range(2):
                copy(history[k, part], line[part], memory)
            _split(x, k, first, count, line[0, memory:], line[1, memory:])
            for part in range(2):
                copy(line[part, count:], history[k, part], memory)
            for pair in range(len(pairs)):
                for j in range(spans[k, 0], spans[k, 1], GROUP):
                    oldest = memory - j - (GROUP - 1)
                    group = taps[k, 2 * pair : 2 * pair + 2, j : j + GROUP]
                    _accumulate(line[0, oldest:], line[1, oldest:], group, pairs[pair], count)
        for m in range(y.shape[1]):
            _merge(sums[m, 0], sums[m, 1], y, m, first, count)


@kernel
def _accumulate(re: Real, im: Real, taps: Real, sums: Real, count: int) -> None:
    """Add a group of taps to two outputs at once, which share each load of the input."""
    a = (_parts(taps, 0, 0), _parts(taps, 0, 1), _parts(taps, 0, 2), _parts(taps, 0, 3))
    b = (_parts(taps, 1, 0), _parts(taps, 1, 1), _parts(taps, 1, 2), _parts(taps, 1, 3))
    # Whole vectors only: a scalar remainder might round differently.
    for i in range(min((count + 63) // 64 * 64, TILE)):
        a_re, a_im, b_re, b_im = sums[i], sums[TILE + i], sums[2 * TILE + i], sums[3 * TILE + i]
        for j in range(GROUP):
            x_re, x_im = re[i + GROUP - 1 - j], im[i + GROUP - 1 - j]
            a_re = a_re + a[j][0] * x_re - a[j][1] * x_im
            a_im = a_im + a[j][0] * x_im + a[j][1] * x_re
            b_re = b_re + b[j][0] * x_re - b[j][1] * x_im
            b_im = b_im + b[j][0] * x_im + b[j][1] * x_re
        sums[i], sums[TILE + i], sums[2 * TILE + i], sums[3 * TILE + i] = a_re, a_im, b_re, b_im


@kernel
def _parts(taps: Real, output: int, j: int) -> tuple[float, float]:
    return taps[output, j, 0], taps[output, j, 1]


@kernel
def copy(source: Array, target: Array, count: int) -> None:
    """Much faster in a kernel than assigning to a slice."""
    for i in range(count):
        target[i] = source[i]


@kernel
def _split(x: Real, k: int, first: int, count: int, re: Real, im: Real) -> None:
    """Copy ``count`` samples of stream k, from its sample ``first`` on, across ticks."""
    samples, done = x.shape[2] // 2, 0
    while done < count:
        tick, offset = divmod(first + done, samples)
        run = min(samples - offset, count - done)
        source, to_re, to_im = x[tick, k, 2 * offset :], re[done:], im[done:]
        for i in range(run):
            to_re[i], to_im[i] = source[2 * i], source[2 * i + 1]
        done += run


@kernel
def _merge(re: Real, im: Real, y: Real, m: int, first: int, count: int) -> None:
    """The reverse of ``_split``."""
    samples, done = y.shape[2] // 2, 0
    while done < count:
        tick, offset = divmod(first + done, samples)
        run = min(samples - offset, count - done)
        target, from_re, from_im = y[tick, m, 2 * offset :], re[done:], im[done:]
        for i in range(run):
            target[2 * i], target[2 * i + 1] = from_re[i], from_im[i]
        done += run
