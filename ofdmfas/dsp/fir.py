"""A streaming FIR filter from several inputs to several outputs."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ofdmfas import limits
from ofdmfas.arrays import Complex, Integers
from ofdmfas.compiled import kernel
from ofdmfas.dsp.fft import plan, transform
from ofdmfas.dsp.lanes import (
    LANES,
    batch,
    filled,
    gather,
    load,
    prefetch,
    rows,
    scatter,
    store,
    times_j,
)


class FirBank:
    """y[m, i] = sum_k sum_j taps[m, k, j] x[k, i - j], with state from one chunk to the next.

    It works by overlap-save, on equal parts of each tick. So each sample is rounded the same way
    wherever the chunks break. ``load`` may replace the taps between chunks with others of the
    same shape.
    """

    def __init__(self, taps: Complex, samples: int, dtype: DTypeLike) -> None:
        outputs, inputs, length = taps.shape
        size, self._parts = _cheapest(length, samples)
        limits.check_elements(antennas=outputs, inputs=inputs, taps=size)
        self._outputs, self._hop = outputs, math.ceil(samples / self._parts)
        self._size, self._plan = size, plan(size, np.dtype(dtype))
        self._history = np.zeros((inputs, size), dtype)
        self._work = rows(
            inputs + outputs + 1, size + 1, dtype=dtype
        )  # odd, against cache conflicts
        self.load(taps)

    def load(self, taps: Complex) -> None:
        """Use these taps, (outputs, inputs, length), from now on."""
        spectra = np.fft.fft(taps.astype(self._work.dtype), self._size, norm="forward")
        spectra = np.concatenate([spectra, spectra[: len(taps) % 2]])  # an even count
        self._spectra = np.ascontiguousarray(spectra.transpose(2, 0, 1)[self._plan[1]])

    def __call__(self, x: Complex) -> Complex:
        """Filter a chunk (ticks, inputs, samples) into (ticks, outputs, samples)."""
        ticks, inputs, samples = x.shape
        size, padded = self._size, self._parts * self._hop
        line = np.empty((inputs, size + ticks * samples), x.dtype)
        line[:, :size] = self._history
        line[:, size:].reshape(inputs, ticks, samples)[:] = x.swapaxes(0, 1)
        self._history = line[:, -size:].copy()
        # The parts end with their tick, so the first may begin a little before it.
        y = np.empty((ticks, self._outputs, padded), x.dtype)
        tick, within = np.arange(ticks)[:, None], np.arange(0, padded, self._hop)
        sources = tick * samples + (within + self._hop + samples - padded)
        targets = tick * y[0].size + within
        _filter(line, sources, self._spectra, *self._plan, self._work, y, targets, self._hop)
        return np.ascontiguousarray(y[..., -samples:])


def _cheapest(length: int, samples: int) -> tuple[int, int]:
    """The size of FFT, and into how many parts that cuts a tick."""
    least = max(length, 32).bit_length()
    options = [(2**p, math.ceil(samples / (2**p - length + 1))) for p in range(least, least + 3)]
    return min(options, key=lambda option: option[0] * option[1] * math.log(option[0]))


@kernel
def _filter(
    line: Complex,
    sources: Integers,
    spectra: Complex,
    twiddles: Complex,
    order: Integers,
    work: Complex,
    y: Complex,
    targets: Integers,
    hop: int,
) -> None:
    """``sources`` and ``targets`` say where each part begins in the first stream."""
    (size, outputs, inputs), stride = spectra.shape, work.shape[1]
    for first in range(0, sources.size, LANES):
        starts, ends = batch(sources, first), batch(targets, first)
        ahead = batch(sources, first + LANES)[0]
        for k in range(inputs):
            for i in range(size):
                store(work, k * stride + i, gather(line, starts, k * line.shape[1] + i))
                prefetch(line, ahead + k * line.shape[1] + LANES * i)
            transform(work, k * stride, size, twiddles)
        for i in range(size):
            for m in range(0, outputs, 2):  # two at once, which share each load
                a = b = a_j = b_j = filled(work, 0)
                for k in range(inputs):
                    x, to_a, to_b = (
                        load(work, k * stride + i),
                        spectra[i, m, k],
                        spectra[i, m + 1, k],
                    )
                    a, a_j = a + x * to_a.real, a_j + x * to_a.imag
                    b, b_j = b + x * to_b.real, b_j + x * to_b.imag
                prefetch(y, ends[0] + LANES * (i * outputs + m))
                row = (inputs + m) * stride + order[i]
                store(work, row, a + times_j(a_j))
                store(work, row + stride, b + times_j(b_j))
        for m in range(y.shape[1]):
            row = (inputs + m) * stride
            transform(work, row, size, twiddles)
            for i in range(hop):  # the inverse DFT is the forward one, read backwards
                scatter(
                    y, ends, m * y.shape[2] + i, load(work, row + order[(hop - i) & (size - 1)])
                )
